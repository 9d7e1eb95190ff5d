"""Run every version of every method on the paper's problems."""

import functools
from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np

import jaxlinf
from benchmarks.compiled_simplex import compiled_simplex
from benchmarks.timing import median_seconds

INTERIOR = {
    "P": "primal_affine",
    "D": "dual_affine",
    "PD": "primal_dual",
    "PC": "predictor_corrector",
}
METHODS = {**INTERIOR, "C&L": "coleman_li", "B&P": "simplex"}

# The paper marks the standard version "-s" and the fast, matrix-free one "-f".
VERSIONS = [f"{name}-{form}" for name in INTERIOR for form in "sf"] + ["C&L", "B&P"]

# Beside the paper's: the library's default, and the simplex method compiled as the paper's was.
AUTO, COMPILED = "auto", "B&P in C"

FIGURE_6 = [(10_000, degree) for degree in (1, 2, 3, 5)]
FIGURE_7 = [(n, 3) for n in (1_000, 5_000, 10_000, 20_000)]
REAL_DEGREES = range(1, 6)
UNIFORM = "uniform"


class Case(NamedTuple):
    data: str
    degree: int
    b: np.ndarray


class Measurement(NamedTuple):
    data: str
    n: int
    degree: int
    version: str
    seconds: float
    iterations: int
    excess: float  # Of β over the optimum, relative.


def cases(series: dict[str, np.ndarray], draws: int) -> list[Case]:
    """All problems, with those of one shape together."""
    rng = np.random.default_rng(2004)
    shapes = dict.fromkeys(FIGURE_6 + FIGURE_7)
    uniform = [Case(UNIFORM, degree, rng.random(n)) for n, degree in shapes for _ in range(draws)]
    return uniform + [Case(name, d, b) for d in REAL_DEGREES for name, b in series.items()]


def measure(case: Case, repeats: int) -> Iterator[Measurement]:
    """Time all versions in turn on one problem."""
    n = len(case.b)
    t, b = jax.device_put((np.linspace(0, 1, n), case.b))
    calls = {v: functools.partial(_solve, v, t, b, case.degree) for v in [*VERSIONS, AUTO]}
    in_c = compiled_simplex(np.vander(np.linspace(-1, 1, n), case.degree + 1), case.b)
    *times, time_in_c = median_seconds([*calls.values(), in_c], repeats)
    optimum = float(calls[AUTO]().check().beta)
    for (version, call), seconds in zip(calls.items(), times, strict=True):
        solution = call()
        excess = float(solution.beta) / optimum - 1
        yield Measurement(
            case.data, n, case.degree, version, seconds, int(solution.iterations), excess
        )
    yield Measurement(case.data, n, case.degree, COMPILED, time_in_c, 0, in_c()[0] / optimum - 1)


def _solve(version: str, t: jax.Array, b: jax.Array, degree: int) -> jaxlinf.Solution:
    if version == AUTO:
        return jaxlinf.polyfit(t, b, degree)
    name, _, form = version.partition("-")
    preset = jaxlinf.PaperPreset(METHODS[name])
    return jaxlinf.polyfit(t, b, degree, basis="monomial", matrix_free=form == "f", method=preset)
