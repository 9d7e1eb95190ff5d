"""The cones |r| ≤ β and |λ| ≤ w of a complex fit, as symmetric 2 × 2 matrices.

With each row's real axis turned along any direction, the two conditions say that

    S = [ β − Re r    Im r   ]        Z = ½ [ w + Re λ    −Im λ  ]
        [   Im r    β + Re r ]              [  −Im λ    w − Re λ ]

are positive semidefinite. Their diagonals are the u, v and y, z of a real fit. An array (3, n)
holds such a matrix for each row: the diagonal, and then the entry beside it.
"""

from typing import NamedTuple

from jax import Array

from jaxlinf.numerics.arrays import namespace
from jaxlinf.problem.planes import squared


class Cone(NamedTuple):
    """β and r, or w/2 and λ/2. Near the boundary the determinant would cancel, so it is carried."""

    radius: Array
    values: Array
    determinant: Array

    def sides(self, turn: Array) -> tuple[Array, Array, Array]:
        """The radius less and plus the part along `turn`, and the part across it."""
        own = self.values * turn.conj()
        far = self.radius + own.real
        return (self.determinant + own.imag**2) / far, far, own.imag


class Scaling(NamedTuple):
    """Nesterov and Todd's: along `turn`, S times `factors` and Z over them are one matrix V."""

    turn: Array
    factors: Array
    point: Array  # V
    inverse: Array
    determinant: Array

    def eigenvalues(self, change: Array) -> tuple[Array, Array]:
        """The lower and the higher of V⁻¹·change. V + α·change is singular at α = −1/each."""
        xp, mean = namespace(change), inner(self.inverse, change) / 2
        product = (change[0] * change[1] - change[2] ** 2) / self.determinant
        spread = xp.sqrt(abs(mean**2 - product))
        return mean - spread, mean + spread

    def second_order(self, left: Array, right: Array) -> Array:
        """The X with V·X + X·V = left·right + right·left."""
        xp, point, both = namespace(left), self.point, left * right
        beside = (left[2] * (right[0] + right[1]) + right[2] * (left[0] + left[1])) / 2
        product = xp.asarray([both[0] + both[2], both[1] + both[2], beside])
        trace, half = inner(self.inverse, product), product[0] - product[1]
        first, second = half + trace * point[1], trace * point[0] - half
        return xp.asarray([first, second, 2 * beside - trace * point[2]]) / (point[0] + point[1])


def scaling_of(primal: Cone, dual: Cone) -> Scaling:
    xp = namespace(primal.values)
    ratio = xp.sqrt(dual.determinant / primal.determinant)
    between = ratio * primal.values + dual.values
    size = xp.sqrt(squared(between))
    turn = xp.where(size > 0, between * (1 / size), 1)
    (u, v, across), (z, y, _) = primal.sides(turn), dual.sides(turn)
    factors = xp.sqrt(xp.asarray([y / u, z / v, ratio]))
    point, determinant = factors * xp.asarray([u, v, across]), ratio * primal.determinant
    inverse = xp.asarray([point[1], point[0], -point[2]]) / determinant
    return Scaling(turn, factors, point, inverse, determinant)


def inner(left: Array, right: Array) -> Array:
    """The trace of each product."""
    both = left * right
    return both[0] + both[1] + 2 * both[2]
