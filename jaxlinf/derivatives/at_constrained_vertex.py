"""Derivatives of an exact fit with constraints.

Its basis is a square system M·(x, β, 1) = (0, …, 0, 1), whose multipliers are β's row of M⁻¹. So
all of them move as that inverse does.
"""

import jax.numpy as jnp
from jax import Array, lax

from jaxlinf.derivatives.at_vertex import following
from jaxlinf.derivatives.moving_fit import MovingFit, Tangents
from jaxlinf.numerics import lapack
from jaxlinf.numerics.arithmetic import finite_part, matmul
from jaxlinf.numerics.arrays import scattered
from jaxlinf.problem.model import Data
from jaxlinf.vertex.basis import FIRST_CONSTRAINT, FLOOR, OPEN, equations, square


def constrained_tangents(fit: MovingFit) -> Tangents:
    assert fit.frozen._basis is not None
    rows, signs = jnp.where(fit.success, fit.frozen._basis, OPEN)
    signs = jnp.where(rows == OPEN, 0, signs).astype(fit.x.dtype)

    def matrix_of(data: Data) -> Array:
        return square(equations(data.problem(), data.sides(), rows, signs), signs)

    matrix, d_matrix = matrix_of(fit.data)[:, :-1], fit.along(matrix_of)
    # Scaled, so that the pivots do not depend on anyone's units.
    frozen = lax.stop_gradient(matrix)
    unit = jnp.where((rows >= 0)[:, None], jnp.abs(frozen), 0).max(0)
    size = (jnp.abs(frozen) / (unit := unit + (unit == 0))).max(1)
    inverse = following(finite_part(lapack.inverse(frozen / size[:, None]) / size), matrix)

    d_point = -matmul(inverse, matmul(d_matrix[:, :-2], fit.x) + d_matrix[:, -1])
    d_multipliers = -signs * matmul(matmul(inverse[-1], d_matrix[:, :-1]), inverse)

    def of_constraints(values: Array) -> Array:
        place = jnp.maximum(FIRST_CONSTRAINT - rows, 0)
        return scattered(jnp.where(rows < FLOOR, values, 0), place, len(fit.data.sides().lower))

    d_dual = scattered(jnp.where(rows >= 0, d_multipliers, 0), jnp.maximum(rows, 0), len(fit.dual))
    d_nu, at_lower = of_constraints(d_multipliers), of_constraints(signs) > 0
    return Tangents(d_point[:-1], d_point[-1], d_dual, d_nu, at_lower)
