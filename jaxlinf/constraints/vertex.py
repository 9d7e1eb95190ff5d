"""The optimal vertex under constraints, or a proof that they have none, by rounds of exchanges."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxlinf.arithmetic import epsilon, matmul
from jaxlinf.certificate import DualOn, Proposal, rounding_allowance
from jaxlinf.constraints.balance import rebalance
from jaxlinf.constraints.certificate import ConstrainedProposal
from jaxlinf.constraints.exchange import Exchange, begin, exchange, multipliers_of
from jaxlinf.constraints.region import Region
from jaxlinf.constraints.slots import FIRST_CONSTRAINT, OPEN, Slots, empty_slots, invert
from jaxlinf.control import select
from jaxlinf.designs.design import NO_ROW
from jaxlinf.problem.problem import Problem
from jaxlinf.status import Status
from jaxlinf.sweep import Sweep, sweep
from jaxlinf.vertex.working_set import ROUNDS_NEAR_ROUNDING, STEPS_IN_ALL, STEPS_PER_ROUND


class _Round(NamedTuple):
    state: Exchange
    latest: Sweep
    rounds: Array
    near_rounding: Array
    done: Array


def find_constrained_vertex(
    problem: Problem, region: Region, rows: Array, slots: Slots, max_steps: Array | int
) -> tuple[ConstrainedProposal, Slots]:
    """Start from these rows and these slots, which must be dual feasible."""
    (n, m), k = problem.design.shape, len(region.sides.lower)
    budget = jnp.minimum(STEPS_IN_ALL * (m + 1), max_steps)

    def one_round(old: _Round) -> _Round:
        limit = jnp.minimum(old.state.steps + STEPS_PER_ROUND * (m + 1), budget)
        state = exchange(old.state, old.latest.rows, problem, region, limit)
        x, level = region.within_box(state.point[:-1]), state.point[-1]
        latest = sweep(problem, x, level)
        gap, allowance = latest.beta - level, rounding_allowance(*problem.rows(latest.rows), x)
        near_rounding = old.near_rounding + (gap <= allowance + epsilon(x) ** (2 / 3) * level)
        settled = (state.steps < limit) & ~(gap > allowance / 2)
        idle = (state.steps == old.state.steps) & (old.rounds > 0)
        given_up = (state.blocks > 1) | (state.steps >= budget)
        done = settled | idle | given_up | (near_rounding > ROUNDS_NEAR_ROUNDING)
        return _Round(state, latest, old.rounds + 1, near_rounding, done)

    zero, dtype = jnp.int32(0), problem.b.dtype
    start = Sweep(jnp.zeros(m, dtype), jnp.zeros((), dtype), rows)
    first = _Round(begin(slots, problem, region), start, zero, zero, jnp.bool_(False))
    state, latest, *_ = lax.while_loop(lambda loop: ~loop.done, one_round, first)

    slots, blocked = state.slots, state.blocks > 1
    # A blocked constraint, less its expansion, is a ray along which the bound rises without end.
    both = Slots(
        *(jnp.append(old, new) for old, new in zip(slots, state.entering[:2], strict=True))
    )
    weights = jnp.where(blocked, jnp.append(-state.expansion, 1), jnp.append(state.multipliers, 0))
    one_sided = both.is_constraint & ~jnp.append(state.is_equality, False)
    kept = jnp.where(one_sided, weights > 0, both.is_constraint | (both.is_data & ~blocked))
    weights = rebalance(
        jnp.vstack([state.matrix, state.entering.equation])[:, :-1],
        jnp.where(kept, weights, 0),
        both.is_data & ~blocked,
        jnp.where(blocked, 0, region.column_size),
    )
    _, multipliers = both.scatter(weights, n, k)
    proposal = Proposal(
        point=latest,
        support=jnp.where(slots.is_data, slots.held, NO_ROW),
        dual=(both.signs * weights)[:-1],
        dual_on=DualOn.SUPPORT,
        iterations=state.steps,
        ending=jnp.where(state.steps >= max_steps, Status.ITERATION_LIMIT, Status.STALLED),
    )
    # An equality's slot takes the side that holds the fit, which its derivative is credited to.
    turned = state.is_equality & (state.multipliers < 0)
    slots = slots._replace(signs=jnp.where(turned, -slots.signs, slots.signs))
    return ConstrainedProposal(proposal, multipliers), slots


def usable(slots: Slots, problem: Problem, region: Region) -> Slots:
    """The slots if they are a dual-feasible basis of this problem, and else empty ones."""
    (n, m), k = problem.design.shape, len(region.sides.lower)
    state = begin(slots, problem, region)
    inverse = invert(state.matrix, region)
    multipliers = multipliers_of(slots, state.matrix, inverse, region)
    unit = jnp.append(region.unit, 1)
    # Skeel's condition number, which the rows' units do not change.
    condition = matmul(jnp.abs(inverse), matmul(jnp.abs(state.matrix), 1 / unit)) * unit
    fit_to_start = (
        (slots.held < n)
        & (slots.held > FIRST_CONSTRAINT - k)
        & jnp.isfinite(state.rhs)
        & jnp.where(slots.held == OPEN, multipliers == 0, (multipliers >= 0) | state.is_equality)
        & (condition < epsilon(unit) ** (-2 / 3))
    )
    # The steps rely on a level of 0 or more, which only the floor's own slot would restore.
    level = matmul(multipliers, state.rhs)
    return select(fit_to_start.all() & (level >= 0), slots, empty_slots(m))
