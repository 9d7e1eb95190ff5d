"""Tables 1 and 2 in Markdown, with the paper's figures beside ours."""

import collections
from collections.abc import Iterable

import numpy as np

from benchmarks.paper.experiments import (
    AUTO,
    COMPILED,
    METHODS,
    REAL_DEGREES,
    UNIFORM,
    VERSIONS,
    Measurement,
)

# Mean, least and most iterations.
PAPER_TABLE_1 = {
    "P": (15.8, 14, 18),
    "D": (16.8, 14, 20),
    "PD": (16.7, 13, 23),
    "PC": (12.6, 10, 16),
    "C&L": (23.4, 7, 88),
    "B&P": (11.5, 4, 21),
}

# Seconds at degrees 1 to 5, and None where the method failed.
PAPER_TABLE_2 = {
    "PR": {
        "P": (0.64, 0.69, 1.32, 0.84, 1.33),
        "D": (0.47, 0.86, 0.91, 1.00, 1.29),
        "PD": (0.64, 1.57, 2.11, 1.90, None),
        "PC": (0.94, 1.35, 1.34, 1.63, 1.58),
        "C&L": (0.80, 1.71, 2.34, 2.19, 2.35),
        "B&P": (0.12, 0.31, 0.46, 0.93, 0.87),
    },
    "FFR": {
        "P": (0.62, 1.10, 1.37, 1.11, 1.15),
        "D": (0.56, 1.37, 1.87, 2.39, 1.67),
        "PD": (0.68, 1.82, 2.57, 1.33, 1.51),
        "PC": (1.00, 1.27, 1.61, 2.18, None),
        "C&L": (0.80, 0.99, 2.56, 1.50, 0.85),
        "B&P": (0.15, 0.25, 0.36, 0.41, 0.42),
    },
}


def table_1(measurements: list[Measurement]) -> str:
    """Iterations on uniform data. As in the paper, a problem counts with its slower version."""
    runs = collections.defaultdict(list)
    for run in measurements:
        if run.data == UNIFORM:
            runs[run.version].append(run)
    rows = []
    for method, paper in PAPER_TABLE_1.items():
        versions = [runs[version] for version in _versions(method)]
        counts = np.max([[run.iterations for run in version] for version in versions], axis=0)
        excess = max(run.excess for version in versions for run in version)
        ours = counts.mean(), counts.min(), counts.max()
        rows.append(
            [method, *("{:.1f} ({}–{})".format(*row) for row in (paper, ours)), f"{excess:.0e}"]
        )
    return _markdown(["Method", "Paper", "jaxlinf", "Largest excess of β"], rows)


def table_2(measurements: list[Measurement], data: str) -> str:
    """Milliseconds of each method's faster version, with the paper's in brackets."""
    runs = {(run.version, run.degree): run for run in measurements if run.data == data}
    rows = []
    for method in [*METHODS, COMPILED, AUTO]:
        both = [[runs[version, d] for version in _versions(method)] for d in REAL_DEGREES]
        cells = [f"{1e3 * min(run.seconds for run in pair):.1f}" for pair in both]
        for place, paper in enumerate(PAPER_TABLE_2[data].get(method, ())):
            cells[place] += " (failed)" if paper is None else f" ({1e3 * paper:.0f})"
        rows.append([method, *cells, f"{max(run.excess for pair in both for run in pair):.0e}"])
    return _markdown([data, *(f"d = {d}" for d in REAL_DEGREES), "Largest excess of β"], rows)


def _versions(method: str) -> list[str]:
    return [version for version in VERSIONS if version.partition("-")[0] == method] or [method]


def _markdown(header: list[str], rows: Iterable[list[str]]) -> str:
    rule = ["---"] + ["--:"] * (len(header) - 1)
    return "\n".join(f"| {' | '.join(row)} |" for row in [header, rule, *rows])
