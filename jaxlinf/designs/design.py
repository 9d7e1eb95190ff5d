"""The interface between the methods and the matrix."""

import abc
import dataclasses
from collections.abc import Callable
from typing import Any

import jax
from jax import Array

GramSolver = Callable[[Array], Array]

# Lists of rows have a fixed length under `jit`. This index pads them.
NO_ROW = -1


class Design(abc.ABC):
    """An n × m matrix A, stored or not, with the row weights applied. Subclasses are pytrees."""

    # Equal runs of rows, none of which lies on more than one device.
    shards: int = 1

    def map_shards(self, function: Callable[..., Any], *vectors: Array) -> Any:
        """Stack `function(design, *vectors)` over the shards, each with its own rows.

        As it stands, this is for a dataclass whose arrays all run along the rows.
        """
        whole = dataclasses.replace(self, shards=1)  # type: ignore[type-var]
        parts = jax.tree.map(lambda a: a.reshape(self.shards, -1, *a.shape[1:]), (whole, *vectors))
        return jax.vmap(function)(*parts)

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
    def stored(self) -> Array:
        """All the rows."""

    @abc.abstractmethod
    def gram_solver(self, diagonal: Array) -> GramSolver:
        """Factor AᵀDA once, and return a function that solves with it."""

    def transformed(self, transform: Array, inverse: Array) -> "Design":
        """The design A·transform. `inverse` undoes `transform` on its nonzero columns."""
        raise NotImplementedError("Only the user's own design is ever transformed.")
