"""The interface between the methods and the matrix."""

import abc
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import cho_solve

from jaxlinf.arithmetic import epsilon

GramSolver = Callable[[Array], Array]

# Row lists have a fixed length under `jit`. This index pads them.
NO_ROW = -1


class Design(abc.ABC):
    """An n × m matrix A, stored or not, with the row weights applied. Subclasses are pytrees."""

    @property
    @abc.abstractmethod
    def shape(self) -> tuple[int, int]:
        """(n, m)."""

    @abc.abstractmethod
    def matvec(self, x: Array) -> Array:
        """A x."""

    @abc.abstractmethod
    def rmatvec(self, y: Array) -> Array:
        """Aᵀy."""

    @abc.abstractmethod
    def rows(self, index: Array) -> Array:
        """The listed rows of A."""

    @abc.abstractmethod
    def gram_solver(self, diagonal: Array) -> GramSolver:
        """Factor AᵀDA once, and return a function that solves with it."""

    @abc.abstractmethod
    def transformed(self, transform: Array, inverse: Array) -> "Design":
        """The design A·transform. `inverse` undoes `transform` on its nonzero columns."""


def take_rows(values: Array, index: Array) -> Array:
    """The listed rows of an array. An index out of range, such as `NO_ROW`, gives the nearest."""
    return values.at[index].get(mode="clip", wrap_negative_indices=False)


def cholesky_solver(gram: Array) -> GramSolver:
    """A solver for a Gram matrix that may be singular to working precision.

    Zero columns are left out. Near a degenerate optimum the smallest eigenvalues drown in
    rounding, so the diagonal is raised by about that rounding.
    """
    diagonal = jnp.diagonal(gram)
    shift = jnp.where(diagonal > 0, (len(gram) + 4) * epsilon(gram) * diagonal, 1)
    factor = jnp.linalg.cholesky(gram + jnp.diag(shift))
    return lambda rhs: cho_solve((factor, True), rhs)
