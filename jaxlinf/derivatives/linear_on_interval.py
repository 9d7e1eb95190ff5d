"""The equations that hold a linear approximation: its peaks, its constraints and the zeros of f."""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxlinf.derivatives.few_peaks import merged, stationary
from jaxlinf.derivatives.on_interval import moving_as, optimum_change
from jaxlinf.designs.design import NO_ROW
from jaxlinf.families.curve import Curve, error_of
from jaxlinf.families.linear import Found
from jaxlinf.families.spaces import Chebyshev
from jaxlinf.families.zero_model import Zeros
from jaxlinf.numerics.arithmetic import finite_part, matmul
from jaxlinf.problem.constraints import Constraints
from jaxlinf.results.solution import Solution
from jaxlinf.results.status import Status


def with_derivatives(
    found: Found, curve: Curve, intervals: Array, constraints: Constraints | None
) -> Solution:
    """The same values, differentiable in the arguments and in what the functions close over."""
    solution, space = found.solution, curve.space
    assert solution.points is not None
    constraints = jax.tree.map(jnp.asarray, constraints)
    curve = curve.through(found.zeros and moving_zeros(found.zeros, curve))

    def conditions(x: Array) -> Array:
        parts = [x[:0]]
        if curve.limits is not None and found.conditions is not None:
            parts.append(jnp.where(found.conditions, matmul(curve.limits.conditions()[0], x), 0))
        if constraints is not None:
            sides, nu = constraints.sides(space.rows_at), constraints.gathered(solution.multipliers)
            nu = jnp.where(sides.lower == sides.upper, 1, nu)
            parts.append(jnp.where(nu != 0, matmul(sides.matrix, x) - sides.side(nu), 0))
        return jnp.where(solution.success, jnp.concatenate(parts), 0)

    def error(x: Array, t: Array) -> Array:
        return error_of(x, curve.sample(t))

    x, t, held = finite_part(found.x), solution.points[solution.support], [conditions]
    filled = solution.success & (solution.support != NO_ROW)
    if constraints is not None or not isinstance(space, Chebyshev):
        before = filled.sum()
        t, filled = merged(error, x, t, solution.dual[solution.support], filled, intervals)
        slopes = stationary(error, x, t, filled, intervals, conditions)
        held.append(lambda x: jnp.where(filled.sum() < before, slopes(x), 0))
    exact = solution.status == Status.BELOW_ROUNDING
    d_x, d_beta = optimum_change(
        error, x, t, filled, intervals, exact, lambda x: jnp.concatenate([f(x) for f in held])
    )
    values = solution.x, solution.beta, solution.lower_bound
    x, beta, bound = moving_as(values, (space.coefficients(d_x), d_beta, d_beta))
    polynomial = space.returned.polynomial(x)
    return dataclasses.replace(solution, x=x, beta=beta, lower_bound=bound, polynomial=polynomial)


def moving_zeros(zeros: Zeros, curve: Curve) -> Zeros:
    """The same zeros, which move as f does."""
    shift = zeros.shift(jnp.asarray(curve.target.f(zeros.nodes().ravel())))
    return zeros._replace(t=zeros.t + (shift - lax.stop_gradient(shift)))
