"""One pass over all rows: the largest residual of an x, and the worst rows of each block."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxlinf.packed import block_extremes, rough_block_extremes
from jaxlinf.problem.problem import Problem

# The position in a block takes the place of low mantissa bits, of which float32 has 23.
LONGEST_BLOCK = 2**14

# With shorter blocks the two rows from each save too little, and all rows are the working set.
SHORTEST_BLOCK = 5

# For rows on several devices: the blocks for each slot of the basis, and the length past which a
# position would leave a float32 too few bits to rank the rows.
SHARDED_BLOCKS = 12
LONGEST_SHARDED = 2**20


class Sweep(NamedTuple):
    """An x, the largest residual that it attains, and rows where it does worst."""

    x: Array
    beta: Array
    rows: Array


def sweep(problem: Problem, x: Array, level: Array | float = 0.0) -> Sweep:
    """Measure x on every row. Rows are ranked most finely where |residual| is near `level`."""
    # Or XLA would move whatever does not depend on x out of the loop, and store it for all rows.
    problem, x = lax.optimization_barrier((Problem(problem.design, problem.b), x))
    residual, length = problem.residual(x), _block_length(*problem.design.shape)
    if problem.design.shards > 1:
        return Sweep(x, *_extremes_by_shard(problem, residual, level))
    if length < SHORTEST_BLOCK:
        return Sweep(x, jnp.abs(residual).max(), jnp.arange(len(residual), dtype=jnp.int32))
    found = [block_extremes(blocks, level) for blocks in _split(residual, length)]
    beta = jnp.concatenate([magnitude for magnitude, _ in found]).max()
    return Sweep(x, beta, _rows([places for _, places in found], length))


def first_rows(problem: Problem) -> Sweep:
    """x = 0, and a hint's rows or else the extremes of b. Its β is not measured."""
    n, m = problem.design.shape
    length, dtype = _block_length(n, m), problem.b.dtype
    if problem.hint is not None:
        rows = problem.hint.worst_rows
    elif problem.design.shards > 1:
        _, rows = _extremes_by_shard(problem, problem.b, 0.0)
    elif length < SHORTEST_BLOCK:
        rows = jnp.arange(n, dtype=jnp.int32)
    else:
        rows = _rows([rough_block_extremes(blocks) for blocks in _split(problem.b, length)], length)
    return Sweep(jnp.zeros(m, dtype), jnp.full((), jnp.inf, dtype), rows)


def _extremes_by_shard(
    problem: Problem, values: Array, level: Array | float
) -> tuple[Array, Array]:
    """The largest magnitude and the worst rows, from blocks that keep within their shards.

    Their number does not depend on n, since these rows are what the devices exchange.
    """
    (n, m), shards = problem.design.shape, problem.design.shards
    height = n // shards
    blocks = max(math.ceil(SHARDED_BLOCKS * (m + 1) / shards), math.ceil(height / LONGEST_SHARDED))
    length = math.ceil(height / blocks)
    padded = jnp.pad(values.reshape(shards, height), ((0, 0), (0, blocks * length - height)))
    magnitude, places = block_extremes(padded.reshape(shards, blocks, length), level)
    within = length * jnp.arange(blocks, dtype=jnp.int32) + jnp.stack(places)
    starts = height * jnp.arange(shards, dtype=jnp.int32)[:, None]
    return magnitude.max(), (starts + jnp.minimum(within, height - 1)).swapaxes(0, 1).ravel()


def _block_length(n: int, m: int) -> int:
    """More blocks make each exchange step dearer and the sweeps fewer. This balance is measured."""
    blocks = 0.7 * (m + 1) * n**0.25
    return min(int(n / blocks), LONGEST_BLOCK)


def _split(values: Array, length: int) -> list[Array]:
    """The whole blocks, one to a row, and then the shorter last one if there is any.

    Blocks are contiguous so that, on sorted smooth data, every local extremum is found.
    """
    whole = len(values) - len(values) % length
    parts = [values[:whole].reshape(-1, length), values[whole:][None]]
    return [part for part in parts if part.size]


def _rows(places: list[tuple[Array, Array]], length: int) -> Array:
    """The rows at the places of each block's maximum and minimum."""
    above, below = map(jnp.concatenate, zip(*places, strict=True))
    starts = length * jnp.arange(len(above), dtype=jnp.int32)
    return jnp.concatenate([starts + above, starts + below])
