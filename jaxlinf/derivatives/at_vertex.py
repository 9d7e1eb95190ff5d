"""Derivatives of the exact fit.

On the support S with signs s, M = [A_S s] has M·(x, β) = b_S and λᵀM = (0, 1). With g = db − dA·x,

    dβ = λᵀg,        (dx, dβ) = M⁻¹g_S,        dλᵀ = −λᵀ·dM·M⁻¹.

The first holds as a subgradient at any optimum. Where M is not square or not of full rank, a
generalised inverse keeps the other two finite.
"""

import jax
import jax.numpy as jnp
from jax import Array

from jaxlinf.derivatives.moving_fit import MovingFit, Tangents
from jaxlinf.designs.design import NO_ROW
from jaxlinf.numerics import lapack
from jaxlinf.numerics.arithmetic import epsilon, finite_part, matmul, ratio
from jaxlinf.numerics.arrays import take_rows
from jaxlinf.problem.model import Data
from jaxlinf.problem.sweep import sweep
from jaxlinf.results.status import Status
from jaxlinf.routes.options import MOST_ITERATIONS
from jaxlinf.vertex.working_set import find_vertex

# In units of ε times the largest singular value of the support's rows, once they are scaled.
SMALLEST_SINGULAR_VALUE = 8


def vertex_tangents(fit: MovingFit, at_vertex: bool) -> Tangents:
    """`at_vertex` says whether the method has gone on to the vertex."""
    support, frozen_inverse = _basis(fit, at_vertex)

    def support_rows(data: Data) -> Array:
        return data.problem().design.rows(support)

    inverse = following(frozen_inverse, support_rows(fit.data))
    g, d_rows = fit.residual_change(), fit.along(support_rows)
    d_dual = -matmul(matmul(inverse[-1], d_rows), inverse[:-1])
    return Tangents(
        matmul(inverse[:-1], take_rows(g, support)),
        (fit.dual * g).sum(),
        jnp.zeros_like(g).at[support].add(d_dual),
    )


def _basis(fit: MovingFit, at_vertex: bool) -> tuple[Array, Array]:
    """The support and M⁻¹, whose column is zero for each `NO_ROW`, as constants."""
    problem, solution = fit.frozen_data.problem(), fit.frozen
    # The frame keeps dx out of A's null space, as it does x, and has no ill-conditioning of A's.
    doubtful = (solution.rank < len(solution.x)) | (solution.status != Status.SOLVED)
    frame = fit.frame_if(framed := doubtful | (not at_vertex))
    if at_vertex:
        support, x = solution.support, solution.x
        dual = take_rows(solution.dual, support)
    else:
        # On a fine grid the largest multipliers crowd round one extremum, and are no basis.
        start = sweep(problem, solution.x)
        limit = jnp.where(fit.success, MOST_ITERATIONS, 0)
        vertex = find_vertex(problem, frame, start.rows, solution.support, limit)
        support, x, dual = vertex.support, vertex.point.x, vertex.dual

    filled = fit.success & (support != NO_ROW)
    rows, b = problem.rows(support)
    rows, dual = jnp.where(filled[:, None], rows, 0), jnp.where(filled, dual, 0)
    # A row of a degenerate vertex has no multiplier, and takes the sign of its residual.
    signs = jnp.sign(dual + epsilon(b) ** 0.5 * ratio(b - matmul(rows, x), solution.beta))
    transform = jnp.where(framed, frame.transform, jnp.diag(ratio(1, jnp.abs(rows).max(0))))
    left = matmul(transform, left_inverse(matmul(rows, transform)))
    inverse = jnp.vstack([left - jnp.outer(matmul(left, jnp.where(filled, signs, 0)), dual), dual])
    return support, jnp.where(filled, finite_part(inverse), 0)


def left_inverse(rows: Array) -> Array:
    """A pseudo-inverse that rows of very different weights do not upset."""
    row_scale = ratio(1, jnp.abs(rows).max(1))
    left, singular, right = lapack.svd(row_scale[:, None] * rows)
    kept = singular > SMALLEST_SINGULAR_VALUE * epsilon(rows) * singular[0]
    return matmul(ratio(right.T, jnp.where(kept, singular, 0)), left.T) * row_scale


@jax.custom_jvp
def following(inverse: Array, rows: Array) -> Array:
    """M⁻¹ as a function of M's first columns, for derivatives of higher order."""
    return inverse


@following.defjvp
def _inverse_tangent(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    inverse = following(*primals)
    return inverse, -matmul(matmul(inverse, tangents[1]), inverse[: primals[1].shape[1]])
