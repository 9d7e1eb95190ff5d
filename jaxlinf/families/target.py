"""The function to approximate, with its weight."""

from collections.abc import Callable
from typing import Any, NamedTuple

from jax import Array

from jaxlinf.designs.recurrence import evaluate
from jaxlinf.numerics.arrays import namespace, on_host
from jaxlinf.numerics.precise import Precise, to_window

# Takes a flat array, and returns one of the same shape and dtype.
Function = Callable[[Array], Array]


class Samples(NamedTuple):
    t: Array
    values: Array
    weights: Array

    def at(self, index: Any) -> "Samples":
        return Samples(*(part[index] for part in self))

    def error(self, coef: Array, ends: Array) -> Array:
        """The weighted error of a Chebyshev series on this interval."""
        error = self.values - evaluate("chebyshev", to_window(Precise(self.t), Precise(ends)), coef)
        return self.weights * namespace(error).where(self.weights == 0, 0, error)


class Target(NamedTuple):
    f: Function
    weight: Function | None
    relative: bool

    def sample(self, t: Array) -> Samples:
        values = self.f(t.ravel()).reshape(t.shape)
        weights = self.weight(t.ravel()).reshape(t.shape) if self.weight else 0 * t + 1
        if self.relative:
            xp = namespace(weights if on_host(values) else values)
            weights = weights / xp.where(weights == 0, 1, abs(values))
        return Samples(t, values, weights)
