"""The central path u·y = v·z = μ, and the point of it that `smoothing` asks for."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array


class Barrier(NamedTuple):
    """The rows that count, their number, and the μ at which to stop."""

    rows: Array | bool
    n: Array | int
    least_mu: Array | float = 0.0

    def aim(self, mu: Array) -> tuple[Array, Array]:
        """A μ no lower than the least, and the products u·y and v·z that it asks of the rows."""
        mu = jnp.maximum(mu, self.least_mu)
        return mu, jnp.where(self.rows, mu, 0)

    def multiplier_sum(self, dual: Array, beta: Array) -> Array:
        """y + z at the least μ, from y − z = λ and μ/y + μ/z = 2β. Nothing cancels in it."""
        share = self.least_mu / beta
        return jnp.where(self.rows, share + jnp.hypot(share, dual), 0)


def barrier_with_gap(gap: Array, weights: Array | None, n: int) -> Barrier:
    """μ = gap/2n, over the rows that have weight. If none has, all count, as rows of zeros."""
    rows = jnp.ones(n, bool) if weights is None else (weights != 0) | (weights == 0).all()
    count = rows.sum().astype(gap.dtype)
    return Barrier(rows, count, gap / (2 * count))
