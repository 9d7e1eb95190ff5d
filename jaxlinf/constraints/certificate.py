"""The certificate with constraints lower ≤ Cx ≤ upper.

A feasible x gives the upper bound. Every (λ, ν) with Aᵀλ + Cᵀν = 0 and ‖λ‖₁ = 1 gives the lower
bound λᵀ(b − Ax) + νᵀ(side − Cx), where the sign of each ν picks its side. With λ = 0, a positive
νᵀside proves that no x is feasible.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxlinf.arithmetic import accurate_sum, epsilon, matmul, ratio
from jaxlinf.certificate import (
    ROUNDING_ALLOWANCE,
    Proposal,
    dual_on_all_rows,
    dual_sums,
    is_balanced,
    rounding_allowance,
    status_of,
)
from jaxlinf.constraints.region import Region, leeway
from jaxlinf.problem.problem import Frame, Problem
from jaxlinf.solution import Solution
from jaxlinf.status import Status


class ConstrainedProposal(NamedTuple):
    proposal: Proposal
    multipliers: Array


def certify_constrained(
    problem: Problem, frame: Frame, region: Region, proposed: ConstrainedProposal, tol: Array
) -> tuple[Solution, Array]:
    """The solution, and the ν that belongs to its bound."""
    (proposal, nu), sides = proposed, region.sides
    x, beta, worst_rows = proposal.point
    nu = jnp.where(jnp.isfinite(sides.side(nu)), nu, 0)
    side, pushes = sides.side(nu), nu[:, None] * sides.matrix
    push, push_size = accurate_sum(pushes), jnp.abs(pushes).sum(0)

    dual, norm, value, imbalance = dual_sums(problem, proposal)
    bound = ratio(value + (nu * (side - matmul(sides.matrix, x))).sum(), norm)
    balanced = is_balanced(imbalance + push, 1, norm * frame.column_size + push_size)
    proves = balanced & (bound > 0) & jnp.isfinite(beta)
    bound = jnp.where(proves, bound, 0)
    nu_of_bound = jnp.where(proves, ratio(nu, norm), 0)

    violation, _, terms = region.violation(x)
    feasible = (violation <= leeway(x) * terms).all()
    rows, b = problem.rows(jnp.concatenate([proposal.support, worst_rows]))
    own_terms = matmul(jnp.abs(sides.matrix), jnp.abs(x))
    of_sides = ROUNDING_ALLOWANCE * epsilon(x) * (jnp.abs(nu_of_bound) * own_terms).sum()
    allowance = rounding_allowance(rows, b, x) + of_sides
    # β is under the bound where a violation, however small, has bought a better fit.
    closed = feasible & (jnp.abs(beta - bound) <= tol * beta + allowance)
    b_size = region.b_size + bound
    status = status_of(closed, beta, b_size, allowance, tol, frame, proposal.ending)

    is_ray = is_balanced(push, 1, push_size)
    contradicts = is_ray & ((nu * side).sum() > leeway(x) * jnp.abs(nu * side).sum())
    solution = Solution(
        x=x,
        beta=beta,
        lower_bound=jnp.minimum(bound, beta),
        dual=dual_on_all_rows(problem, proposal, jnp.where(proves, ratio(dual, norm), 0)),
        support=proposal.support,
        rank=frame.rank,
        status=jnp.where(contradicts & frame.finite, Status.INFEASIBLE, status),
        iterations=proposal.iterations,
    )
    return solution, nu_of_bound
