"""Fit on finitely many points, add the peaks of the error to them, and fit again."""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxlinf.arithmetic import epsilon
from jaxlinf.certificate import ROUNDING_ALLOWANCE, status_of
from jaxlinf.continuous.search import Peaks, find_peaks
from jaxlinf.continuous.target import Samples, Target, loop
from jaxlinf.control import select
from jaxlinf.designs.weights import weigh
from jaxlinf.polyfitting import polyfit
from jaxlinf.polynomial import Polynomial
from jaxlinf.solution import Solution, unsolved
from jaxlinf.status import Status, first_that_holds

# The grid has this many points for each peak that is refined.
POINTS_FOR_A_PEAK = 16

# The rounds whose peaks stay among the points. More than one matter where x is nearly free.
ROUNDS_KEPT = 3

# The rounds have stalled after this many in a row that do not narrow the gap.
PATIENCE = 8


class _Round(NamedTuple):
    samples: Samples  # The grid, the last support, and the latest peaks.
    best: Solution
    idle: Array
    going: Array


def refine(
    target: Target, grid: Samples, ends: Array, degree: int, tol: Array, max_iter: Array | int
) -> Solution:
    count = max(len(grid.t) // POINTS_FOR_A_PEAK, degree + 2)

    def attempt(samples: Samples) -> tuple[Solution, Peaks]:
        fit = polyfit(samples.t, samples.values, degree, domain=ends, weights=samples.weights)
        assert fit.polynomial is not None
        return fit, find_peaks(target, grid, fit.polynomial, count)

    def one_round(old: _Round) -> _Round:
        return _advance(old, *attempt(old.samples), tol, max_iter)

    samples = _with_room(grid, degree + 2 + ROUNDS_KEPT * count, target.relative)
    blank = _blank(samples, ends, degree)
    return loop(lambda state: state.going, one_round, blank).best


@functools.partial(jax.jit, static_argnums=(1, 2))
def _with_room(grid: Samples, room: int, relative: bool) -> Samples:
    if relative:
        # Between values of both signs lies a zero, where the relative error has no value.
        counted = jnp.where(grid.weights == 0, jnp.nan, grid.values)
        crosses = (jnp.sign(counted[1:]) * jnp.sign(counted[:-1]) < 0).any()
        grid = grid._replace(values=jnp.where(crosses, jnp.nan, grid.values))
    return Samples(*(jnp.pad(part, (0, room), mode="edge") for part in grid))


@functools.partial(jax.jit, static_argnums=2)
def _blank(samples: Samples, ends: Array, degree: int) -> _Round:
    nothing = unsolved(len(samples.t), degree + 1, ends.dtype, Status.STALLED)
    polynomial = Polynomial(coef=nothing.x, domain=ends, basis="chebyshev")
    best = dataclasses.replace(nothing, polynomial=polynomial, points=samples.t)
    return _Round(samples, best, jnp.int32(0), jnp.bool_(True))


@jax.jit
def _advance(old: _Round, fit: Solution, peaks: Peaks, tol: Array, max_iter: Array) -> _Round:
    rounds = old.best.iterations + 1
    ending = jnp.where(rounds >= max_iter, Status.ITERATION_LIMIT, Status.STALLED)
    new, allowance = _on_interval(fit, old.samples, peaks, tol, ending)
    kept = jnp.where(new.success == old.best.success, old.best.gap <= new.gap, old.best.success)
    kept &= jnp.isfinite(new.beta)
    best = select(kept, old.best, new)
    status = jnp.where(kept & ~best.success, ending, best.status)
    idle = jnp.where(kept, old.idle + 1, 0)
    # The gap falls quadratically, so a round more than needed often leaves only rounding.
    polished = best.success & (kept | (best.gap <= tol * best.beta / 2 + allowance / 4))
    going = (
        fit.success & jnp.isfinite(new.beta) & ~polished & (idle < PATIENCE) & (rounds < max_iter)
    )

    count = len(peaks.samples.t)
    recent = len(old.samples.t) - (ROUNDS_KEPT - 1) * count
    grid = recent - count - len(fit.support)
    parts = (
        old.samples.at(slice(grid)),
        old.samples.at(fit.support),
        old.samples.at(slice(recent, None)),
    )
    samples = jax.tree.map(lambda *arrays: jnp.concatenate(arrays), *parts, peaks.samples)
    return _Round(samples, dataclasses.replace(best, status=status, iterations=rounds), idle, going)


def _on_interval(
    fit: Solution, samples: Samples, peaks: Peaks, tol: Array, ending: Array
) -> tuple[Solution, Array]:
    """Judge a fit on the whole interval, where its lower bound holds too. Returns the allowance."""
    beta, eps = jnp.maximum(fit.beta, peaks.largest), epsilon(fit.beta)
    size = jnp.abs(weigh(samples.values, samples.weights)).max()
    # Rounding t moves Tₖ by about k times as much.
    terms = (jnp.arange(1, len(fit.x) + 1) * jnp.abs(fit.x)).sum()
    allowance = ROUNDING_ALLOWANCE * eps * (terms * samples.weights.max() + size)
    closed = (beta - fit.lower_bound <= tol * beta + allowance) & (
        peaks.passed_over <= (1 + tol) * beta + 2 * allowance
    )
    status = status_of(closed, beta, size, allowance, tol, None, ending)
    status = first_that_holds(
        (~fit.success, fit.status),
        (~jnp.isfinite(beta), Status.NON_FINITE),
        (
            (status <= Status.SOLVED_TO_ROUNDING) & (fit.lower_bound <= allowance),
            Status.BELOW_ROUNDING,
        ),
        otherwise=status,
    )
    x, beta, lower_bound = (
        jnp.where(jnp.isfinite(beta), value, jnp.nan) for value in (fit.x, beta, fit.lower_bound)
    )
    assert fit.polynomial is not None
    polynomial = dataclasses.replace(fit.polynomial, coef=x)
    judged = dataclasses.replace(
        fit,
        x=x,
        beta=beta,
        lower_bound=lower_bound,
        status=status,
        polynomial=polynomial,
        points=samples.t,
    )
    return judged, allowance
