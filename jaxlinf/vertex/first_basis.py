"""The basis that exchange steps start from, and the coordinates that they work in.

Gaussian elimination on the working set picks m rows and turns them into unit vectors. That removes
the units and most of the correlation of the columns, at no cost in passes over A. One more row and
a choice of signs then make the basis dual feasible, as in Barrodale and Phillips's second stage.
"""

import jax.numpy as jnp
from jax import Array, lax

from jaxlinf.arithmetic import matmul
from jaxlinf.designs.design import NO_ROW
from jaxlinf.packed import quick_argmax
from jaxlinf.vertex.basis import Basis, expand, pivot


def first_basis(
    index: Array, columns: Array, residual: Array, preference: Array, noise: Array
) -> tuple[Basis, Array]:
    """A basis from a working set, and the m × m transform to the coordinates that it refers to.

    Args:
        index: The working set's rows of A, (k,).
        columns: Those rows transposed, (m, k).
        residual: Their residuals.
        preference: Factors that favour some rows over others as pivots.
        noise: For each column, the size under which an entry counts as zero.
    """
    m, k = columns.shape
    dtype = columns.dtype

    def eliminate(j: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        table, chosen = carry
        line = table[j]
        size = jnp.abs(line[:k])
        score = jnp.where(size > matmul(jnp.abs(line[k:]), noise), size * preference, 0)
        place = quick_argmax(score)
        usable = score[place] > 0
        line = line / jnp.where(usable, line[place], 1)
        factors = jnp.where(usable, table[:, place], 0)
        is_pivot = jnp.arange(m) == j
        table = jnp.where(is_pivot[:, None], line, table - jnp.outer(factors, line))
        return table, jnp.where(is_pivot & usable, place, chosen)

    # The identity beside the columns records the column operations.
    table = jnp.concatenate([columns, jnp.eye(m, dtype=dtype)], axis=1)
    table, chosen = lax.fori_loop(0, m, eliminate, (table, jnp.full(m, NO_ROW, jnp.int32)))
    columns, transform = table[:, :k], table[:, k:].T

    filled = chosen != NO_ROW
    interpolant = jnp.where(filled, residual[chosen], 0)
    error = residual - matmul(interpolant, columns)
    place = quick_argmax(jnp.abs(error) * preference)
    row, sign = columns[:, place], jnp.where(error[place] < 0, -1, 1).astype(dtype)
    signs = jnp.where(filled, jnp.where(sign * row > 0, -1, 1), 0).astype(dtype)

    # Before that row takes the last slot, the slot says h = 0.
    beside = jnp.stack([-signs, interpolant], axis=1)
    top = jnp.concatenate([jnp.diag(jnp.where(filled, signs, 1)), beside], axis=1)
    table = jnp.concatenate([top, jnp.eye(1, m + 2, m, dtype)])
    basis = Basis(
        rows=jnp.append(jnp.where(filled, index[chosen], NO_ROW), index[place]),
        signs=jnp.append(signs, sign),
        table=pivot(table, m, expand(table, row, residual[place], sign)),
    )
    return basis, transform
