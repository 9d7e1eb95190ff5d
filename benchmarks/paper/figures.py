"""Figures 6 and 7: one panel for each interior-point method, with the others as yardsticks."""

import numpy as np
from matplotlib.figure import Figure

from benchmarks.paper.experiments import AUTO, COMPILED, INTERIOR, UNIFORM, Measurement

YARDSTICKS = {"C&L": "tab:purple", "B&P": "tab:gray", COMPILED: "black", AUTO: "tab:green"}


def time_figure(
    measurements: list[Measurement], shapes: list[tuple[int, int]], title: str
) -> Figure:
    """Mean time over the draws, against whichever of n and the degree varies in `shapes`."""
    sizes, degrees = zip(*shapes, strict=True)
    along, label = (degrees, "degree") if len(set(sizes)) == 1 else (sizes, "observations")

    def milliseconds(version: str) -> list[float]:
        runs = [run for run in measurements if (run.data, run.version) == (UNIFORM, version)]
        return [1e3 * np.mean([r.seconds for r in runs if (r.n, r.degree) == s]) for s in shapes]

    figure = Figure(figsize=(12, 4.2), layout="constrained")
    panels = figure.subplots(1, len(INTERIOR), sharey=True)
    for panel, (short, name) in zip(panels, INTERIOR.items(), strict=True):
        panel.plot(along, milliseconds(f"{short}-s"), "o-", color="tab:blue", label="standard")
        panel.plot(along, milliseconds(f"{short}-f"), "s-", color="tab:orange", label="fast")
        for version, colour in YARDSTICKS.items():
            panel.plot(along, milliseconds(version), ".--", color=colour, label=version)
        panel.set(title=f"{short}: {name}", xlabel=label, xticks=along, yscale="log")
        panel.grid(alpha=0.3)
    panels[0].set_ylabel("milliseconds")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=6)
    figure.suptitle(title)
    return figure
