"""Products that would overflow, as a mantissa and an exponent. Every scaling here is exact."""

import numpy as np
from jax import Array

from jaxlinf.numerics.arrays import namespace

# By the bytes of a float: the integer that is as wide, the mantissa's bits, the exponent's bias.
_LAYOUT = {4: (np.int32, 23, 127), 8: (np.int64, 52, 1023)}


def exponent_of(values: Array) -> Array:
    """⌊log₂|values|⌋. That of 0 is below every other."""
    integer, bits, bias = _LAYOUT[values.dtype.itemsize]
    return (abs(values).view(integer) >> bits) - bias


def two_to(exponent: Array) -> Array:
    """A float as wide as the integer. It is 0 below the range of floats, and inf above it."""
    xp, size = namespace(exponent), exponent.dtype.itemsize
    _, bits, bias = _LAYOUT[size]
    return (xp.minimum(xp.maximum(exponent + bias, 0), 2 * bias + 1) << bits).view(f"f{size}")


def separated(values: Array) -> tuple[Array, Array]:
    """A mantissa of magnitude in [1, 2), or 0, and its exponent."""
    exponent = exponent_of(values)
    return values * two_to(-exponent), exponent
