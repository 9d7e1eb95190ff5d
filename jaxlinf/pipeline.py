"""What happens to checked arrays under `jit`: weigh, solve, and report bad values."""

import dataclasses
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlinf.control import select
from jaxlinf.designs.design import NO_ROW, Design, take_rows
from jaxlinf.designs.weights import weigh
from jaxlinf.problem.options import Options
from jaxlinf.problem.problem import Problem
from jaxlinf.routes.auto import solve_auto
from jaxlinf.routes.named import solve_named
from jaxlinf.solution import Solution, unsolved
from jaxlinf.status import Status

Result = TypeVar("Result")


def run(program: Callable[..., Solution], arrays: tuple[Any, ...], options: Options) -> Solution:
    """Call a jitted program on the arrays and the options.

    Most of the time that "auto" takes to compile goes to attempts that it seldom makes. Where the
    outcome of the first can be read, they are not compiled until a fit needs them.
    """
    traced = any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves((arrays, options)))
    if options.method is None and not traced:
        first = program(*arrays, dataclasses.replace(options, first_attempt_only=True))
        # Constants under `jit` are concrete, but what comes of them is not.
        readable = not isinstance(first.status, jax.core.Tracer)
        if readable and np.all(np.asarray(first.status) == Status.SOLVED):
            return first
    return program(*arrays, options)


def for_each_column(
    one_fit: Callable[[Array, Array | None], Result], b: Array, weights: Array | None
) -> Result:
    """Fit b, or each of its columns, which then make the last axis of every field."""
    if b.ndim == 1:
        return one_fit(b, weights)
    weights_axis = 1 if weights is not None and weights.ndim == 2 else None
    return jax.vmap(one_fit, in_axes=(1, weights_axis), out_axes=-1)(b, weights)


def solve(design: Design, b: Array, weights: Array | None, options: Options) -> Solution:
    """One fit. The design has the weights already, and b does not."""
    design, b, weights = _without_derivatives((design, b, weights))
    n, m = design.shape
    negative = jnp.bool_(False) if weights is None else (weights < 0).any()
    # NaN ends every loop at once, so a refused member does not hold up its batch.
    problem = Problem(design, jnp.where(negative, jnp.nan, weigh(b, weights)))
    if options.method is None:
        solution = solve_auto(problem, options)
    else:
        solution = solve_named(problem, options.method, options)
    solution = dataclasses.replace(solution, support=_tidy_support(solution.support, n, weights))
    refusal = jnp.where(negative, Status.NEGATIVE_WEIGHT, Status.NON_FINITE)
    blank = jax.tree.map(lambda bound: jnp.full_like(bound, jnp.nan), solution.history)
    refused = dataclasses.replace(unsolved(n, m, b.dtype, refusal), history=blank)
    return select(solution.status == Status.NON_FINITE, refused, solution)


@jax.custom_jvp
def _without_derivatives(data: Any) -> Any:
    """Left alone, forward mode would follow the iterations, and return a wrong derivative."""
    return data


@_without_derivatives.defjvp
def _refuse(primals: Any, tangents: Any) -> Any:
    raise NotImplementedError(
        "jaxlinf cannot differentiate through a fit. Wrap its arguments in jax.lax.stop_gradient; "
        "the gradient of beta in b is weights * solution.dual."
    )


def _tidy_support(support: Array, n: int, weights: Array | None) -> Array:
    """Each row once, ascending, with the padding last.

    An exact fit has spare slots, which a repeated row or a row of weight 0 may fill.
    """
    spare = (support == NO_ROW) | jnp.tril(support[:, None] == support, -1).any(1)
    if weights is not None:
        spare |= take_rows(weights, support) == 0
    ordered = jnp.sort(jnp.where(spare, n, support))
    return jnp.where(ordered == n, NO_ROW, ordered)
