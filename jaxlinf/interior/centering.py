"""The loop that takes a path-following method to one point of the central path, or to its end."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxlinf.certificate.bounds import Guess
from jaxlinf.designs.blocks import accurate_rmatvec
from jaxlinf.designs.design import Design
from jaxlinf.designs.weights import weigh
from jaxlinf.interior.newton import NewtonSystem
from jaxlinf.interior.path_following import PathFollowing
from jaxlinf.interior.state import START_MARGIN, Primal, State, advance, least_squares_start, warmed
from jaxlinf.numerics.arithmetic import accurate_sum
from jaxlinf.numerics.control import repeat_while, select
from jaxlinf.numerics.packed import largest_magnitude
from jaxlinf.problem.barrier import Barrier
from jaxlinf.problem.problem import Problem
from jaxlinf.results.history import History, record
from jaxlinf.results.status import Status, limit_or_stall

# A method has stalled after this many steps in a row that come no nearer to the point.
PATIENCE = 16


class Centering(NamedTuple):
    state: State
    nearest: State
    distance: Array
    iterations: Array
    idle: Array
    to_come: Array  # The steps within the tolerance that are still to be made.
    history: History | None

    @property
    def ending(self) -> Array:
        """The `Status` that explains a point not reached."""
        return limit_or_stall((self.idle < PATIENCE) & (self.to_come > 0))


def approach(
    method: PathFollowing,
    problem: Problem,
    barrier: Barrier,
    distance: Callable[[State], Array],
    bounds: Callable[[State], tuple[Array, Array]],
    max_iter: Array,
    history: History | None,
    guess: Guess | None,
) -> Centering:
    """Step until the distance is 1 or less. A history records the bounds.

    Newton's method converges quadratically, so at a positive μ one more step leaves only rounding.
    The result is then as smooth in the data as its derivative says.
    """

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
            idle=jnp.where(jnp.isnan(apart), PATIENCE, idle),
            to_come=run.to_come - (apart <= 1),
            history=run.history and record(run.history, iterations, *bounds(state)),
        )

    def unfinished(run: Centering) -> Array:
        return (run.ending == Status.ITERATION_LIMIT) & (run.iterations < max_iter)

    state, zero = _start(problem, barrier), jnp.int32(0)
    if guess is not None:
        state = warmed(problem.design, problem.b, state, guess)
    far, history = jnp.full_like(state.mu, jnp.inf), history and record(history, 0, *bounds(state))
    first = Centering(state, state, far, zero, zero, zero + 1 + (barrier.least_mu > 0), history)
    with jax.named_scope("interior"):
        return repeat_while(unfinished, step, first)


def off_centre(state: State, barrier: Barrier) -> Array:
    """The largest relative distance of the data's products u·y and v·z from the least μ."""
    (w, y, z, _), mu = state, barrier.least_mu
    uy, vz = w.u * y, w.v * z
    factors = jnp.maximum(jnp.maximum(uy, vz) / mu, mu / jnp.minimum(uy, vz))
    counts = barrier.rows if barrier.share is None else barrier.rows & (barrier.share > 0)
    return jnp.log(largest_magnitude(jnp.where(counts, factors, 1)))


def polished(design: Design, state: State, barrier: Barrier) -> State:
    """One more Newton correction, with sums whose error does not grow with n."""
    w, y, z, mu = state
    p, q = y / w.u, z / w.v
    system = NewtonSystem(design, p, q, barrier.share)
    imbalance = accurate_rmatvec(design, y - z), accurate_sum(weigh(y + z, barrier.share)) - 1
    d = system.direction(*system.solve_for(*imbalance))
    return State(advance(w, 1.0, d), y - p * d.u, z - q * d.v, mu)


def _start(problem: Problem, barrier: Barrier) -> State:
    """The paper's start, with β raised by the gap so that the point lies ahead."""
    if barrier.walls is None:
        x, beta, u, v = least_squares_start(problem.design, problem.b).w
        gap, y = 2 * barrier.n * barrier.least_mu, jnp.where(barrier.rows, 1 / (2 * barrier.n), 0)
        return State(Primal(x, beta + gap, u + gap, v + gap), y, y, (beta + gap) / (2 * barrier.n))
    # x need not meet the constraints. Each gets a slack of 1 or more, and is centred.
    share, lower, upper = barrier.walls
    beta, mu = jnp.asarray(START_MARGIN, share.dtype), 1 / (2 * (share * barrier.rows).sum())
    u, v = (jnp.where(share > 0, beta + room, jnp.maximum(room, 1)) for room in (-lower, upper))
    y, z = (barrier.rows * jnp.where(share > 0, mu, mu / slack) for slack in (u, v))
    return State(Primal(jnp.zeros(problem.design.shape[1], u.dtype), beta, u, v), y, z, beta * mu)
