"""The function to approximate, with its weight."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax.numpy as jnp
from jax import Array, lax

from jaxlinf.designs.weights import weigh
from jaxlinf.pipeline import is_traced
from jaxlinf.polynomial import Polynomial
from jaxlinf.problem.arrays import read_unmasked

Function = Callable[[Array], Any]
Tree = TypeVar("Tree")


class Samples(NamedTuple):
    t: Array
    values: Array
    weights: Array

    def at(self, index: Any) -> "Samples":
        return Samples(*(part[index] for part in self))

    def error(self, polynomial: Polynomial) -> Array:
        return weigh((self.values - polynomial(self.t)).ravel(), self.weights.ravel()).reshape(
            self.t.shape
        )


class Target(NamedTuple):
    f: Function
    weight: Function | None
    relative: bool

    def sample(self, t: Array) -> Samples:
        """The user's functions see one flat array."""
        values = _call(self.f, "f", t)
        weights = jnp.ones_like(t) if self.weight is None else _call(self.weight, "weight", t)
        if self.relative:
            weights = weights / jnp.where(weights == 0, 1, jnp.abs(values))
        return Samples(t, values, weights)

    def frozen_sample(self, t: Array) -> Samples:
        return lax.stop_gradient(self.sample(t))


def loop(condition: Callable[[Tree], Array], step: Callable[[Tree], Tree], value: Tree) -> Tree:
    """A loop that calls the user's functions.

    On concrete values it runs in Python, so that f need not be written in JAX, and a new f compiles
    nothing. The condition must be exact, as for `lax.while_loop` under `vmap`.
    """
    if is_traced(value):
        return lax.while_loop(condition, step, value)
    while condition(value):
        value = step(value)
    return value


def _call(function: Function, name: str, t: Array) -> Array:
    flat = t.ravel()
    values = read_unmasked(function(flat), f"The result of {name}")
    if values.shape not in ((), flat.shape):
        raise ValueError(
            f"{name} must return one value for each point, {flat.shape}, not {values.shape}."
        )
    return jnp.broadcast_to(jnp.asarray(values, t.dtype), flat.shape).reshape(t.shape)
