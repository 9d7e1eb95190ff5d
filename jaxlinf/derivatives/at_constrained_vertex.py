"""Derivatives of a fit with constraints.

Its basis is a square system M·(x, β) = rhs, whose multipliers are the last row of M⁻¹.
"""

import jax.numpy as jnp
from jax import Array, lax

from jaxlinf.arithmetic import finite_part, matmul
from jaxlinf.constraints.multipliers import Multipliers
from jaxlinf.constraints.region import region_of
from jaxlinf.constraints.slots import Slots, empty_slots, equations, invert
from jaxlinf.control import select
from jaxlinf.derivatives.at_vertex import following_rows
from jaxlinf.derivatives.moving_fit import MovingFit
from jaxlinf.problem.model import Data


def constrained_tangents(fit: MovingFit) -> tuple[Array, Array, Array, Multipliers]:
    """dx, dβ, dλ and dν."""
    constraints, basis = fit.data.constraints, fit.frozen._basis
    assert constraints is not None
    assert basis is not None
    slots = select(fit.success, Slots(*basis), empty_slots(len(fit.x)))

    def system(data: Data) -> tuple[Array, Array]:
        return equations(slots, data.problem(), data.sides())

    matrix, _ = system(fit.data)
    frozen, sides = lax.stop_gradient((matrix, fit.data.sides()))
    column_size = jnp.where(slots.is_data[:, None], jnp.abs(frozen[:, :-1]), 0).max(0)
    region = region_of(sides, None, column_size, fit.frozen.beta)
    inverse = following_rows(finite_part(invert(frozen, region)), matrix[:, :-1])

    d_matrix, d_rhs = fit.along(system)
    d_rows = d_matrix[:, :-1]
    d_point = matmul(inverse, d_rhs - matmul(d_rows, fit.x))
    counts = len(fit.dual), len(sides.lower)
    d_dual, d_nu = slots.scatter(-matmul(matmul(inverse[-1], d_rows), inverse[:-1]), *counts)
    at_lower = slots.scatter(jnp.ones_like(d_point), *counts)[1] > 0
    return d_point[:-1], d_point[-1], d_dual, constraints.multipliers(d_nu, at_lower)
