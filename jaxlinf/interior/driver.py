"""The loop that runs any interior-point method on a conditioned problem, and stops it."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxlinf.arithmetic import epsilon, ratio
from jaxlinf.control import select
from jaxlinf.designs.design import Design
from jaxlinf.interior.method import InteriorMethod
from jaxlinf.interior.state import State
from jaxlinf.problem.problem import Problem

# A method has stalled when this many steps in a row narrow the gap by no more than a few ε.
PATIENCE = 8
LEAST_PROGRESS = 8


class Bounds(NamedTuple):
    """The best x and the best λ so far, with what each proves."""

    x: Array
    upper: Array
    dual: Array
    lower: Array

    @property
    def gap(self) -> Array:
        return self.upper - self.lower


class _Loop(NamedTuple):
    state: State
    best: Bounds
    iterations: Array
    idle: Array


def iterate(
    method: InteriorMethod, problem: Problem, tol: Array, rounding: Array, max_iter: Array
) -> tuple[Bounds, Array, Array]:
    """Step until gap ≤ tol·β + rounding, the limit, or a stall.

    Returns the best bounds, the steps made, and whether the limit cut them short.
    """

    def could_go_on(loop: _Loop) -> Array:
        return (loop.best.gap > tol * loop.best.upper + rounding) & (loop.idle < PATIENCE)

    def step(loop: _Loop) -> _Loop:
        state = method.step(*problem, loop.state)
        new, old = _bounds(problem, state), loop.best
        # Comparisons with NaN fail, so a broken step leaves the last good iterate in place.
        x, upper = select(new.upper <= old.upper, (new.x, new.upper), (old.x, old.upper))
        dual, lower = select(new.lower >= old.lower, (new.dual, new.lower), (old.dual, old.lower))
        best = Bounds(x, upper, dual, lower)
        progress = old.gap - best.gap > LEAST_PROGRESS * epsilon(upper) * upper
        idle = jnp.where(progress, 0, loop.idle + 1)
        idle = jnp.where(jnp.isfinite(new.gap), idle, PATIENCE)
        return _Loop(state, best, loop.iterations + 1, idle)

    state = method.init(*problem)
    upper = jnp.abs(problem.residual(state.w.x)).max()
    first = Bounds(state.w.x, upper, jnp.zeros_like(problem.b), jnp.zeros_like(upper))
    loop = lax.while_loop(
        lambda loop: could_go_on(loop) & (loop.iterations < max_iter),
        step,
        _Loop(state, first, jnp.int32(0), jnp.int32(0)),
    )
    return loop.best, loop.iterations, could_go_on(loop)


def project(design: Design, dual: Array, imbalance: Array) -> Array:
    """The nearest λ with Aᵀλ = 0, given Aᵀλ, for orthogonal columns of mean square 1."""
    return dual - design.matvec(imbalance / len(dual))


def _bounds(problem: Problem, state: State) -> Bounds:
    residual = problem.residual(state.w.x)
    # An iterate's λ is only nearly feasible, and as it stands may overstate the bound.
    dual = state.y - state.z
    dual = project(problem.design, dual, problem.design.rmatvec(dual))
    lower = ratio((dual * residual).sum(), jnp.abs(dual).sum())
    return Bounds(state.w.x, jnp.abs(residual).max(), dual, lower)
