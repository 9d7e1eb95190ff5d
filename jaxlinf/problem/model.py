"""What b is fitted with, as the user gave it: a matrix, or the abscissae of a polynomial."""

import dataclasses
from typing import Any, NamedTuple

import jax
from jax import Array

from jaxlinf.designs.dense import Dense
from jaxlinf.designs.design import Design
from jaxlinf.designs.weights import weigh
from jaxlinf.numerics.arithmetic import finite_part
from jaxlinf.problem.abscissae import Abscissae
from jaxlinf.problem.constraints import Constraints, Sides
from jaxlinf.problem.problem import Problem


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Matrix:
    A: Array
    shards: int = dataclasses.field(default=1, metadata={"static": True})

    def design(self, weights: Array | None) -> Design:
        return Dense(self.A, weights, self.shards)

    def made_finite(self, success: Array) -> "Matrix":
        """The same where a successful fit looks, and finite everywhere, so that 0 times it is 0."""
        # Without `success`, so that a batch goes on sharing one matrix.
        return Matrix(finite_part(self.A), self.shards)


Model = Matrix | Abscissae


class Data(NamedTuple):
    """The arrays of a call, checked."""

    model: Model
    b: Array
    weights: Array | None
    constraints: Constraints | None = None
    rounded: tuple[Array, ...] = ()  # Marks of the rows whose integers the dtype could not hold.

    def problem(self) -> Problem:
        """The weighted rows, without the constraints."""
        return Problem(self.model.design(self.weights), weigh(self.b, self.weights))

    def sides(self) -> Sides:
        assert self.constraints is not None
        model: Any = self.model  # Only a polynomial has constraints at points.
        return self.constraints.sides(lambda t, order: model.rows_at(t, order, self.weights))
