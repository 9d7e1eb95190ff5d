"""Restore Aᵀλ + Cᵀν = 0 to rounding, without changing the sign of any ν."""

import jax.numpy as jnp
from jax import Array, lax

from jaxlinf import lapack
from jaxlinf.arithmetic import accurate_sum, epsilon, finite_part, matmul, ratio
from jaxlinf.control import update_if

CORRECTIONS = 3

# In units of ε. A smaller imbalance is left, and a weaker direction cannot be used to remove one.
SMALLEST_IMBALANCE = 2
WEAKEST_DIRECTION = 16


def rebalance(rows: Array, multipliers: Array, is_data: Array, column_size: Array) -> Array:
    """The least change in the multipliers of these rows, relative to the size of each."""

    def imbalance(multipliers: Array, rows: Array) -> tuple[Array, Array]:
        magnitude = jnp.abs(multipliers)
        terms = matmul(jnp.where(is_data, 0, magnitude), jnp.abs(rows))
        terms += jnp.where(is_data, magnitude, 0).sum() * column_size
        return ratio(accurate_sum(multipliers[:, None] * rows), terms), terms

    def correct(multipliers: Array, rows: Array) -> Array:
        error, terms = imbalance(multipliers, rows)
        freedom = jnp.abs(multipliers)
        # LAPACK's iteration need not end on NaN.
        left, singular, right = lapack.svd(finite_part(ratio(freedom[:, None] * rows, terms)))
        error, eps = matmul(right, error), epsilon(error)
        worth = (singular > WEAKEST_DIRECTION * eps) & (jnp.abs(error) > eps)
        moved = multipliers - freedom * matmul(left, ratio(error, jnp.where(worth, singular, 0)))
        return jnp.where(is_data | (moved * jnp.sign(multipliers) > 0), moved, 0)

    def correct_all(multipliers: Array, rows: Array) -> Array:
        return lax.fori_loop(0, CORRECTIONS, lambda _, values: correct(values, rows), multipliers)

    needed = jnp.abs(imbalance(multipliers, rows)[0]).max() > SMALLEST_IMBALANCE * epsilon(rows)
    return update_if(needed, correct_all, multipliers, rows)
