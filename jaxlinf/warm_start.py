"""`init`: what an earlier solution says about the rows that will hold this fit.

It only chooses rows. No number of it reaches the answer, so a bad one costs nothing but steps.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxlinf.arithmetic import combine, finite_part
from jaxlinf.designs.design import NO_ROW, Design, take_rows
from jaxlinf.precise import Precise
from jaxlinf.problem.problem import Hint, Problem
from jaxlinf.solution import Solution
from jaxlinf.sweep import sweep

# The old multipliers still suit their rows if they prove this share of the old β on the new data.
CREDIBLE_SHARE = 0.75


class Earlier(NamedTuple):
    """The fields of `init` that are used."""

    x: Array
    beta: Array
    dual: Array
    support: Array
    domain: Precise | None
    basis: Array | None


def read_init(init: Any, shape: tuple[int, ...]) -> Earlier | None:
    """Check `init` against the shape that x will have."""
    if init is None:
        return None
    if not isinstance(init, Solution):
        raise TypeError(f"init must be an earlier Solution or None, not {type(init).__name__}.")
    if init.x.shape != shape:
        raise ValueError(f"init.x has shape {init.x.shape}, but this fit's x has shape {shape}.")
    domain = None if init.polynomial is None else init.polynomial._ends
    return Earlier(init.x, init.beta, init.dual, init.support, domain, init._basis)


def hint_from(earlier: Earlier, design: Design, b: Array) -> Hint:
    """`design` has the new rows, in the coordinates of the earlier x."""
    problem = Problem(design, b)
    x, beta = (finite_part(value.astype(b.dtype)) for value in (earlier.x, earlier.beta))
    worst = sweep(problem, x, beta).rows

    def residual(index: Array) -> Array:
        rows, values = problem.rows(index)
        return values - combine(rows, x)

    support = jnp.where(earlier.support < len(b), earlier.support, NO_ROW)
    dual = jnp.where(support == NO_ROW, 0, take_rows(earlier.dual, support))
    credible = (dual * residual(support)).sum() >= CREDIBLE_SHARE * beta
    # A window that slides renumbers the rows. Those that held the fit still have its residual.
    count = len(support)
    distance = jnp.abs(jnp.abs(residual(worst)) - beta)
    _, nearest = lax.top_k(jnp.pad(-distance, (0, count), constant_values=-jnp.inf), count)
    moved = jnp.pad(worst, (0, count), constant_values=NO_ROW)[nearest]
    moved = jnp.where(earlier.support == NO_ROW, NO_ROW, moved)
    return Hint(worst, jnp.where(credible, support, moved), earlier.basis)
