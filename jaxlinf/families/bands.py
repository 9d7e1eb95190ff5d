"""Put points of the grid in each band of a weight, however few of them would fall there."""

import numpy as np
from jax import Array

from jaxlinf.families.target import Function, between
from jaxlinf.numerics.arrays import namespace

# The weight alone is probed this many times as densely as the grid.
PROBES = 32

# A cell is this many steps of the grid, so that it has two inner points to move.
CELL = 3

# A weight that rises by less within a cell is only smooth, or rounded.
LEAST_BUMP = 1e-3

# Beside a singularity, even a logarithmic one, a weight falls by more over a fourfold distance.
LEVEL = 1.05


def whole_cells(samples: int) -> int:
    """The least count from this one on that makes whole cells, and has the interval's middle."""
    return samples + -(samples - 1) % (2 * CELL)


def grid_on_bands(weight: Function, grid: Array) -> tuple[Array, Array]:
    """The grid with points moved to the edges of the bands, and whether some may have been missed.

    The search for peaks then finds each edge exactly. Where one band is as narrow as the steps
    between probes, others may lie between them.
    """
    ends = grid[::CELL]
    shares = np.linspace(0, 1, CELL * PROBES + 1, dtype=grid.dtype)
    probes = between(ends[:-1, None], ends[1:, None], shares)
    values = weight(probes.ravel()).reshape(probes.shape)
    xp = namespace(values)
    probes, grid, low, high = xp.asarray(probes), xp.asarray(grid), values.min(1), values.max(1)
    has_band = (high > 2 * low) | (
        high > (1 + LEAST_BUMP) * xp.maximum(values[:, 0], values[:, -1])
    )
    heavy = values >= ((low + high) / 2)[:, None]
    first, last = heavy.argmax(1), CELL * PROBES - heavy[:, ::-1].argmax(1)
    edges = xp.take_along_axis(probes, xp.stack([first, last], 1), 1)
    # A point at 0 stays, for a cusp there. An edge at the end of a cell has its point already.
    inner = grid[:-1].reshape(-1, CELL)[:, 1:]
    moves = has_band[:, None] & (inner != 0) & (edges > ends[:-1, None]) & (edges < ends[1:, None])
    grid = xp.sort(xp.concatenate([ends, xp.where(moves, edges, inner).ravel()]))

    crowded = has_band & ((heavy[:, 1:] & ~heavy[:, :-1]).sum(1) + heavy[:, 0] > 2)
    return grid, crowded.any() | _has_thin_band(weight, grid, (probes[:, 1] - probes[:, 0]).max())


def _has_thin_band(weight: Function, grid: Array, step: Array) -> Array:
    """Whether a point stands far above a level weight two probes away, or none has any weight.

    A weight that is still falling there has a singularity, as 1/t does, and not a band.
    """
    xp = namespace(grid)
    around = grid + step * np.array([0, -2, 2, -8, 8], grid.dtype)[:, None]
    values = weight(xp.clip(around, grid[0], grid[-1]).ravel()).reshape(around.shape)
    here, near, far = values[0], values[1:3], values[3:]
    outside = ((around < grid[0]) | (around > grid[-1]))[1:3]
    is_low = outside | ((here > 2 * near) & (near <= LEVEL * far))
    return is_low.all(0).any() | ~(here > 0).any()
