"""The best rational function on whole intervals. It has no pole between them either."""

import dataclasses
from typing import Any

import numpy as np
from jax import Array

from jaxlinf.designs.quotient import Quotient
from jaxlinf.families.grid import Grid, changes_sign
from jaxlinf.families.peaks import find_peaks
from jaxlinf.families.rational.half_line import before_overflow, error_at_infinity
from jaxlinf.families.rational.judging import FIXED_KNOTS, Survey, Task
from jaxlinf.families.rational.report import solve_rational
from jaxlinf.families.target import Samples, Target, frozen
from jaxlinf.numerics.arithmetic import epsilon, finite_part
from jaxlinf.numerics.arrays import namespace
from jaxlinf.numerics.control import update_if
from jaxlinf.numerics.modes import varying_alike
from jaxlinf.results.solution import Solution
from jaxlinf.results.status import Status, first_that_holds
from jaxlinf.routes.options import Options

# The grid has this many points for each peak that is refined.
POINTS_FOR_A_PEAK = 16

# Beside a step this many times as long, two points are too close to show the error's slope.
CROWDED = 1024


@varying_alike
def best_on_intervals(
    target: Target,
    grid: Grid,
    on_grid: Samples,
    intervals: Array,
    limits: tuple[int, int],
    options: Options,
) -> Solution:
    """The arrays are all NumPy's, or all JAX's."""
    xp, on_grid = namespace(grid.t), before_overflow(on_grid, intervals)
    if target.relative:
        values = xp.where(changes_sign(grid, on_grid), np.nan, on_grid.values)
        on_grid = on_grid._replace(values=values)
    t, count = on_grid.t, max(len(grid.t) // POINTS_FOR_A_PEAK, sum(limits) + 3)
    rounding = 2 * epsilon(t) * abs(finite_part(on_grid.error(0 * t))).max()

    def survey(quotient: Quotient, knots: Array, exactly: Any) -> Survey:
        def error_at(t: Array) -> Array:
            return frozen(target.sample(t)).error(quotient(t))

        def searched(_: Survey, samples: Samples) -> Survey:
            errors = samples.error(quotient(samples.t))
            peaks = find_peaks(error_at, _grid_on(samples.t, intervals), errors, count, rounding)
            beyond = error_at_infinity(error_at, t, intervals, rounding)
            unseen = xp.stack([peaks.largest, peaks.passed_over, beyond]).max()
            return Survey(_merged(samples, frozen(target.sample(peaks.t))), unseen, ~yes)

        # The knots follow the peaks into a singularity, far below the grid's spacing.
        inside = xp.clip(knots, *intervals[_interval_of(knots, intervals)].T)
        samples, yes = _merged(on_grid, frozen(target.sample(inside))), xp.bool_(True)
        padded = samples.at(np.minimum(np.arange(len(samples.t) + count), len(samples.t) - 1))
        return update_if(exactly, searched, Survey(padded, 0 * rounding, yes), samples)

    fixed = t[np.linspace(0, len(t) - 1, FIXED_KNOTS).astype(int)]
    domain = xp.stack([intervals[0, 0], intervals[-1, 1]])
    # Without a weight to check it, a numerator of the higher degree would make the error infinite.
    is_bounded = xp.isinf(domain).any() & (target.weight is None and not target.relative)
    degrees = xp.minimum(xp.asarray(limits), xp.where(is_bounded, limits[1], max(limits)))
    task = Task(survey, fixed, domain, 0 * rounding, degrees.astype(np.int32))
    solution = solve_rational(task, limits, options)
    unsure = solution.success & grid.unsure
    status = first_that_holds((unsure, Status.UNDERSAMPLED), otherwise=solution.status)
    return dataclasses.replace(solution, status=status)


def _merged(first: Samples, second: Samples) -> Samples:
    xp = namespace(first.t)
    both = Samples(*(xp.concatenate(pair) for pair in zip(first[:3], second[:3], strict=True)))
    return both.at(xp.argsort(both.t, stable=True))


def _interval_of(t: Array, intervals: Array) -> Array:
    return (t[:, None] >= intervals[1:, 0]).sum(1)


def _grid_on(t: Array, intervals: Array) -> Grid:
    """For ascending points, of which some coincide, or nearly."""
    xp, places, own = namespace(t), np.arange(len(t)), _interval_of(t, intervals)

    def beyond(margin: Array | float) -> Array:
        sides = xp.searchsorted(t, t - margin) - 1, xp.searchsorted(t, t + margin, side="right")
        near = xp.clip(xp.stack(sides), 0, len(t) - 1)
        return xp.where(own[near] == own, near, places)

    sides = beyond(abs(t[beyond(0)] - t).max(0) / CROWDED)
    return Grid(t, *xp.where(xp.diff(t, prepend=-np.inf) > 0, sides, places))
