"""The yardstick: `tableau.c`, compiled for this machine."""

import ctypes
import functools
import subprocess
import tempfile
from collections.abc import Callable
from pathlib import Path

import numpy as np


@functools.cache
def _library() -> ctypes.CDLL:
    source = Path(__file__).with_name("tableau.c")
    with tempfile.TemporaryDirectory() as folder:
        binary = Path(folder) / "tableau.so"
        command = ["cc", "-O3", "-march=native", "-shared", "-fPIC", source, "-o", binary, "-lm"]
        subprocess.run(command, check=True)
        return ctypes.CDLL(str(binary))


def compiled_simplex(A: np.ndarray, b: np.ndarray) -> Callable[[], np.ndarray]:
    """A call that returns β for b, or for each row of b, with its memory set aside beforehand."""
    n, m = A.shape[-2:]
    count = b.size // n
    beta, pivots, work = np.empty(count), np.empty(count, np.intc), np.ones((n + 1) * (m + 2))
    arrays = [np.ascontiguousarray(A), np.ascontiguousarray(b), work, beta, pivots]
    arguments = [
        *map(ctypes.c_long, (count, n, m, n * m * (A.ndim == 3))),
        *(array.ctypes for array in arrays),
    ]

    def solve() -> np.ndarray:
        _library().solve_many(*arguments)
        return beta

    return solve
