"""The constraints as a solver sees them: with units, and with a measure of rounding."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxlinf.arithmetic import epsilon, matmul, ratio
from jaxlinf.constraints.stated import Sides

# In units of ε times b: fitted values that are no larger are rounding.
NEGLIGIBLE = 32


class Region(NamedTuple):
    sides: Sides
    box: Array | None  # The bounds, which are also among the sides.
    column_size: Array  # Of A.
    unit: Array  # The same, but taken from the constraints where a column of A is zero.
    b_size: Array  # Of b, or of the fitted values that the constraints force.

    def row_size(self, rows: Array) -> Array:
        """By this a row is divided to measure its violation in the units of b."""
        size = (jnp.abs(rows) / self.unit).max(-1)
        return jnp.where(size > 0, size, 1)

    def violation(self, x: Array) -> tuple[Array, Array, Array]:
        """For each row: how far outside x lies, the sign of that side, and the size of its terms.

        A coefficient that should be 0 holds the rounding of the others. So its size counts as that
        of the largest, unless a change so large would show in the residual.
        """
        values = matmul(self.sides.matrix, x)
        below, above = self.sides.lower - values, values - self.sides.upper
        visible = self._visible(x)
        size = jnp.abs(x) + jnp.minimum(visible, jnp.abs(x).max() + epsilon(x) ** 0.5 * visible)
        sign = jnp.where(below > above, 1, -1).astype(x.dtype)
        return jnp.maximum(below, above), sign, matmul(jnp.abs(self.sides.matrix), size)

    def zero_if_negligible(self, x: Array) -> Array:
        """An x of pure rounding has no size to measure violations by. 0 may do as well, exactly."""
        negligible = matmul(self.unit, jnp.abs(x)) <= NEGLIGIBLE * epsilon(x) * self.b_size
        allowed = ((self.sides.lower <= 0) & (self.sides.upper >= 0)).all()
        return jnp.where(negligible & allowed, 0, x)

    def within_box(self, x: Array) -> Array:
        """Users may rely on a bound exactly, as in the square root of a coefficient."""
        if self.box is None:
            return x
        lower, upper = self.box.T
        near = epsilon(x) ** 1.5 * self._visible(x)
        return jnp.where(x <= lower + near, lower, jnp.where(x >= upper - near, upper, x))

    def _visible(self, x: Array) -> Array:
        """The change in each coefficient that is as large as the terms of a residual."""
        return (self.b_size + matmul(self.column_size, jnp.abs(x))) / self.unit


def leeway(like: Array) -> float:
    """The violation that counts as none, as a share of a row's terms.

    It is well above ε, since redundant rows that were computed in floating point disagree.
    """
    return epsilon(like) ** (3 / 4)


def region_of(sides: Sides, box: Array | None, column_size: Array, b: Array) -> Region:
    absent = (sides.lower == -jnp.inf) & (sides.upper == jnp.inf)
    sides = sides._replace(matrix=jnp.where(absent[:, None], 0, sides.matrix))
    magnitude = jnp.abs(sides.matrix)
    borrowed = ratio(magnitude, ratio(magnitude, column_size).max(1, keepdims=True)).max(0)
    unit = jnp.where(column_size > 0, column_size, jnp.where(borrowed > 0, borrowed, 1))
    from_zero = jnp.maximum(jnp.maximum(sides.lower, -sides.upper), 0)
    forced = ratio(from_zero, (magnitude / unit).max(1)).max()
    return Region(sides, box, column_size, unit, jnp.maximum(jnp.abs(b).max(), forced))
