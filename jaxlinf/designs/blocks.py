"""Work on all of a design's rows a block at a time, so that a matrix-free design stays so."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxlinf.arithmetic import accurate_sum
from jaxlinf.designs.design import Design, take_rows

Result = TypeVar("Result")

# Few enough rows for the cache.
BLOCK_ROWS = 2048


def map_blocks(design: Design, function: Callable[[Array, Array], Result]) -> Result:
    """Stack `function(rows, index)` over blocks of m rows or more. Rows past the end are zero."""
    n, m = design.shape
    height = max(m, min(n, max(BLOCK_ROWS, 16 * m)))

    def on_block(first: Array) -> Result:
        index = first + jnp.arange(height, dtype=jnp.int32)
        return function(jnp.where((index < n)[:, None], design.rows(index), 0), index)

    if height >= n:
        return jax.tree.map(lambda leaf: leaf[None], on_block(jnp.int32(0)))
    return lax.map(on_block, jnp.arange(0, n, height, dtype=jnp.int32))


def merge_triangles(triangles: Array) -> Array:
    """R of a matrix's QR factorisation, from the stacked R of its blocks."""
    count, m, _ = triangles.shape
    return triangles[0] if count == 1 else jnp.linalg.qr(triangles.reshape(-1, m), mode="r")


def accurate_rmatvec(design: Design, y: Array) -> Array:
    """Aᵀy with an error that does not grow with the number of rows."""
    return accurate_sum(
        map_blocks(design, lambda rows, index: accurate_sum(take_rows(y, index)[:, None] * rows))
    )
