"""The loop that runs any interior-point method on a conditioned problem, and stops it."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxlinf.certificate.bounds import WARM_STEPS, Bounds, Guess, Limits, Run
from jaxlinf.designs.design import Design
from jaxlinf.interior.method import InteriorMethod
from jaxlinf.interior.state import State, least_squares_start, warmed
from jaxlinf.numerics.arithmetic import epsilon, ratio
from jaxlinf.numerics.control import repeat_while, select
from jaxlinf.numerics.packed import largest_magnitude
from jaxlinf.problem.problem import Problem
from jaxlinf.results.history import History, record
from jaxlinf.results.status import Status, first_that_holds

# A method has stalled when this many steps in a row narrow the gap by no more than a few ε.
PATIENCE = 8
LEAST_PROGRESS = 8


class _Loop(NamedTuple):
    state: State
    best: Bounds
    iterations: Array
    idle: Array
    history: History | None


@jax.named_scope("interior")
def iterate(
    method: InteriorMethod,
    problem: Problem,
    limits: Limits,
    history: History | None,
    paper_rule: Callable[[State], Array] | None = None,
    guess: Guess | None = None,
) -> Run:
    """Step until the limits, or the paper's rule in place of the gap, or a stall."""

    def converged(loop: _Loop) -> Array:
        if paper_rule is not None:
            return paper_rule(loop.state) | (loop.best.gap <= limits.rounding)
        return loop.best.gap <= limits.tol * loop.best.upper + limits.rounding

    def unfinished(loop: _Loop) -> Array:
        return ~converged(loop) & (loop.idle < PATIENCE) & (loop.iterations < limits.max_iter)

    def step(loop: _Loop) -> _Loop:
        state, iterations = method._step(problem.design, loop.state), loop.iterations + 1
        new, old = bounds_of(problem, state), loop.best
        best = old.merged(new)
        progress = old.gap - best.gap > LEAST_PROGRESS * epsilon(best.upper) * best.upper
        idle = jnp.where(jnp.isfinite(new.gap), jnp.where(progress, 0, loop.idle + 1), PATIENCE)
        history = loop.history and record(loop.history, iterations, new.upper, new.lower)
        return _Loop(state, best, iterations, idle, history)

    def begin(state: State, iterations: Array, history: History | None) -> _Loop:
        upper = jnp.abs(problem.residual(state.w.x)).max()
        first = Bounds(state.w.x, upper, jnp.zeros_like(problem.b), jnp.zeros_like(upper))
        history = history and record(history, iterations, first.upper, first.lower)
        return _Loop(state, first, iterations, jnp.int32(0), history)

    cold, steps = least_squares_start(problem.design, problem.b), jnp.int32(0)
    if guess is None:
        last = repeat_while(unfinished, step, begin(cold, steps, history))
    else:
        warm = repeat_while(
            lambda loop: unfinished(loop) & ((loop.iterations < WARM_STEPS) | (guess.doubt == 1)),
            step,
            begin(warmed(problem.design, problem.b, cold, guess), steps, history),
        )
        jammed = ~converged(warm) & (warm.iterations < limits.max_iter) & (guess.doubt < 1)
        again = select(jammed, begin(cold, warm.iterations, warm.history), warm)
        last = repeat_while(unfinished, step, again)
        last = last._replace(best=warm.best.merged(last.best))

    ending = first_that_holds(
        (converged(last), Status.STALLED if paper_rule is None else Status.STOPPED_BY_PAPER_RULE),
        (last.idle < PATIENCE, Status.ITERATION_LIMIT),
        otherwise=Status.STALLED,
    )
    return Run(last.best, last.iterations, ending, last.history)


def project(design: Design, dual: Array, imbalance: Array) -> Array:
    """The nearest λ with Aᵀλ = 0, given Aᵀλ, for orthogonal columns of mean square 1."""
    return dual - design.matvec(imbalance / len(dual))


def bounds_of(problem: Problem, state: State) -> Bounds:
    residual = problem.residual(state.w.x)
    # An iterate's λ is only nearly feasible, and as it stands may overstate the bound.
    dual = state.y - state.z
    dual = project(problem.design, dual, problem.design.rmatvec(dual))
    lower = ratio((dual * residual).sum(), jnp.abs(dual).sum())
    return Bounds(state.w.x, largest_magnitude(residual), dual, lower)
