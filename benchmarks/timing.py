"""Time calls against each other on a noisy machine."""

import argparse
import os
import platform
import time
from collections.abc import Callable, Sequence
from pathlib import Path

import jax
import numpy as np


def table_arguments(description: str | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--only", default="", help="a part of the names of the rows to run")
    return parser.parse_args()


def seconds(call: Callable[[], object]) -> float:
    start = time.perf_counter()
    jax.block_until_ready(call())
    return time.perf_counter() - start


def median_seconds(calls: Sequence[Callable[[], object]], repeats: int) -> np.ndarray:
    """Each call's median time when warm. They take turns, so that all meet the same noise."""
    for call in calls:
        seconds(call)
    return np.median([[seconds(call) for call in calls] for _ in range(repeats)], axis=0)


def duration(seconds: float) -> str:
    scale, unit = (1e6, "µs") if seconds < 1e-3 else (1e3, "ms") if seconds < 1 else (1, "s")
    return f"{float(f'{scale * seconds:.3g}'):g} {unit}"


def machine() -> str:
    """The hardware and the versions, for the caption of a table."""
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = [line.partition(":")[2].strip() for line in lines if line.startswith("model name")]
    return (
        f"{names[0] if names else platform.machine()}, {os.cpu_count()} cores, "
        f"JAX {jax.__version__} on {jax.default_backend()}, NumPy {np.__version__}"
    )
