"""A polynomial design that maps t to [−1, 1] on use, and so stores nothing of its own."""

import dataclasses

import jax
from jax import Array

from jaxlinf.designs.design import Design, GramSolver
from jaxlinf.designs.recurrence import Basis
from jaxlinf.designs.vandermonde import Vandermonde
from jaxlinf.numerics.arrays import namespace, take_rows
from jaxlinf.numerics.precise import Precise, to_window


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Mapped(Design):
    """A few sweeps take less time than writing the mapped points to fresh memory once."""

    t: Precise
    weights: Array | None
    domain: Precise
    basis: Basis = dataclasses.field(metadata={"static": True})
    columns: int = dataclasses.field(metadata={"static": True})

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.t.lead), self.columns

    def on_points(self, shards: int = 1) -> Vandermonde:
        present = True if self.weights is None else self.weights != 0
        points = to_window(self.t.where(present), self.domain)
        points = namespace(points).where(present, points, 0)
        return Vandermonde(points, self.weights, self.basis, self.columns, shards)

    def matvec(self, x: Array) -> Array:
        return self.on_points().matvec(x)

    def rmatvec(self, y: Array) -> Array:
        return self.on_points().rmatvec(y)

    def rows(self, index: Array) -> Array:
        t, weights = jax.tree.map(lambda part: take_rows(part, index), (self.t, self.weights))
        return dataclasses.replace(self, t=t, weights=weights).on_points().stored()

    def stored(self) -> Array:
        return self.on_points().stored()

    def gram_solver(self, diagonal: Array) -> GramSolver:
        return self.on_points().gram_solver(diagonal)

    def transformed(self, transform: Array, inverse: Array) -> Design:
        return self.on_points().transformed(transform, inverse)
