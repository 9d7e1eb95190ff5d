"""The loop that takes a path-following method to one point of the central path."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxlinf.central_path import Barrier
from jaxlinf.control import repeat_while, select
from jaxlinf.history import History, record
from jaxlinf.interior.driver import bounds_of
from jaxlinf.interior.path_following import PathFollowing
from jaxlinf.interior.state import Primal, State, least_squares_start, warmed
from jaxlinf.method_run import Guess
from jaxlinf.problem.problem import Problem
from jaxlinf.status import Status

# A method has stalled after this many steps in a row that come no nearer to the point.
PATIENCE = 16

# Steps within the tolerance that end the run. Newton's method converges quadratically, so the
# second leaves only rounding, and the result is as smooth in the data as its derivative says.
STEPS_WITHIN_TOL = 2


class Centering(NamedTuple):
    state: State
    nearest: State
    distance: Array
    iterations: Array
    idle: Array
    within_tol: Array
    history: History | None

    @property
    def ending(self) -> Array:
        """The `Status` that explains a point not reached."""
        gave_up = (self.idle >= PATIENCE) | (self.within_tol >= STEPS_WITHIN_TOL)
        return jnp.where(gave_up, Status.STALLED, Status.ITERATION_LIMIT)


def approach(
    method: PathFollowing,
    problem: Problem,
    barrier: Barrier,
    tol: Array,
    max_iter: Array | int,
    history: History | None,
    guess: Guess | None,
) -> Centering:
    """Step until each product u·y and v·z is the barrier's least μ, to a relative tolerance."""

    def distance(state: State) -> Array:
        w, y, z, _ = state
        mu = barrier.least_mu
        apart = jnp.maximum(jnp.abs(jnp.log(w.u * y / mu)), jnp.abs(jnp.log(w.v * z / mu)))
        return jnp.where(barrier.rows, apart, 0).max()

    def recorded(history: History | None, iteration: Array, state: State) -> History | None:
        if history is None:
            return None
        bounds = bounds_of(problem, state)
        return record(history, iteration, bounds.upper, bounds.lower)

    def step(run: Centering) -> Centering:
        state = method._follow(problem.design, run.state, barrier)
        apart, iterations = distance(state), run.iterations + 1
        nearer = apart <= run.distance
        nearest, least = select(nearer, (state, apart), (run.nearest, run.distance))
        idle = jnp.where(apart < run.distance, 0, run.idle + 1)
        return Centering(
            state,
            nearest,
            least,
            iterations,
            idle=jnp.where(jnp.isfinite(apart), idle, PATIENCE),
            within_tol=run.within_tol + (apart <= tol),
            history=recorded(run.history, iterations, state),
        )

    def unfinished(run: Centering) -> Array:
        return (run.ending == Status.ITERATION_LIMIT) & (run.iterations < max_iter)

    state, zero = _start(problem, barrier), jnp.int32(0)
    if guess is not None:
        state = warmed(problem.design, problem.b, state, guess)
    far = jnp.full_like(state.mu, jnp.inf)
    first = Centering(state, state, far, zero, zero, zero, recorded(history, zero, state))
    return repeat_while(unfinished, step, first)


def _start(problem: Problem, barrier: Barrier) -> State:
    """The paper's start, with β raised by the gap so that the point lies ahead."""
    x, beta, u, v = least_squares_start(problem.design, problem.b).w
    gap = 2 * barrier.n * barrier.least_mu
    y = jnp.where(barrier.rows, 1 / (2 * barrier.n), 0)
    return State(Primal(x, beta + gap, u + gap, v + gap), y, y, (beta + gap) / (2 * barrier.n))
