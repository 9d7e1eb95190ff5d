"""One linear approximation, from checked arguments to the coefficients that the user gets."""

import dataclasses
from typing import NamedTuple

import numpy as np
from jax import Array

from jaxlinf.certificate.allowance import FAR_LARGER, ROUNDING_ALLOWANCE, status_of
from jaxlinf.families.curve import Curve, Search
from jaxlinf.families.grid import Grid, changes_sign
from jaxlinf.families.interval import Best, best_in_rounds
from jaxlinf.families.on_samples import Fitter
from jaxlinf.families.powers import Powers
from jaxlinf.families.spaces import OwnBasis
from jaxlinf.families.target import Samples, frozen
from jaxlinf.families.zeros import Zeros, find_zeros
from jaxlinf.numerics.arithmetic import epsilon, finite_part
from jaxlinf.numerics.arrays import namespace, on_host
from jaxlinf.numerics.control import possibly
from jaxlinf.numerics.modes import varying_alike
from jaxlinf.problem.constraints import Constraints
from jaxlinf.results.solution import Solution
from jaxlinf.results.status import Status, first_that_holds
from jaxlinf.routes.options import Options

# A compiled program works on every place for a zero of f, whether there is one or not.
MOST_TRACED_ZEROS = 12

# Coefficients whose own rounding may be a larger share of β are not the best polynomial's.
LARGEST_SHARE_OF_ROUNDING = 1e-2


class Found(NamedTuple):
    """A solution without derivatives, and what they need."""

    solution: Solution
    x: Array  # In the basis of the work.
    zeros: Zeros | None
    conditions: Array | None  # Which of the zeros' conditions hold x.


@varying_alike
def best_linear(
    curve: Curve,
    grid: Grid,
    plain: Samples,
    intervals: Array,
    constraints: Constraints | None,
    options: Options,
) -> Found:
    """`plain` is the curve's on the grid. The arrays are all NumPy's, or all JAX's."""
    space, xp, zeros, span, conditions = curve.space, namespace(grid.t), None, None, None
    if curve.target.relative:
        zeros, plain = _zeros_of(curve, grid, plain, intervals)
        curve = Curve(curve.target, space, frozen(curve.through(zeros).limits))
    if curve.limits is not None:
        span, conditions = curve.limits.vanishing(abs(finite_part(plain.rows)).max(0))
    search = Search.of(curve, grid, plain)
    best = best_in_rounds(search, Fitter(space, constraints, span), options)
    solution = _in_powers(best, search, options) if isinstance(space, Powers) else best.solution

    # Polynomials are independent, so a lower rank means that some of them were never tried.
    free = space.m - (0 if conditions is None else conditions.sum())
    untried = (solution.rank < free) & (not isinstance(space, OwnBasis))
    size = abs(finite_part(search.on_grid.values * search.on_grid.weights)).max()
    untried &= solution.beta > FAR_LARGER * ROUNDING_ALLOWANCE * epsilon(size) * size
    status = first_that_holds(
        (
            untried & (solution.success | (solution.status == int(Status.STALLED))),
            Status.ILL_CONDITIONED,
        ),
        (solution.success & grid.unsure, Status.UNDERSAMPLED),
        otherwise=solution.status,
    )
    bound, polynomial = (
        xp.where(untried, 0, solution.lower_bound),
        space.returned.polynomial(solution.x),
    )
    solution = dataclasses.replace(
        solution, status=status, lower_bound=bound, polynomial=polynomial
    )
    return Found(solution, best.solution.x, zeros, conditions)


def _zeros_of(
    curve: Curve, grid: Grid, plain: Samples, intervals: Array
) -> tuple[Zeros | None, Samples]:
    """The zeros of f, and the samples with NaN if it changes sign anywhere else."""
    xp, t, count = namespace(grid.t), grid.t, curve.space.m + 2 * len(intervals)
    count = min(count, len(t) - 1 if on_host(t) else min(MOST_TRACED_ZEROS, len(t) - 1))
    zeros = find_zeros(lambda t: frozen(curve.plain(t)), grid, plain, intervals, count)
    # Rounding may move a change of sign a little way from its zero.
    margin = abs(zeros.reach) * epsilon(t) ** (1 / 3)
    within = (t[:, None] <= zeros.t + margin) & (t[grid.after, None] >= zeros.t - margin)
    missed = changes_sign(grid, plain) & ~(within & (zeros.order > 0)).any(1)
    plain = plain._replace(values=xp.where(missed, np.nan, plain.values))
    return zeros if possibly(zeros.order.any()) else None, plain


def search_of_returned(curve: Curve, zeros: Zeros | None, grid: Grid) -> Search:
    """For coefficients as the user gets them."""
    own = Curve(curve.target, curve.space.returned)
    own = Curve(own.target, own.space, frozen(own.through(zeros).limits))
    return Search.of(own, grid, frozen(own.plain(grid.t)))


def _in_powers(best: Best, search: Search, options: Options) -> Solution:
    """Convert x, and judge it afresh. The lower bound speaks of the same polynomials, and stays."""
    (solution, allowance), (curve, grid) = best, (search.curve, search.grid)
    space, xp, zeros = curve.space, namespace(allowance), curve.limits and curve.limits.zeros
    assert isinstance(space, Powers)
    assert solution.points is not None
    # Terms that only follow f's rounding would give the powers huge coefficients.
    tail = xp.cumsum(abs(solution.x)[::-1])[::-1]
    is_exact = solution.status == int(Status.BELOW_ROUNDING)
    is_noise = is_exact & (tail < ROUNDING_ALLOWANCE * epsilon(tail) * tail[0])
    x = space.coefficients(xp.where(is_noise, 0, solution.x))
    if zeros is not None:
        lowest = xp.where(zeros.t == 0, zeros.order, 0).max()
        x = xp.where(lowest > np.array(space.monomials.powers, np.int32), 0 * abs(x), x)

    own, tol = search_of_returned(curve, zeros, grid), options.final_tol(x)
    measured = own.measure(x, own.sample(solution.points[solution.support]))
    beta, both = measured.beta, allowance + measured.allowance
    closed = beta - solution.lower_bound <= tol * beta + both
    plain = measured.allowance <= FAR_LARGER * allowance
    closed &= plain | (measured.allowance <= LARGEST_SHARE_OF_ROUNDING * beta)
    status = status_of(closed, beta, measured.size, both, tol, xp.int32(Status.ILL_CONDITIONED))
    status = xp.where(solution.success & ~(closed & is_exact), status, solution.status)
    # The search has seen only some of the ways in which large terms can round.
    slight = plain | (measured.allowance <= FAR_LARGER * tol * beta)
    beta = xp.where(slight, beta, beta + measured.allowance / ROUNDING_ALLOWANCE)
    beta = xp.where(xp.isnan(solution.beta), np.nan, beta)
    bound = xp.minimum(solution.lower_bound, beta)
    return dataclasses.replace(solution, x=x, beta=beta, lower_bound=bound, status=status)
