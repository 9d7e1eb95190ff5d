"""Products, sums and quotients in the forms that XLA runs accurately and fast."""

import functools
import operator
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

# Up to this length a written-out sum fuses with its neighbours and beats a library call.
LONGEST_FUSED_SUM = 12

# JAX 0.7 has it under `experimental`.
enable_x64 = (jax if hasattr(jax, "enable_x64") else jax.experimental).enable_x64


def epsilon(like: Array) -> float:
    """The spacing of floats at 1 in the array's dtype."""
    return float(jnp.finfo(like.dtype).eps)


def matmul(left: Array, right: Array) -> Array:
    """`left @ right` in full precision: GPUs otherwise round float32 factors to 10 bits."""
    return jnp.matmul(left, right, precision=lax.Precision.HIGHEST)


def combine(matrix: Array, coefficients: Array, axis: int = 1) -> Array:
    """A combination of a matrix's columns (with axis 0, its rows), for the hottest loops."""
    count = matrix.shape[axis]
    if count > LONGEST_FUSED_SUM:
        return matmul(matrix, coefficients) if axis == 1 else matmul(coefficients, matrix)
    terms = (
        lax.index_in_dim(matrix, j, axis, keepdims=False) * lax.index_in_dim(coefficients, j)
        for j in range(count)
    )
    return functools.reduce(operator.add, terms)


def fold(operation: Callable[[Array, Array], Array], values: Array, axis: int = 0) -> Array:
    """A reduction, written out so that it fuses with its neighbours. For a short axis."""
    parts = (lax.index_in_dim(values, j, axis, keepdims=False) for j in range(values.shape[axis]))
    return functools.reduce(operation, parts)


def accurate_sum(terms: Array) -> Array:
    """The sum along axis 0, whatever order XLA adds in.

    Each term is split at a power of two so coarse that the leading parts add without rounding.
    """
    total = jnp.abs(terms).sum(0)
    power_of_two = lax.reduce_precision(total, jnp.finfo(total.dtype).nexp, mantissa_bits=0)
    unit = 4 * epsilon(total) * power_of_two
    leading = jnp.round(ratio(terms, unit)) * unit
    return leading.sum(0) + (terms - leading).sum(0)


def ratio(numerator: Array | float, denominator: Array) -> Array:
    """The quotient, or 0 where the denominator is 0."""
    zero = denominator == 0
    return jnp.where(zero, 0, numerator / jnp.where(zero, 1, denominator))


@jax.custom_jvp
def finite_part(values: Array) -> Array:
    """The values with 0 for NaN and inf. Derivatives pass through, at no cost."""
    return jnp.where(jnp.isfinite(values), values, 0)


finite_part.defjvp(lambda primals, tangents: (finite_part(*primals), tangents[0]))
