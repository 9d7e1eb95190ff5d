"""The functions that a linear approximation combines."""

import abc
import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxlinf.designs.recurrence import table
from jaxlinf.families.target import Function
from jaxlinf.numerics.arithmetic import finite_part, ratio
from jaxlinf.numerics.arrays import namespace
from jaxlinf.numerics.precise import Precise, to_window
from jaxlinf.problem.abscissae import Abscissae, Form
from jaxlinf.results.polynomial import Polynomial

# Every so many points of the grid are enough to see how much a function varies.
STRIDE = 4


class Space(abc.ABC):
    """A basis of m functions."""

    m: int

    @abc.abstractmethod
    def rows(self, t: Array) -> Array:
        """The functions at flat points, (n, m)."""

    @abc.abstractmethod
    def rows_at(self, t: Precise, order: int) -> Array:
        """The same for a derivative of this order, at the points of a constraint."""

    def rounding(self, on_grid: Array) -> Callable[[Array], Array]:
        """Takes rows to the rounding of their entries, in units of ε."""
        return abs

    @property
    def returned(self) -> "Space":
        """The basis that the user's x refers to."""
        return self

    def coefficients(self, x: Array) -> Array:
        """The same function in that basis."""
        return x

    def polynomial(self, x: Array) -> Polynomial | None:
        return None


@dataclasses.dataclass(frozen=True)
class Chebyshev(Space):
    """The polynomials of a degree, in the variable that maps these ends to ±1."""

    m: int
    ends: Array

    def rows(self, t: Array) -> Array:
        return table("chebyshev", to_window(Precise(t), Precise(self.ends)), self.m)

    def rows_at(self, t: Precise, order: int) -> Array:
        form = Form(self.m - 1, "chebyshev", False)
        return Abscissae(t, Precise(self.ends), form).rows_at(t, order, None)

    def rounding(self, on_grid: Array) -> Callable[[Array], Array]:
        # Rounding t moves Tₖ by about k times as much.
        return lambda rows: abs(rows[:, :1]) * np.arange(1, self.m + 1, dtype=rows.dtype)

    def polynomial(self, x: Array) -> Polynomial:
        return Polynomial(coef=x, domain=namespace(x).asarray(self.ends), basis="chebyshev")


@dataclasses.dataclass(frozen=True)
class OwnBasis(Space):
    m: int
    function: Function

    def rows(self, t: Array) -> Array:
        return self.function(t)

    def rows_at(self, t: Precise, order: int) -> Array:
        def slope(function: Function) -> Function:
            return lambda t: jax.jvp(function, (t,), (jax.numpy.ones_like(t),))[1]

        function: Any = self.function
        for _ in range(order):
            function = slope(function)
        try:
            return function(t.lead.ravel())
        except jax.errors.JAXTypeError as error:
            raise TypeError("constraints on a derivative need a basis written in JAX.") from error

    def rounding(self, on_grid: Array) -> Callable[[Array], Array]:
        # A function that swings k times has had an argument of about k rounded, as Tₖ has.
        rows = finite_part(on_grid[::STRIDE])
        swings = ratio(abs(rows[1:] - rows[:-1]).sum(0), 2 * abs(rows).max(0))
        return lambda rows: abs(rows) * (1 + swings)
