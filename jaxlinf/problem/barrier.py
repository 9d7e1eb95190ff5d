"""The central path u·y = v·z = μ, and the point of it that `smoothing` asks for."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array


class Walls(NamedTuple):
    """lower − share·β ≤ A x ≤ upper + share·β. The share is 1 for data, and 0 for a constraint."""

    share: Array
    lower: Array
    upper: Array


class Barrier(NamedTuple):
    """The rows that count, their number, and the μ at which the rows of the data stop."""

    rows: Array | bool
    n: Array | int
    least_mu: Array | float = 0.0
    walls: Walls | None = None

    @property
    def share(self) -> Array | None:
        return None if self.walls is None else self.walls.share

    def multiplier_sum(self, dual: Array, beta: Array) -> Array:
        """y + z at the least μ, from y − z = λ and μ/y + μ/z = 2β. Nothing cancels in it."""
        share = self.least_mu / beta
        return jnp.where(self.rows, share + jnp.hypot(share, dual), 0)

    def within(self, walls: Walls | None, n: int) -> "Barrier":
        """The same for n rows of data, with the constraints' rows under them."""
        if walls is None:
            return self
        k = len(walls.share) - n
        rows = jnp.pad(jnp.broadcast_to(self.rows, n), (0, k), constant_values=True)
        return Barrier(rows, self.n + k, self.least_mu, walls)


def barrier_with_gap(gap: Array, weights: Array | None, n: int) -> Barrier:
    """μ = gap/2n, over the rows that have weight. If none has, all count, as rows of zeros."""
    rows = jnp.ones(n, bool) if weights is None else (weights != 0) | (weights == 0).all()
    count = rows.sum().astype(gap.dtype)
    return Barrier(rows, count, gap / (2 * count))
