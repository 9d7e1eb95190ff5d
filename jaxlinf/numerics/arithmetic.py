"""Products, sums and quotients in the forms that run accurately and fast."""

import functools
import operator
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlinf.numerics.arrays import namespace, on_host

# Up to this length a written-out sum fuses with its neighbours in XLA, and beats a library call.
LONGEST_FUSED_SUM = 14

_EPSILON = {code: float(np.finfo(code).eps) for code in "fdFD"}


def epsilon(like: Array) -> float:
    """The spacing of floats at 1 in the array's dtype."""
    return _EPSILON[like.dtype.char]


def matmul(left: Array, right: Array) -> Array:
    """`left @ right` in full precision: GPUs otherwise round float32 factors to 10 bits."""
    if isinstance(left, np.ndarray) and isinstance(right, np.ndarray):
        return left.dot(right) if right.ndim <= 2 else left @ right
    return jnp.matmul(left, right, precision=lax.Precision.HIGHEST)


def combine(matrix: Array, coefficients: Array, axis: int = 1) -> Array:
    """A combination of a matrix's columns (with axis 0, its rows), for the hottest loops.

    XLA may compute it afresh for each use, and round each copy differently. So it must not produce
    an x or a λ, which has to be the very one that the certificate sees.
    """
    if isinstance(matrix, np.ndarray):
        return matrix @ coefficients if axis else coefficients.dot(matrix)
    count = matrix.shape[axis]
    if count > LONGEST_FUSED_SUM:
        return matmul(matrix, coefficients) if axis else matmul(coefficients, matrix)
    terms = (
        lax.index_in_dim(matrix, j, axis, keepdims=False) * lax.index_in_dim(coefficients, j)
        for j in range(count)
    )
    return functools.reduce(operator.add, terms)


def fold(operation: Callable[[Array, Array], Array], values: Array, axis: int = 0) -> Array:
    """A reduction, written out so that XLA fuses it with its neighbours. For a short axis."""
    parts = (lax.index_in_dim(values, j, axis, keepdims=False) for j in range(values.shape[axis]))
    return functools.reduce(operation, parts)


def power_of_two(values: Array) -> Array:
    """Positive values rounded down to a power of two, by which scaling is exact."""
    exponent = np.array(np.inf, values.dtype).view(f"i{values.dtype.itemsize}")
    return (values.view(exponent.dtype) & exponent).view(values.dtype)


def accurate_sum(terms: Array) -> Array:
    """The sum along axis 0, whatever order it is added in.

    Each term is split at a power of two so coarse that the leading parts add without rounding.
    """
    unit = 4 * epsilon(terms) * power_of_two(abs(terms).sum(0))
    leading = namespace(terms).round(ratio(terms, unit)) * unit
    return leading.sum(0) + (terms - leading).sum(0)


def ratio(numerator: Array | float, denominator: Array) -> Array:
    """The quotient, or 0 where the denominator is 0."""
    xp, zero = namespace(denominator), denominator == 0
    return xp.where(zero, 0, numerator / xp.where(zero, 1, denominator))


def finite_part(values: Array) -> Array:
    """The values with 0 for NaN and inf. Derivatives pass through, at no cost."""
    return _zero_unless_finite(values) if on_host(values) else _finite_part(values)


def _zero_unless_finite(values: Array) -> Array:
    xp = namespace(values)
    return xp.where(xp.isfinite(values), values, 0)


_finite_part = jax.custom_jvp(_zero_unless_finite)
_finite_part.defjvp(lambda primals, tangents: (finite_part(*primals), tangents[0]))
