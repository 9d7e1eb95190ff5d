"""The predictor-corrector method with constraints, from a start that need not satisfy them.

A constraint is one more row, with slacks u = cᵀx − lower and v = upper − cᵀx in which β has no
part. Each step removes the same share of the infeasibility as of the gap. That keeps the iterates
bounded where the constraints have no interior, as with equalities.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxlinf.arithmetic import epsilon, matmul, ratio
from jaxlinf.central_path import Barrier
from jaxlinf.certificate import DualOn, Proposal, rounding_allowance
from jaxlinf.constraints.balance import rebalance
from jaxlinf.constraints.certificate import ConstrainedProposal
from jaxlinf.constraints.region import Region, leeway
from jaxlinf.constraints.slots import FIRST_CONSTRAINT, Slots
from jaxlinf.control import repeat_while, select
from jaxlinf.designs.dense import Dense
from jaxlinf.interior.newton import NewtonSystem
from jaxlinf.interior.path_following import Direction, longest_steps, mean_product, paper_mu
from jaxlinf.interior.predictor_corrector import PredictorCorrector, mehrotra_share
from jaxlinf.interior.state import START_MARGIN, Primal, State, advance, complementarity
from jaxlinf.problem.conditioning import orthogonal_frame
from jaxlinf.problem.problem import Problem
from jaxlinf.routes.named import SHARE_OF_ALLOWANCE, largest_multipliers
from jaxlinf.status import Status
from jaxlinf.sweep import sweep

# The method has stalled after this many steps in a row that do not bring its end nearer.
PATIENCE = 12

# The gap that is measured here ignores what infeasibility is left.
SHARE_OF_TOL = 0.25


class _Stack(NamedTuple):
    """A over C in orthogonal coordinates, with lower − β·level ≤ A x ≤ upper + β·level."""

    design: Dense
    lower: Array
    upper: Array
    level: Array


class _Loop(NamedTuple):
    state: State
    best: State
    distance: Array  # From the end of the run, which is at 1.
    iterations: Array
    idle: Array


class InteriorResult(NamedTuple):
    proposal: ConstrainedProposal
    near_optimum: Array
    slots: Slots  # The rows with the largest multipliers.


def run_interior(
    method: PredictorCorrector, problem: Problem, region: Region, tol: Array, max_iter: Array | int
) -> InteriorResult:
    (n, m), sides = problem.design.shape, region.sides
    A, size = problem.design.stored(), region.row_size(sides.matrix)
    rows = jnp.concatenate([A, sides.matrix / size[:, None]])
    lower, upper = (jnp.concatenate([problem.b, side / size]) for side in sides[1:])
    is_data = jnp.arange(len(rows)) < n
    transform = orthogonal_frame(Problem(Dense(rows), is_data)).transform
    design, level = Dense(matmul(rows, transform)), is_data.astype(A.dtype)

    # Least squares, in which the constraints decide only what A leaves open.
    weights = jnp.where(is_data, 1, epsilon(A) ** 0.5).astype(A.dtype)
    target = design.rmatvec(weights * jnp.clip(0, lower, upper))
    origin = matmul(transform, design.gram_solver(weights)(target))
    fitted = matmul(rows, origin)
    scale = jnp.maximum(lower - fitted, fitted - upper).max()
    scale = jnp.where(scale > 0, scale, jnp.where(region.b_size > 0, region.b_size, 1))
    stack = _Stack(design, (lower - fitted) / scale, (upper - fitted) / scale, level)

    def restore(state: State) -> Array:
        return region.zero_if_negligible(origin + matmul(transform, scale * state.w.x))

    def distance(state: State, tol: Array, leeway: Array | float) -> Array:
        x = restore(state)
        violation, _, terms = region.violation(x)
        rounding = SHARE_OF_ALLOWANCE * rounding_allowance(
            region.column_size[None], region.b_size, x
        )
        gap = complementarity(*state[:3]) / (SHARE_OF_TOL * tol * state.w.beta + rounding / scale)
        outside = ratio(jnp.maximum(violation, 0), SHARE_OF_TOL * leeway * terms).max()
        return jnp.where(region.b_size == 0, 0, jnp.maximum(gap, outside))

    def step(loop: _Loop) -> _Loop:
        state = _step(method, stack, loop.state)
        apart = distance(state, tol, leeway(tol))
        best, least = select(apart <= loop.distance, (state, apart), (loop.best, loop.distance))
        idle = jnp.where(
            jnp.isnan(apart), PATIENCE, jnp.where(apart < loop.distance, 0, loop.idle + 1)
        )
        return _Loop(state, best, least, loop.iterations + 1, idle)

    def unfinished(loop: _Loop) -> Array:
        return (loop.distance > 1) & (loop.idle < PATIENCE)

    state, zero = _start(stack), jnp.int32(0)
    first = _Loop(state, state, jnp.full_like(tol, jnp.inf), zero, zero)
    last = repeat_while(lambda loop: unfinished(loop) & (loop.iterations < max_iter), step, first)

    multipliers = rebalance(rows, last.best.y - last.best.z, is_data, region.column_size)
    proposal = Proposal(
        point=sweep(problem, region.within_box(restore(last.best))),
        support=largest_multipliers(multipliers[:n], m + 1),
        dual=multipliers[:n],
        dual_on=DualOn.ALL_ROWS,
        iterations=last.iterations,
        ending=jnp.where(unfinished(last), Status.ITERATION_LIMIT, Status.STALLED),
    )
    # A method that rounding stops after a quarter of the digits has still found the optimum.
    loose = jnp.maximum(tol, epsilon(tol) ** (1 / 4)) / SHARE_OF_TOL
    near = (distance(last.best, loose, loose) <= 1) & ~unfinished(last)
    largest = largest_multipliers(multipliers, m + 1)
    held = jnp.where(largest < n, largest, FIRST_CONSTRAINT - (largest - n))
    signs = jnp.where((multipliers[largest] < 0) & (largest >= 0), -1, 1).astype(jnp.int32)
    return InteriorResult(
        ConstrainedProposal(proposal, multipliers[n:] / size), near, Slots(held, signs)
    )


def _start(stack: _Stack) -> State:
    """The paper's start on the data. Each constraint gets a slack of 1 or more, and is centred."""
    beta, n = jnp.full((), START_MARGIN, stack.level.dtype), stack.level.sum()

    def slack_and_multiplier(room: Array) -> tuple[Array, Array]:
        slack = jnp.where(stack.level > 0, beta + room, jnp.maximum(room, 1))
        multiplier = jnp.where(stack.level > 0, 1, 1 / slack) / (2 * n)
        return jnp.where(multiplier > 0, slack, 1), multiplier

    (u, y), (v, z) = slack_and_multiplier(-stack.lower), slack_and_multiplier(stack.upper)
    return State(
        Primal(jnp.zeros(stack.design.shape[1], u.dtype), beta, u, v), y, z, beta / (2 * n)
    )


def _step(method: PredictorCorrector, stack: _Stack, state: State) -> State:
    w, y, z, _ = state
    has_u, has_v = y > 0, z > 0  # An infinite side has no multiplier.
    p, q = y / w.u, z / w.v
    system = NewtonSystem(stack.design, p, q, stack.level)
    fitted, margin = stack.design.matvec(w.x), stack.level * w.beta
    lack_u = jnp.where(has_u, margin + (fitted - stack.lower) - w.u, 0)
    lack_v = jnp.where(has_v, margin + (stack.upper - fitted) - w.v, 0)

    def direction(uy: Array | float, vz: Array | float, kept: Array | float) -> Direction:
        """Towards these products, leaving the share `kept` of the infeasibility."""
        f, g = jnp.where(has_u, uy / w.u, 0), jnp.where(has_v, vz / w.v, 0)
        d = Primal(
            jnp.zeros_like(w.x), jnp.zeros_like(w.beta), (1 - kept) * lack_u, (1 - kept) * lack_v
        )
        for _ in range(2):  # The second solve refines the first.
            more = system.solve(f - p * d.u - kept * y, g - q * d.v - kept * z, 1 - kept)
            d = advance(d, 1.0, more)
        d = d._replace(u=jnp.where(has_u, d.u, 0), v=jnp.where(has_v, d.v, 0))
        return Direction(d, f - y - p * d.u, g - z - q * d.v)

    barrier = Barrier(rows=True, n=(has_u.sum() + has_v.sum()).astype(y.dtype) / 2)
    predictor, mean = direction(0.0, 0.0, 0.0), mean_product(state, barrier)
    share = (
        mehrotra_share(state, predictor) if method.adaptive_mu else paper_mu(state, barrier) / mean
    )
    share = jnp.minimum(share, 1)
    mu = share * mean
    d = direction(mu - predictor.w.u * predictor.y, mu - predictor.w.v * predictor.z, share)
    alpha = method.tau * jnp.minimum(1, jnp.minimum(*longest_steps(state, d)))
    return State(advance(w, alpha, d.w), y + alpha * d.y, z + alpha * d.z, mu)
