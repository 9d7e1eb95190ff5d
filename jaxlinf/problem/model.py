"""What b is fitted with, as the user gave it: a matrix, or the abscissae of a polynomial."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
from jax import Array

from jaxlinf.designs.dense import Dense
from jaxlinf.designs.design import Design
from jaxlinf.designs.weights import weigh
from jaxlinf.numerics.arithmetic import finite_part
from jaxlinf.problem.abscissae import Abscissae
from jaxlinf.problem.constraints import Constraints, Sides
from jaxlinf.problem.problem import Problem

Result = TypeVar("Result")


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
    """The arrays of a call, checked. b and the weights may have a last axis of separate fits."""

    model: Model
    b: Array
    weights: Array | None
    constraints: Constraints | None = None

    def problem(self) -> Problem:
        """The weighted rows, without the constraints."""
        return Problem(self.model.design(self.weights), weigh(self.b, self.weights))

    def sides(self) -> Sides:
        assert self.constraints is not None
        model: Any = self.model  # Only a polynomial has constraints at points.
        return self.constraints.sides(lambda t, order: model.rows_at(t, order, self.weights))


def for_each_column(one_fit: Callable[..., Result], data: Sequence[Data], *results: Any) -> Result:
    """Call `one_fit(*data, *results)` for b, or under `vmap` for each of its columns.

    All of `data` has the shapes of the first. The columns make the last axis of each array in
    `results`, and of whatever is returned.
    """
    b, weights = data[0].b, data[0].weights
    if b.ndim == 1:
        return one_fit(*data, *results)
    axes: Any = None, 1, 1 if weights is not None and weights.ndim == 2 else None
    in_axes = [Data(*axes)] * len(data) + [-1] * len(results)
    return jax.vmap(one_fit, in_axes, out_axes=-1)(*data, *results)
