"""Time `fit` beside a compiled simplex and SciPy's HiGHS, and print a Markdown table."""

import functools
from collections.abc import Callable

import jax
import numpy as np
from numpy.polynomial.chebyshev import chebvander
from scipy.optimize import linprog

import jaxlinf
from benchmarks.compiled_simplex import compiled_simplex
from benchmarks.timing import machine, median_seconds, seconds

# Data, fits, rows, columns.
WORKLOADS = [
    ("noise", 1, 10_000, 2),
    ("noise", 1, 10_000, 4),
    ("noise", 1, 10_000, 6),
    ("smooth", 1, 10_000, 11),
    ("noise", 1, 1_000_000, 6),
    ("gaussian", 1, 100_000, 20),
    ("gaussian", 1, 20_000, 100),
    ("noise", 10_000, 100, 4),
    ("noise", 1_000, 1_000, 4),
]
DRAWS = 5

# Entries of A up to which a fit is small: it is repeated more often, and HiGHS is timed too.
SMALL = 200_000


def draw(data: str, fits: int, n: int, m: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
    rng, t = np.random.default_rng(seed), np.linspace(-1, 1, n)
    if data == "gaussian":
        return rng.normal(size=(n, m)), rng.normal(size=n)
    if data == "smooth":
        return chebvander(t, m - 1), np.log(1.05 + t) * np.sin(rng.uniform(1, 3) * t)
    return chebvander(t, m - 1), rng.random((fits, n)).squeeze()


def linear_program(A: np.ndarray, b: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The cost, rows and bounds of the LP in (x, β) which a user would write."""
    n, m = A.shape
    return np.eye(m + 1)[m], np.block([[A, -np.ones((n, 1))], [-A, -np.ones((n, 1))]]), np.r_[b, -b]


def highs(A: np.ndarray, b: np.ndarray) -> Callable[[], object]:
    """A call that solves that LP with SciPy's defaults."""
    return functools.partial(linprog, *linear_program(A, b), bounds=(None, None))


def measure(data: str, fits: int, n: int, m: int) -> str:
    solve = jax.jit(jaxlinf.fit) if fits == 1 else jaxlinf.fit_batch
    small, times, lp_times = fits * n * m <= SMALL, [], []
    for seed in range(DRAWS):
        A, b = draw(data, fits, n, m, seed)
        ours, theirs = functools.partial(solve, *jax.device_put((A, b))), compiled_simplex(A, b)
        np.testing.assert_allclose(np.ravel(ours().check().beta), theirs(), rtol=1e-8)
        times.append(median_seconds([ours, theirs], repeats=101 if small else 3))
        if small:
            lp_times.append(seconds(highs(A, b)))
    mine, simplex = np.mean(times, axis=0)
    name = f"{n} × {m}" if fits == 1 else f"{fits} fits of {n} × {m}"
    against_lp = f"{np.mean(lp_times) / mine:.0f}×" if small else "not run"
    return f"| {name} | {data} | {1e3 * mine:.2f} | {simplex / mine:.1f}× | {against_lp} |"


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    print(machine(), end="\n\n")
    print("| Problem | Data | jaxlinf, ms | Speed against the simplex | Against HiGHS |")
    print("|---|---|--:|--:|--:|")
    for workload in WORKLOADS:
        print(measure(*workload), flush=True)


if __name__ == "__main__":
    main()
