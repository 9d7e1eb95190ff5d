"""The loop over a batch on one device. A slow member holds up only its own chunk."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxlinf.execution.lanes import FEWEST_LANES, solve_in_lanes
from jaxlinf.execution.members import (
    for_all_members,
    for_one_member,
    map_arrays,
    member_count,
    own_parts,
)
from jaxlinf.execution.progress import Progress
from jaxlinf.numerics.arrays import take_rows
from jaxlinf.numerics.control import compiled_for, repeat, update_if
from jaxlinf.problem.frame import Frame, orthogonal_frame
from jaxlinf.problem.model import Data, Model
from jaxlinf.results.solution import Solution
from jaxlinf.results.status import Status
from jaxlinf.routes.options import Options
from jaxlinf.routes.pipeline import solve_data

# A chunk of the general route is this many times smaller than one of lanes.
LANES_FOR_A_RETRY = 4


def shared_frame(data: Data, options: Options) -> Frame | None:
    """Factor A once, if all members have the same weighted A and are sure to need that."""
    seldom_needed = options.is_auto and data.constraints is None
    if seldom_needed or own_parts((data.model, data.weights)):
        return None
    return _frame(data.model, data.weights)


class Chunks(NamedTuple):
    size: int
    in_lanes: bool

    def at_most(self, members: int) -> "Chunks":
        size = min(self.size, members)
        return Chunks(size, self.in_lanes and size >= FEWEST_LANES)

    def for_retries(self) -> "Chunks":
        return Chunks(max(self.size // LANES_FOR_A_RETRY, FEWEST_LANES), in_lanes=False)


def solve_in_chunks(
    data: Data,
    options: Options,
    frame: Frame | None,
    count: Array | int,
    chunks: Chunks,
    progress: Progress | None,
) -> Solution:
    """Solve the first `count` members, and the rest of their chunks. The others are left as 0.

    In lanes, a member whose status is not `SOLVED` must be fitted again.
    """
    room, chunk_size = member_count(data), chunks.size
    solve = solve_in_lanes if chunks.in_lanes else functools.partial(solve_chunk, frame=frame)

    def chunk_at(first: Array | int) -> tuple[Data, Options]:
        # The last chunk slides back to fit, and overwrites equal results.
        return map_arrays((data, options), lambda a: lax.dynamic_slice_in_dim(a, first, chunk_size))

    def fill(number: Array, solutions: Solution) -> Solution:
        first = number * chunk_size
        chunk = solve(*chunk_at(first))
        if progress is not None:
            jax.debug.callback(progress.advance, jnp.minimum(chunk_size, count - first))
        put = functools.partial(lax.dynamic_update_slice_in_dim, start_index=first, axis=0)
        return jax.tree.map(put, solutions, chunk)

    shapes = jax.eval_shape(solve, *chunk_at(0))
    blank = jax.tree.map(lambda leaf: jnp.zeros((room, *leaf.shape[1:]), leaf.dtype), shapes)
    return compiled_for(-(-count // chunk_size), fill, blank)


def retry_in_chunks(data: Data, options: Options, solutions: Solution, size: int) -> Solution:
    """Fit again the members that the lanes have left."""

    def refit(solutions: Solution, left: Array) -> Solution:
        count, places = left.sum(dtype=jnp.uint32), jnp.arange(len(left), dtype=jnp.uint32)
        members = lax.sort(jnp.where(left, places, len(left)))

        def fill(number: Array, solutions: Solution) -> Solution:
            # The padding repeats a member that is left, and overwrites equal results.
            index = members[
                jnp.minimum(number * size + jnp.arange(size, dtype=jnp.uint32), count - 1)
            ]
            own = map_arrays((data, options), lambda own: take_rows(own, index))
            chunk = for_all_members(_solve_factored, *own)
            return jax.tree.map(lambda whole, part: whole.at[index].set(part), solutions, chunk)

        return repeat((count + size - 1) // size, fill, solutions, like=left)

    left = solutions.status != int(Status.SOLVED)
    return update_if(left.any(), refit, solutions, left)


def map_in_chunks(function: Callable[..., Any], arguments: Any, chunk_size: int) -> Any:
    """A differentiable map. Reverse mode does each chunk's work again, and so need not keep it."""
    one_member = jax.checkpoint(for_one_member(function, arguments), prevent_cse=False)
    parts = own_parts(arguments)
    shapes, structure = jax.tree.flatten(jax.eval_shape(jax.vmap(one_member), parts))

    def nonempty(parts: list[Any]) -> list[Array]:
        # `lax.map` cannot join chunks of empty arrays, such as the multipliers of an absent block.
        return [leaf for leaf in jax.tree.leaves(one_member(parts)) if leaf.size]

    results = iter(lax.map(nonempty, parts, batch_size=chunk_size))
    leaves = [next(results) if all(s.shape[1:]) else jnp.zeros(s.shape, s.dtype) for s in shapes]
    return jax.tree.unflatten(structure, leaves)


@jax.jit
def solve_chunk(data: Data, options: Options, frame: Frame | None = None) -> Solution:
    # Under `jax.disable_jit` NumPy's arrays arrive as they are, perhaps beside JAX's.
    return for_all_members(solve_data, *jax.tree.map(jnp.asarray, (data, options)), frame)


def _solve_factored(data: Data, options: Options) -> Solution:
    """The lanes have made the attempt that does without a factorisation."""
    return solve_data(data, options, _frame(data.model, data.weights))


@jax.jit
def _frame(model: Model, weights: Array | None) -> Frame:
    return orthogonal_frame(model.design(weights))
