"""The rows of many small fits, and the search for each fit's worst one."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlinf.numerics.lanes import dot, entries
from jaxlinf.numerics.packed import largest_magnitude, place_of_positive
from jaxlinf.problem.constraints import Sides

# From each lane's point (x, h) to the place of a row that it violates, if there is one.
Pricing = Callable[[Array], Array]


class LaneRows(NamedTuple):
    """Long arrays keep the lanes first, where a length of 1 means that all share the array."""

    columns: Array  # Aᵀ, (lanes, m, n)
    b: Array

    def fitted(self, x: Array) -> Array:
        return dot(self.columns.swapaxes(0, 1), x[..., None])

    def roughly_fitted(self) -> Callable[[Array], Array]:
        """`fitted` in float32, at a third of the cost. It serves only to choose rows."""
        if self.b.dtype == np.float32:
            return self.fitted
        size = largest_magnitude(self.columns)
        rough = self._replace(columns=(self.columns * (1 / size)[..., None]).astype(np.float32))
        return lambda x: rough.fitted((size.T * x).astype(np.float32))


class LaneWalls(NamedTuple):
    """The rows of the data and then the constraints: lower − share·h ≤ A x ≤ upper + share·h."""

    rows: LaneRows  # Its b is the lower side.
    upper: Array | None  # None without constraints.
    n: int

    def worst(self, point: Array) -> Array:
        return self._worst(self.rows.fitted(point[:-1]), point[-1])

    def roughly_worst(self, origin: Array) -> Pricing:
        """`worst` in float32. The sides count from an x near the answer, to keep their digits."""
        at_origin, fitted = self.rows.fitted(origin), self.rows.roughly_fitted()
        lower = (self.rows.b - at_origin).astype(np.float32)
        upper = None if self.upper is None else (self.upper - at_origin).astype(np.float32)
        rough = LaneWalls(self.rows._replace(b=lower), upper, self.n)
        return lambda point: rough._worst(fitted(point[:-1] - origin), point[-1].astype(np.float32))

    def share(self, places: Array | np.ndarray) -> Array | int:
        return 1 if self.upper is None else jnp.asarray(places < self.n, self.upper.dtype)

    def sides(self, places: Array) -> tuple[Array, Array]:
        lower = entries(self.rows.b, places)
        return lower, lower if self.upper is None else entries(self.upper, places)

    def _worst(self, fitted: Array, level: Array) -> Array:
        if self.upper is None:
            return place_of_positive(abs(self.rows.b - fitted) - level[:, None])
        margin = self.share(np.arange(fitted.shape[1])) * level[:, None]
        return place_of_positive(jnp.maximum(self.rows.b - fitted, fitted - self.upper) - margin)


def walls_of(rows: LaneRows, sides: Sides | None) -> LaneWalls:
    """The constraints' matrix is transposed, as A is."""
    n = rows.b.shape[1]
    if sides is None:
        return LaneWalls(rows, None, n)
    lower, upper = _beside(rows.b, sides.lower), _beside(rows.b, sides.upper)
    return LaneWalls(LaneRows(_beside(rows.columns, sides.matrix), lower), upper, n)


def _beside(data: Array, constraints: Array) -> Array:
    lanes = max(len(data), len(constraints))
    parts = [jnp.broadcast_to(part, (lanes, *part.shape[1:])) for part in (data, constraints)]
    return jnp.concatenate(parts, -1)
