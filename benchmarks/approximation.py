"""Accuracy and time of plain `approximate` calls, beside baryrat and `scipy.signal.remez`.

Every error is measured here, on one dense grid for both sides. The peers run with their defaults.
"""

import contextlib
import functools
import io
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import baryrat
import jax
import numpy as np
import scipy.signal
import scipy.special

import jaxlinf
from benchmarks.timing import duration, machine, median_seconds, table_arguments

# f, the interval, and the degrees. baryrat takes no weight and no half line.
FUNCTIONS: dict[str, tuple[Callable[[Any], Any], tuple[float, float], list[Any]]] = {
    "exp on [−1, 1]": (np.exp, (-1, 1), [8, (3, 3)]),
    "1/(1 + 25t²) on [−1, 1]": (lambda t: 1 / (1 + 25 * t**2), (-1, 1), [40]),
    "Γ on [1, 4]": (scipy.special.gamma, (1, 4), [(5, 3)]),
    "log on [1, 100]": (np.log, (1, 100), [(6, 6)]),
    "√t on [0, 1]": (np.sqrt, (0, 1), [20, (4, 4), (10, 10), (20, 20), (40, 40)]),
    "t^¼ on [0, 1]": (lambda t: t**0.25, (0, 1), [(12, 12)]),
    "sin(10t + 1) on [−1, 1]": (lambda t: np.sin(10 * t + 1), (-1, 1), [(12, 12)]),
    "tanh 50t on [−1, 1]": (lambda t: np.tanh(50 * t), (-1, 1), [(13, 12)]),
    "abs on [−1, 1]": (np.abs, (-1, 1), [(20, 20)]),
}

# The taps, the edges of the bands in cycles a sample, and the gain in each band.
FILTERS = [
    (35, [0, 0.2, 0.3, 0.5], [1, 0]),
    (101, [0, 0.1, 0.13, 0.3, 0.33, 0.5], [0, 1, 0]),
    (301, [0, 0.2, 0.215, 0.5], [1, 0]),
    (1001, [0, 0.2, 0.204, 0.5], [1, 0]),
    (1001, [0, 0.2, 0.205, 0.5], [1, 0]),
]


class Row(NamedTuple):
    """Each call returns its result, which the function beside it turns into the largest error."""

    name: str
    ours: tuple[Callable[[], jaxlinf.Solution], Callable[[Any], float]]
    theirs: tuple[Callable[[], Any], Callable[[Any], float]]


def function_row(name: str, f: Any, interval: tuple[float, float], degree: Any) -> Row:
    near, (start, end) = np.geomspace(1e-30, 0.5, 30_001), interval
    t = start + (end - start) * np.r_[np.linspace(0, 1, 200_001), near, 1 - near]
    t = np.clip(np.r_[t, near, -near], start, end)

    def error(function: Any) -> float:
        return np.abs(f(t) - np.asarray(function(t))).max()

    def brasil() -> Any:
        with contextlib.redirect_stdout(io.StringIO()), np.errstate(all="ignore"):
            return baryrat.brasil(f, interval, degree if isinstance(degree, tuple) else (degree, 0))

    ours = functools.partial(jaxlinf.approximate, f, interval, degree)
    return Row(
        f"{name}, {degree}", (ours, lambda s: error(s.rational or s.polynomial)), (brasil, error)
    )


def filter_row(taps: int, edges: list[float], gains: list[int]) -> Row:
    bands, half = np.reshape(edges, (-1, 2)), taps // 2
    f = np.concatenate([np.linspace(*band, 200 * taps) for band in bands])

    def gain(f: np.ndarray) -> np.ndarray:
        return np.take(gains, np.searchsorted(bands[:, 0], f, "right") - 1)

    def cosines(f: np.ndarray) -> np.ndarray:
        return np.cos(2 * np.pi * np.outer(f, np.arange(half + 1)))

    def error(x: Any) -> float:
        return np.abs(gain(f) - np.polynomial.chebyshev.chebval(np.cos(2 * np.pi * f), x)).max()

    ours = functools.partial(jaxlinf.approximate, gain, bands, basis=cosines)
    remez = functools.partial(scipy.signal.remez, taps, edges, gains)
    return Row(
        f"{taps} taps, edges {', '.join(map(str, edges[1:-1]))}",
        (ours, lambda s: error(np.asarray(s.x))),
        (remez, lambda h: error(np.r_[h[half], 2 * h[half + 1 :]])),
    )


def cells(row: Row, repeats: int) -> Iterator[str]:
    (ours, our_error), (theirs, their_error) = row.ours, row.theirs
    solution = ours()
    yield from (row.name, f"{our_error(solution):.5e}" + ("" if solution.success else ", unsolved"))
    try:
        yield f"{their_error(theirs()):.5e}"
    except (ValueError, RuntimeError, np.linalg.LinAlgError):
        yield from ("fails", duration(median_seconds([ours], repeats)[0]), "")
    else:
        yield from map(duration, median_seconds([ours, theirs], repeats))


def main() -> None:
    arguments = table_arguments(__doc__)
    jax.config.update("jax_enable_x64", True)
    functions = [
        function_row(name, f, interval, degree)
        for name, (f, interval, degrees) in FUNCTIONS.items()
        for degree in degrees
    ]
    print(f"{machine()}, SciPy {scipy.__version__}, baryrat {baryrat.__version__}")
    for peer, rows in ("baryrat", functions), ("`remez`", [filter_row(*f) for f in FILTERS]):
        print(f"\n| Problem | Error | {peer}'s | Time | {peer}'s |\n|---|--:|--:|--:|--:|")
        for row in rows:
            if arguments.only in row.name:
                print(f"| {' | '.join(cells(row, arguments.repeats))} |", flush=True)


if __name__ == "__main__":
    main()
