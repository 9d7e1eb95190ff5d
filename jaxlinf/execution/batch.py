"""How a batch runs: streamed from the host, as one loop on a device, or across a mesh."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh

from jaxlinf.execution.chunks import (
    Chunks,
    map_in_chunks,
    retry_in_chunks,
    shared_frame,
    solve_chunk,
    solve_in_chunks,
)
from jaxlinf.execution.host import solve_members, suits_host
from jaxlinf.execution.lanes import FEWEST_LANES
from jaxlinf.execution.members import map_arrays, member_count, own_parts
from jaxlinf.execution.mesh import Split
from jaxlinf.execution.progress import Progress
from jaxlinf.execution.streaming import stream
from jaxlinf.numerics.arrays import is_traced
from jaxlinf.numerics.placement import home_of
from jaxlinf.numerics.tuning import CPU, platform, tuning
from jaxlinf.problem.model import Data
from jaxlinf.results.solution import Solution
from jaxlinf.routes.options import Options


@dataclasses.dataclass(frozen=True)
class Batch:
    """What is static about a batch. Its members' own arrays may not have the dtype yet."""

    total: int
    dtype: np.dtype
    chunks: Chunks
    mesh: Mesh | None
    progress: bool

    def solve(self, data: Data, options: Options) -> Solution:
        if self.total == 0:
            return _no_members(self.cast(data), options)
        if is_traced((data, options)) or (self.mesh is None and _is_on_accelerator(data)):
            return _solve_whole(self, self.cast(data), options)
        if self.mesh is not None:
            split = Split(self.mesh, self.total)
            data = map_arrays(data, lambda own: split.from_host(own, self.dtype), split.shared)
            options = map_arrays(options, split.from_host, split.shared)
            return _solve_whole(self, self.cast(data), options)
        leaves, progress = jax.tree.leaves((data, options)), Progress(self.total, self.progress)
        # Padding a small batch to a power of two lets many sizes share a program.
        least = CPU.most_lanes if self.chunks.in_lanes else 1
        chunks = self.chunks.at_most(max(least, 2 ** math.ceil(math.log2(self.total))))
        try:
            if suits_host(leaves, options, self.total, jax.tree.leaves(data.b)[0].shape[-1]):
                members = solve_members(data, options, self.dtype, range(self.total), progress)
                return jax.device_put(members, home_of(leaves))
            return stream(data, options, self.dtype, chunks, progress, home_of(leaves))
        finally:
            progress.abandon()

    def map(self, function: Callable[..., Any], arguments: Any) -> Any:
        """`function(*arguments)` for each member, under `jit`."""

        def on_one_device(*arguments: Any) -> Any:
            chunk_size = min(self.chunks.size, member_count(arguments))
            return map_in_chunks(function, arguments, max(chunk_size, 1))

        if self.mesh is None or self.total == 0:
            return on_one_device(*arguments)
        return Split(self.mesh, self.total).map(on_one_device, arguments)

    def cast(self, data: Data) -> Data:
        return map_arrays(data, lambda a: a if a.dtype == self.dtype else a.astype(self.dtype))


def default_chunk_size(n: int, m: int, in_lanes: bool = False) -> int:
    """The power of two that suits the platform."""
    most = tuning().most_lanes if in_lanes else tuning().most_chunk_members
    members = min(tuning().chunk_entries // (n * m), most)
    members = max(members, FEWEST_LANES) if in_lanes else members
    return 2 ** (max(members, 1).bit_length() - 1)


@functools.partial(jax.jit, static_argnums=0)
def _solve_whole(batch: Batch, data: Data, options: Options) -> Solution:
    devices = 1 if batch.mesh is None else len(batch.mesh.local_devices)

    def on_one_device(data: Data, options: Options) -> Solution:
        count = member_count(data)
        progress = Progress(devices * count) if batch.progress else None
        chunks, frame = batch.chunks.at_most(count), shared_frame(data, options)
        solutions = solve_in_chunks(data, options, frame, count, chunks, progress)
        if not chunks.in_lanes:
            return solutions
        return retry_in_chunks(data, options, solutions, chunks.for_retries().size)

    if batch.mesh is None:
        return on_one_device(data, options)
    split = Split(batch.mesh, batch.total)
    solution = split.map(on_one_device, (data, options))
    # So that `check` and `message` work in every process.
    return dataclasses.replace(solution, status=split.replicated(solution.status))


def _no_members(data: Data, options: Options) -> Solution:
    shapes = jax.eval_shape(solve_chunk, data, options)
    return jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)


def _is_on_accelerator(data: Data) -> bool:
    arrays = jax.tree.leaves(own_parts(data))
    return platform() != "cpu" and all(isinstance(own, jax.Array) for own in arrays)
