"""The best polynomial on an interval: fit on some points, add the error's peaks, and fit again."""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxlinf.certificate.allowance import ROUNDING_ALLOWANCE, status_of
from jaxlinf.designs.weights import weigh
from jaxlinf.families.bands import grid_on_bands, whole_cells
from jaxlinf.families.peaks import Peaks, find_peaks, first_grid
from jaxlinf.families.target import Samples, Target
from jaxlinf.numerics.arithmetic import epsilon
from jaxlinf.numerics.arrays import Tree, is_traced, namespace
from jaxlinf.numerics.control import loop, select
from jaxlinf.numerics.modes import varying_alike
from jaxlinf.numerics.precise import Precise
from jaxlinf.problem.abscissae import Abscissae, Form
from jaxlinf.problem.model import Data
from jaxlinf.results.solution import Solution
from jaxlinf.results.status import Status, first_that_holds, limit_or_stall
from jaxlinf.routes.options import Options
from jaxlinf.routes.pipeline import solve_data

DEFAULT_ROUNDS = 50

# The grid has this many points for each peak that is refined.
POINTS_FOR_A_PEAK = 16

# The rounds whose peaks stay among the points. More than one matter where x is nearly free.
ROUNDS_KEPT = 3

# The rounds have stalled after this many in a row that do not narrow the gap.
PATIENCE = 8


class _Round(NamedTuple):
    samples: Samples  # The grid, the last support, and the latest peaks.
    best: Solution
    rounds: Array
    idle: Array
    going: Array


def first_samples(target: Target, ends: Array, count: int) -> tuple[Samples, Array]:
    """The grid that every search starts from, and whether it may have missed a weight's band."""
    if target.weight is None:
        return target.sample(first_grid(ends, count)), np.False_  # type: ignore[return-value]
    t, unsure = grid_on_bands(target.weight, first_grid(ends, whole_cells(count)))
    return target.sample(jax.lax.stop_gradient(t) if is_traced(t) else t), unsure


@varying_alike
def best_polynomial(
    target: Target, grid: Samples, unsure: Array, ends: Array, degree: int, options: Options
) -> Solution:
    """On the host, unless something is traced. The result has no derivatives."""
    traced = is_traced((grid, ends, options))
    xp: Any = jax.numpy if traced else np

    def frozen(tree: Tree) -> Tree:
        return jax.lax.stop_gradient(jax.tree.map(xp.asarray, tree)) if traced else tree

    def sample(t: Array) -> Samples:
        return frozen(target.sample(t))

    grid, ends, options = frozen((grid, ends, options))
    tol, max_iter = options.final_tol(ends), options.limit(DEFAULT_ROUNDS)
    count = max(len(grid.t) // POINTS_FOR_A_PEAK, degree + 2)
    if target.relative:
        # Between values of both signs lies a zero, where the relative error has no value.
        signs = xp.where(grid.weights == 0, 0, xp.sign(grid.values))
        crosses = (signs[1:] * signs[:-1] < 0).any()
        grid = grid._replace(values=xp.where(crosses, np.nan, grid.values))

    @(jax.jit if traced else lambda function: function)
    def fit_on(samples: Samples) -> Solution:
        model = Abscissae(Precise(samples.t), Precise(ends), Form(degree, "chebyshev", True))
        fit = solve_data(Data(model, samples.values, samples.weights), Options())
        return dataclasses.replace(fit, points=samples.t)

    def one_round(old: _Round) -> _Round:
        fit, rounds = fit_on(old.samples), old.rounds + 1
        peaks = find_peaks(sample, grid, fit.x, ends, count)
        ending = limit_or_stall(rounds >= max_iter)
        new, allowance = _on_interval(fit, old.samples, peaks, tol, ending)
        best = select(old.rounds == 0, new, old.best)
        kept = xp.where(new.success == best.success, best.gap <= new.gap, best.success)
        kept &= xp.isfinite(new.beta) & (old.rounds > 0)
        best, idle = select(kept, (best, old.idle + 1), (new, 0 * old.idle))
        status = select(kept & ~best.success, ending, best.status)
        # The gap falls quadratically, so a round more than needed often leaves only rounding.
        polished = best.success & (kept | (best.gap <= tol * best.beta / 2 + allowance / 2))
        going = fit.success & xp.isfinite(new.beta) & ~polished
        going &= (idle < PATIENCE) & (rounds < max_iter)

        recent = old.samples.at(slice(-(ROUNDS_KEPT - 1) * count, None))
        parts = zip(grid, old.samples.at(fit.support), recent, peaks.samples, strict=True)
        best = dataclasses.replace(best, status=status, iterations=rounds)
        return _Round(Samples(*map(xp.concatenate, parts)), best, rounds, idle, going)

    room = len(grid.t) + degree + 2 + ROUNDS_KEPT * count
    samples = grid.at(np.minimum(np.arange(room), len(grid.t) - 1))
    # A compiled loop needs the shapes of a result before it has one.
    blank: Any = jax.tree.map(xp.zeros_like, jax.eval_shape(fit_on, samples)) if traced else None
    best = loop(one_round, _Round(samples, blank, xp.int32(0), xp.int32(0), xp.bool_(True))).best
    status = first_that_holds((best.success & unsure, Status.UNDERSAMPLED), otherwise=best.status)
    return dataclasses.replace(best, status=status)


def _on_interval(
    fit: Solution, samples: Samples, peaks: Peaks, tol: Array, ending: Array
) -> tuple[Solution, Array]:
    """Judge a fit on the whole interval, where its lower bound holds too. Returns the allowance."""
    assert fit.polynomial is not None
    xp, size = namespace(fit.x), abs(weigh(samples.values, samples.weights)).max()
    beta = xp.maximum(fit.beta, peaks.largest)
    # Rounding t moves Tₖ by about k times as much.
    terms = (np.arange(1, len(fit.x) + 1, dtype=fit.x.dtype) * abs(fit.x)).sum()
    allowance = ROUNDING_ALLOWANCE * epsilon(beta) * (terms * samples.weights.max() + size)
    closed = beta - fit.lower_bound <= tol * beta + allowance
    closed &= peaks.passed_over <= (1 + tol) * beta + 2 * allowance
    status = status_of(closed, beta, size, allowance, tol, ending)
    is_noise = (status <= int(Status.SOLVED_TO_ROUNDING)) & (fit.lower_bound <= allowance)
    status = first_that_holds(
        (~fit.success, fit.status),
        (~xp.isfinite(beta), Status.NON_FINITE),
        (is_noise, Status.BELOW_ROUNDING),
        otherwise=status,
    )
    x, beta, bound = (xp.where(beta < np.inf, v, np.nan) for v in (fit.x, beta, fit.lower_bound))
    fit = dataclasses.replace(fit, polynomial=dataclasses.replace(fit.polynomial, coef=x))
    return dataclasses.replace(fit, x=x, beta=beta, lower_bound=bound, status=status), allowance
