"""The constraints of a call, checked, and their one form for the solvers: lower ≤ C x ≤ upper."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlinf.constraints.multipliers import Multipliers
from jaxlinf.constraints.points import PointConstraint
from jaxlinf.precise import Precise

# Of some points and an order of derivative: the rows that give those values from x.
RowsAt = Callable[[Precise, int], Array]


class Sides(NamedTuple):
    """A multiplier ν of one of these rows is positive at `lower` and negative at `upper`."""

    matrix: Array
    lower: Array
    upper: Array

    def side(self, sign: Array) -> Array:
        return jnp.where(sign > 0, self.lower, jnp.where(sign < 0, self.upper, 0))


class Constraints(NamedTuple):
    """Absent blocks have no rows. Each of `points` has a `Precise` t, a `lower` and an `upper`."""

    A_ub: Array
    b_ub: Array
    A_eq: Array
    b_eq: Array
    bounds: Array | None  # (m, 2)
    points: tuple[PointConstraint, ...]

    def sides(self, rows_at: RowsAt) -> Sides:
        m, dtype = self.A_ub.shape[1], self.A_ub.dtype
        endless = jnp.full(1, jnp.inf, dtype)
        blocks = [(self.A_ub, -endless, self.b_ub), (self.A_eq, self.b_eq, self.b_eq)]
        if self.bounds is not None:
            blocks.append((jnp.eye(m, dtype=dtype), self.bounds[:, 0], self.bounds[:, 1]))
        blocks += [(rows_at(at.t, at.derivative), at.lower, at.upper) for at in self.points]
        # With a last row that says nothing, no array is empty.
        blocks.append((jnp.zeros((1, m), dtype), -endless, endless))
        whole = [(C, *(jnp.broadcast_to(side, len(C)) for side in sides)) for C, *sides in blocks]
        return Sides(*map(jnp.concatenate, zip(*whole, strict=True)))

    def multipliers(self, values: Array, at_lower: Array) -> Multipliers:
        """Deal out one value for each row of `sides`."""
        m = self.A_ub.shape[1]
        counts = [len(self.b_ub), len(self.b_eq), 0 if self.bounds is None else m]
        ends = np.cumsum(counts + [at.t.lead.size for at in self.points])
        ub, eq, box, *points, _ = jnp.split(values, ends)
        lower = upper = jnp.zeros(m, values.dtype)
        if self.bounds is not None:
            is_lower = at_lower[ends[1] : ends[2]]
            lower, upper = jnp.where(is_lower, box, 0), jnp.where(is_lower, 0, box)
        shaped = (nu.reshape(at.t.lead.shape) for nu, at in zip(points, self.points, strict=True))
        return Multipliers(ub=ub, eq=eq, lower=lower, upper=upper, constraints=tuple(shaped))
