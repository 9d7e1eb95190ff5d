"""Draw the README's picture."""

from pathlib import Path

import jax
import numpy as np
from matplotlib.figure import Figure

import jaxlinf
from jaxlinf import plot

jax.config.update("jax_enable_x64", True)

t = np.linspace(0, 1, 301)
b = np.sqrt(t) * np.cos(5 * t) + np.random.default_rng(0).uniform(-0.12, 0.12, len(t))
figure = Figure(figsize=(10, 3.2), layout="constrained")
left, right = figure.subplots(1, 2)
solution = jaxlinf.polyfit(t, b, 4).check()
plot.fit(solution, t, b, ax=left)
plot.residual(solution, t, b, ax=right)
figure.savefig(Path(__file__).parents[1] / "docs/figures/fit.png")
