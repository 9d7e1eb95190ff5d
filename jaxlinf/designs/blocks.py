"""Work on all of a design's rows a block at a time, so that a matrix-free design stays so."""

from collections.abc import Callable
from typing import TypeVar

import jax.numpy as jnp
from jax import Array, lax

from jaxlinf import lapack
from jaxlinf.arithmetic import accurate_sum
from jaxlinf.designs.design import Design, take_rows
from jaxlinf.tuning import tuning

Result = TypeVar("Result")


def reduce_blocks(
    design: Design,
    on_block: Callable[..., Result],
    merge: Callable[[Result], Result],
    *vectors: Array,
) -> Result:
    """Merge `on_block(rows, *their entries of the vectors)` over blocks of m rows or more.

    Rows past the end are zero. `merge` makes one result of a stack of them. Each shard merges its
    own blocks first, so that devices exchange one result each.
    """

    def on_shard(design: Design, *vectors: Array) -> Result:
        n, m = design.shape
        height = max(m, min(n, max(tuning().block_rows, 16 * m)))

        def at(first: Array) -> Result:
            index = first + jnp.arange(height, dtype=jnp.int32)
            rows = jnp.where((index < n)[:, None], design.rows(index), 0)
            return on_block(rows, *(take_rows(vector, index) for vector in vectors))

        if height >= n:
            return at(jnp.int32(0))
        return merge(lax.map(at, jnp.arange(0, n, height, dtype=jnp.int32)))

    if design.shards == 1:
        return on_shard(design, *vectors)
    return merge(design.map_shards(on_shard, *vectors))


def triangle_of(design: Design, prepare: Callable[..., Array], *vectors: Array) -> Array:
    """R of the QR factorisation of the matrix whose blocks are `prepare(rows, *entries)`."""
    # A loop over the shards would gather them.
    triangle = lapack.triangle if design.shards == 1 else lapack.plain_triangle
    return reduce_blocks(
        design,
        lambda *block: triangle(prepare(*block)),
        lambda triangles: triangle(triangles.reshape(-1, triangles.shape[-1])),
        *vectors,
    )


def accurate_rmatvec(design: Design, y: Array) -> Array:
    """Aᵀy with an error that does not grow with the number of rows."""
    return reduce_blocks(design, lambda rows, y: accurate_sum(y[:, None] * rows), accurate_sum, y)
