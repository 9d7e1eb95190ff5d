"""The bounds after each iteration, for convergence plots."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array


class History(NamedTuple):
    """Entry k belongs to iterate k, and entry 0 to the start. Entries past the end are NaN.

    Attributes:
        beta: The largest residual of each iterate's x.
        lower_bound: What each iterate's multipliers prove.
    """

    beta: Array
    lower_bound: Array

    @property
    def gap(self) -> Array:
        """`beta - lower_bound`."""
        return self.beta - self.lower_bound


def blank_history(length: int, dtype: np.dtype) -> History:
    return History(jnp.full(length, jnp.nan, dtype), jnp.full(length, jnp.nan, dtype))


def record(history: History, iteration: Array | int, beta: Array, lower_bound: Array) -> History:
    """Fill in one entry, if the history is long enough to have it."""
    return History(
        history.beta.at[iteration].set(beta, mode="drop"),
        history.lower_bound.at[iteration].set(lower_bound, mode="drop"),
    )
