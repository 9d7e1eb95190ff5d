"""Feed a batch from the host to the device a block at a time, from several threads.

One call of a compiled loop keeps to one CPU core, so the threads are what uses the others. On an
accelerator they let one block's transfer overlap with another's work.
"""

import contextlib
import functools
import math
import os
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np

from jaxlinf.arithmetic import enable_x64
from jaxlinf.batch.chunks import solve_in_chunks, with_shared_frame
from jaxlinf.batch.members import map_arrays, member_count, own_parts
from jaxlinf.batch.progress import Progress
from jaxlinf.problem.model import Data
from jaxlinf.problem.options import Options
from jaxlinf.solution import Solution
from jaxlinf.tuning import default_device, platform, tuning

# XLA's CPU backend takes over a NumPy array without a copy if it starts on such a boundary.
ALIGNMENT = 64

# Results that would take more of an accelerator's memory stay on the host.
LARGEST_SHARE_OF_DEVICE = 0.25


def stream(
    data: Data, options: Options, dtype: np.dtype, chunk_size: int, progress: Progress | None
) -> Solution:
    """Solve a batch of concrete arrays. Blocks have one shape, so one program serves any batch."""
    total, threads = member_count(data), _thread_count()
    data, options = map_arrays((data, options), np.asarray)
    own_arrays = jax.tree.leaves(own_parts(data))
    member_bytes = dtype.itemsize * sum(math.prod(own.shape[1:]) for own in own_arrays)
    room = chunk_size * max(1, tuning().stream_bytes // (chunk_size * member_bytes))
    span = min(room, chunk_size * math.ceil(total / (chunk_size * threads)))

    def solve(first: int, count: int) -> Solution:
        take = functools.partial(_block, first=first, count=count, room=room, step=chunk_size)
        block = map_arrays(data, functools.partial(take, dtype=dtype)), map_arrays(options, take)
        return solve_in_chunks(*block, count, chunk_size, None)

    def solve_and_store(first: int) -> None:
        count = min(span, total - first)
        for whole, part in zip(*map(jax.tree.leaves, (results, solve(first, count))), strict=True):
            whole[first : first + count] = np.asarray(part)[:count]
        if progress is not None:
            progress.advance(count)

    with _pool(threads) as in_threads:
        # Even this runs in a thread, where a trace that is open round the call cannot catch it.
        [data] = in_threads(lambda _: _on_device(data, options), [None])
        # A call for no members compiles the program, once and not in each thread.
        [template] = in_threads(lambda _: solve(0, 0), [None])
        results = jax.tree.map(lambda leaf: _empty((total, *leaf.shape[1:]), leaf.dtype), template)
        in_threads(solve_and_store, range(0, total, span))
    size = sum(leaf.nbytes for leaf in jax.tree.leaves(results))
    return jax.device_put(results) if size <= LARGEST_SHARE_OF_DEVICE * _device_bytes() else results


def _on_device(data: Data, options: Options) -> Data:
    return with_shared_frame(map_arrays(data, lambda own: own, shared=jax.device_put), options)


def _block(
    own: np.ndarray, first: int, count: int, room: int, step: int, dtype: np.dtype | None = None
) -> np.ndarray:
    """`count` members in an array for `room`. The last repeats to fill its chunk."""
    block = _empty((room, *own.shape[1:]), own.dtype if dtype is None else dtype)
    block[:count] = own[first : first + count]
    block[count : step * math.ceil(count / step)] = block[count - 1]
    return block


def _empty(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    size = math.prod(shape) * dtype.itemsize
    memory = np.empty(size + ALIGNMENT, np.uint8)
    start = -memory.ctypes.data % ALIGNMENT
    return memory[start : start + size].view(dtype).reshape(shape)


def _thread_count() -> int:
    if platform() != "cpu":
        return 2
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@contextlib.contextmanager
def _pool(threads: int) -> Iterator[Callable[..., list]]:
    """A `map` on threads that have the caller's precision and device, which are thread-local."""
    x64 = jax.dtypes.canonicalize_dtype(np.float64) == np.float64
    device = default_device()

    def as_caller(function: Callable, item: object) -> object:
        with enable_x64(x64), jax.default_device(device):
            return function(item)

    pool = ThreadPoolExecutor(threads, thread_name_prefix="jaxlinf")
    try:
        yield lambda function, items: list(pool.map(functools.partial(as_caller, function), items))
    finally:
        pool.shutdown(cancel_futures=True)


def _device_bytes() -> float:
    memory = jax.local_devices(backend=platform())[0].memory_stats() or {}
    return memory.get("bytes_limit", math.inf)
