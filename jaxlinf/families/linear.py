"""One linear approximation, from checked arguments to the coefficients that the user gets."""

import dataclasses
from typing import NamedTuple

import numpy as np
from jax import Array

from jaxlinf.certificate.allowance import FAR_LARGER, ROUNDING_ALLOWANCE
from jaxlinf.families.curve import Curve, Search
from jaxlinf.families.grid import Grid, changes_sign
from jaxlinf.families.interval import best_in_rounds
from jaxlinf.families.monomials import in_monomials
from jaxlinf.families.on_samples import Fitter
from jaxlinf.families.powers import Powers
from jaxlinf.families.spaces import OwnBasis
from jaxlinf.families.target import Samples, frozen
from jaxlinf.families.zero_model import Zeros
from jaxlinf.families.zeros import find_zeros
from jaxlinf.numerics.arithmetic import epsilon, finite_part
from jaxlinf.numerics.arrays import namespace, on_host
from jaxlinf.numerics.modes import varying_alike
from jaxlinf.problem.constraints import Constraints
from jaxlinf.results.solution import Solution
from jaxlinf.results.status import Status, first_that_holds
from jaxlinf.routes.options import Options

# A compiled program works on every place for a zero of f, whether there is one or not.
TRACED_ZEROS = 8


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
    space, zeros, span, conditions = curve.space, None, None, None
    if curve.target.relative:
        zeros, plain = zeros_of(curve, grid, plain, intervals)
    search = Search.of(curve, zeros, grid, plain)
    if search.curve.limits is not None:
        span, conditions = search.curve.limits.vanishing(abs(finite_part(plain.rows)).max(0))
    best = best_in_rounds(search, Fitter(search, constraints, span), options)
    solution = best.solution
    if isinstance(space, Powers):
        own = Search.of(Curve(curve.target, space.monomials), zeros, grid)
        solution = in_monomials(best, space, own, options.final_tol(grid.t))

    # Polynomials are independent, so a lower rank means that some of them were never tried.
    untried = solution.rank < space.m - (0 if conditions is None else conditions.sum())
    untried &= solution.beta > FAR_LARGER * ROUNDING_ALLOWANCE * epsilon(grid.t) * search.size
    untried &= not isinstance(space, OwnBasis)
    is_settled = solution.success | (solution.status == int(Status.STALLED))
    status = first_that_holds(
        (untried & is_settled, Status.ILL_CONDITIONED),
        (solution.success & grid.unsure, Status.UNDERSAMPLED),
        otherwise=solution.status,
    )
    solution = dataclasses.replace(
        solution,
        status=status,
        lower_bound=namespace(grid.t).where(untried, 0, solution.lower_bound),
        polynomial=space.returned.polynomial(solution.x),
    )
    return Found(solution, best.solution.x, zeros, conditions)


def zeros_of(
    curve: Curve, grid: Grid, plain: Samples, intervals: Array
) -> tuple[Zeros | None, Samples]:
    """The zeros of f, and the samples with NaN if it changes sign anywhere else."""
    xp, t = namespace(grid.t), grid.t
    count = len(t) // 2 if on_host(t) else min(len(t) // 2, TRACED_ZEROS)
    zeros = find_zeros(lambda t: frozen(curve.plain(t)), grid, plain, intervals, count)
    missed = changes_sign(grid, plain)
    if zeros is not None:
        # Rounding may move a change of sign a little way from its zero.
        margin = abs(zeros.reach) * epsilon(t) ** (1 / 3)
        within = (t[:, None] <= zeros.t + margin) & (t[grid.after, None] >= zeros.t - margin)
        missed &= ~(within & (zeros.order > 0)).any(1)
    return zeros, plain._replace(values=xp.where(missed, np.nan, plain.values))
