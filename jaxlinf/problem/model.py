"""What b is fitted with, as the user gave it: a matrix, or the abscissae of a polynomial."""

import abc
import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
from jax import Array

from jaxlinf.arithmetic import finite_part
from jaxlinf.certificate import Proposal
from jaxlinf.constraints.stated import Constraints, Sides
from jaxlinf.designs.dense import Dense
from jaxlinf.designs.design import Design
from jaxlinf.designs.weights import weigh
from jaxlinf.polynomial import Polynomial
from jaxlinf.precise import Precise
from jaxlinf.problem.problem import Frame, Problem
from jaxlinf.solution import Solution

Solver = Callable[[Design, Array, Array | None], Solution]
Result = TypeVar("Result")


class Model(abc.ABC):
    """Subclasses are pytrees, and a fit is differentiable in their leaves."""

    @abc.abstractmethod
    def design(self, weights: Array | None) -> Design:
        """The weighted matrix of one fit."""

    @abc.abstractmethod
    def made_finite(self, success: Array) -> "Model":
        """The same where a successful fit looks, and finite everywhere, so that 0 times it is 0."""

    def fit(self, solve: Solver, b: Array, weights: Array | None) -> Solution:
        """One fit."""
        return solve(self.design(weights), b, weights)

    def polynomial(self, x: Array, weights: Array | None) -> Polynomial | None:
        """The fit as a function, if it is one."""
        return None

    def on_domain(self, domain: Precise | None) -> "Model":
        """The model whose x is that of a polynomial on this domain, if that means anything."""
        return self

    def rows_at(self, t: Precise, derivative: int, weights: Array | None) -> Array:
        """The rows that give a derivative of the fit at these points, if it is a function."""
        raise NotImplementedError


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Matrix(Model):
    A: Array
    shards: int = dataclasses.field(default=1, metadata={"static": True})

    def design(self, weights: Array | None) -> Design:
        return Dense(self.A, weights, self.shards)

    def made_finite(self, success: Array) -> "Matrix":
        # Without `success`, so that a batch goes on sharing one matrix.
        return Matrix(finite_part(self.A), self.shards)


class Data(NamedTuple):
    """The arrays of a call, checked. b and the weights may have a last axis of separate fits."""

    model: Model
    b: Array
    weights: Array | None
    constraints: Constraints | None = None
    frame: Frame | None = None  # Of the weighted A, if a batch has factored it already.
    vertex: Proposal | None = None  # If a batch has found one already, which needs only judging.

    def problem(self) -> Problem:
        return Problem(self.model.design(self.weights), weigh(self.b, self.weights))

    def sides(self) -> Sides:
        assert self.constraints is not None
        return self.constraints.sides(functools.partial(self.model.rows_at, weights=self.weights))


def for_each_column(one_fit: Callable[..., Result], data: Sequence[Data], *results: Any) -> Result:
    """Call `one_fit(*data, *results)` for b, or for each of its columns.

    All of `data` has the shapes of the first. The columns make the last axis of each array in
    `results`, and of whatever is returned.
    """
    b, weights = data[0].b, data[0].weights
    if b.ndim == 1:
        return one_fit(*data, *results)
    axes: Any = None, 1, 1 if weights is not None and weights.ndim == 2 else None
    in_axes = [Data(*axes)] * len(data) + [-1] * len(results)
    return jax.vmap(one_fit, in_axes, out_axes=-1)(*data, *results)
