"""The certificate, which alone decides whether a fit is solved.

Every x gives the upper bound β = ‖b − Ax‖∞. Every λ with Aᵀλ = 0 and ‖λ‖₁ ≤ 1 gives the lower
bound λᵀ(b − Ax). Both are evaluated here on the user's own data, whatever method proposed them.
"""

import enum
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxlinf.arithmetic import accurate_sum, combine, epsilon, ratio
from jaxlinf.central_path import Barrier
from jaxlinf.designs.blocks import accurate_rmatvec
from jaxlinf.designs.design import NO_ROW
from jaxlinf.problem.problem import Frame, Problem
from jaxlinf.solution import Solution
from jaxlinf.status import Status, first_that_holds
from jaxlinf.sweep import Sweep

# In units of ε·max(|A||x| + |b|): rounding x, and evaluating its residual for each bound.
ROUNDING_ALLOWANCE = 4

# In units of ε times a column's size. A λ within it is exactly feasible for a matrix that differs
# from A by this much, which is about the error of evaluating Aᵀλ.
FEASIBILITY_ALLOWANCE = 16

# An allowance this many times both the tolerance and the rounding of b is the fault of A.
FAR_LARGER = 16

# In allowances. On the central path the slacks are updated step by step, and never recomputed.
SLACK_DRIFT = 4


@jax.tree_util.register_static
class DualOn(enum.Enum):
    """The rows that a proposal lists λ for."""

    SUPPORT = enum.auto()
    ALL_ROWS = enum.auto()


class Proposal(NamedTuple):
    """What a method hands in."""

    point: Sweep
    support: Array  # m + 1 rows in any order, perhaps with repeats and `NO_ROW`.
    dual: Array
    dual_on: DualOn
    iterations: Array
    ending: Array  # The `Status` that explains a gap left open.


def rounding_allowance(rows: Array, b: Array, x: Array) -> Array:
    """The gap that rounding alone can leave on these rows."""
    return ROUNDING_ALLOWANCE * epsilon(b) * (combine(jnp.abs(rows), jnp.abs(x)) + jnp.abs(b)).max()


def certify(problem: Problem, frame: Frame | None, proposal: Proposal, tol: Array) -> Solution:
    """Judge a proposal. Without a frame it is a vertex, and the rank is that of its rows."""
    x, beta, worst_rows = proposal.point
    # Sizes are taken from the rows that matter. Leaving out the rest only makes the test stricter.
    rows, b = problem.rows(jnp.concatenate([proposal.support, worst_rows]))
    column_size = jnp.abs(rows).max(0) if frame is None else frame.column_size
    dual, lower_bound = _lower_bound(problem, proposal, column_size)
    lower_bound = jnp.minimum(lower_bound, beta)

    allowance = rounding_allowance(rows, b, x)
    closed = beta - lower_bound <= tol * beta + allowance
    status = status_of(closed, beta, jnp.abs(b).max(), allowance, tol, frame, proposal.ending)
    return Solution(
        x=x,
        beta=beta,
        lower_bound=lower_bound,
        dual=dual,
        support=proposal.support,
        rank=(proposal.support[:-1] != NO_ROW).sum(dtype=jnp.int32)
        if frame is None
        else frame.rank,
        status=status,
        iterations=proposal.iterations,
    )


def certify_central(
    problem: Problem, frame: Frame, proposal: Proposal, beta: Array, barrier: Barrier, tol: Array
) -> Solution:
    """Judge a proposal with its own β as the barrier's point of the central path.

    β and λ fix y, z, u and v by u·y = v·z = μ. It remains that y and z are feasible, and that u and
    v are the slacks of x.
    """
    x, largest, _ = proposal.point
    # Every row is tested, so the sizes are those of all rows.
    b_size = jnp.abs(problem.b).max() + beta
    allowance = rounding_allowance(frame.column_size[None], b_size, x)

    dual, residual = proposal.dual, problem.residual(x)
    total = barrier.multiplier_sum(dual, beta)
    central_residual = beta * ratio(dual, total)
    slack = beta - jnp.abs(central_residual)
    feasible = is_balanced(accurate_rmatvec(problem.design, dual), 1, frame.column_size)
    reached = (
        feasible
        & (jnp.abs(accurate_sum(total) - 1) <= tol + FEASIBILITY_ALLOWANCE * epsilon(x))
        & (jnp.abs(residual - central_residual) <= tol * slack + SLACK_DRIFT * allowance).all()
    )
    beta = jnp.maximum(beta, largest)
    dual = jnp.where(feasible, dual / jnp.maximum(jnp.abs(dual).sum(), 1), 0)
    return Solution(
        x=x,
        beta=beta,
        lower_bound=jnp.minimum((dual * residual).sum(), beta),
        dual=dual,
        support=proposal.support,
        rank=frame.rank,
        status=status_of(reached, beta, b_size, allowance, tol, frame, proposal.ending),
        iterations=proposal.iterations,
    )


def status_of(
    closed: Array,
    beta: Array,
    b_size: Array,
    allowance: Array,
    tol: Array,
    frame: Frame | None,
    ending: Array,
) -> Array:
    """What a test that was passed with this allowance for rounding is worth."""
    eps = epsilon(beta)
    expected = jnp.maximum(tol * beta, ROUNDING_ALLOWANCE * eps * b_size)
    # A huge x buys a huge allowance. Past this share of b (0.25% in float64) it proves nothing.
    meaningless = ~(allowance <= eps ** (1 / 6) * b_size)
    # XLA flushes subnormal numbers to zero, so near them a residual is not accurate to ε.
    meaningless |= (b_size > 0) & (allowance < jnp.finfo(beta.dtype).tiny)
    proved = closed & jnp.isfinite(beta) & ~meaningless
    return first_that_holds(
        (False if frame is None else ~frame.finite, Status.NON_FINITE),
        (proved & (allowance <= FAR_LARGER * expected), Status.SOLVED),
        (proved, Status.SOLVED_TO_ROUNDING),
        (ending == Status.ITERATION_LIMIT, Status.ITERATION_LIMIT),
        (meaningless, Status.ILL_CONDITIONED),
        otherwise=ending,
    )


def is_balanced(imbalance: Array, norm: Array | float, column_size: Array) -> Array:
    """Whether Aᵀλ is 0 as far as rounding can tell, for multipliers that add up to `norm`."""
    allowed = FEASIBILITY_ALLOWANCE * epsilon(imbalance) * norm * column_size
    return (jnp.abs(imbalance) <= allowed).all()


def dual_sums(problem: Problem, proposal: Proposal) -> tuple[Array, Array, Array, Array]:
    """λ as the proposal lists it, ‖λ‖₁, λᵀ(b − Ax) and Aᵀλ."""
    x, dual = proposal.point.x, proposal.dual
    if proposal.dual_on == DualOn.SUPPORT:
        dual = jnp.where(proposal.support == NO_ROW, 0, dual)
        rows, b = problem.rows(proposal.support)
        residual, imbalance = b - combine(rows, x), combine(rows, dual, axis=0)
    else:
        residual, imbalance = problem.residual(x), accurate_rmatvec(problem.design, dual)
    return dual, jnp.abs(dual).sum(), (dual * residual).sum(), imbalance


def dual_on_all_rows(problem: Problem, proposal: Proposal, dual: Array) -> Array:
    if proposal.dual_on == DualOn.ALL_ROWS:
        return dual
    return jnp.zeros_like(problem.b).at[proposal.support].add(dual)


def _lower_bound(problem: Problem, proposal: Proposal, column_size: Array) -> tuple[Array, Array]:
    """λ on all rows and the bound that it proves, or zeros if it proves nothing."""
    dual, norm, value, imbalance = dual_sums(problem, proposal)
    bound = ratio(value, norm)
    feasible = is_balanced(imbalance, norm, column_size)
    proves = feasible & (bound > 0) & jnp.isfinite(proposal.point.beta)
    dual = jnp.where(proves, ratio(dual, norm), 0)
    return dual_on_all_rows(problem, proposal, dual), jnp.where(proves, bound, 0)
