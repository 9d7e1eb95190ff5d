"""Work on all of a design's rows a block at a time, so that a matrix-free design stays so."""

from collections.abc import Callable

import jax
from jax import Array

from jaxlinf.designs.design import Design
from jaxlinf.numerics import lapack
from jaxlinf.numerics.arithmetic import accurate_sum
from jaxlinf.numerics.arrays import namespace, take_rows
from jaxlinf.numerics.control import scan
from jaxlinf.numerics.tuning import tuning


def reduce_blocks(
    design: Design, on_block: Callable[..., Array], merge: Callable[[Array], Array], *vectors: Array
) -> Array:
    """Merge `on_block(rows, *their entries of the vectors)` over blocks of m rows or more.

    Rows past the end are zero. `merge` makes one result of a stack of them. Each shard merges its
    own blocks first, so that devices exchange one result each.
    """

    def on_shard(design: Design, *vectors: Array) -> Array:
        (n, m), xp = design.shape, namespace(jax.tree.leaves(design)[0])
        height = max(m, min(n, max(tuning().block_rows, 16 * m)))
        if height == n:
            return on_block(design.stored(), *vectors)

        def at(_: None, first: Array | int) -> tuple[None, Array]:
            index = first + xp.arange(height, dtype=xp.int32)
            rows = xp.where((index < n)[:, None], design.rows(index), 0)
            return None, on_block(rows, *(take_rows(vector, index) for vector in vectors))

        if height > n:
            return at(None, 0)[1]
        return merge(scan(at, None, xp.arange(0, n, height, dtype=xp.int32))[1])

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
