"""What happens to checked arrays under `jit`: weigh, solve, and report bad values."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlinf.arithmetic import LONGEST_FUSED_SUM
from jaxlinf.control import select
from jaxlinf.designs.design import NO_ROW, Design, take_rows
from jaxlinf.designs.weights import weigh
from jaxlinf.problem.model import Data, for_each_column
from jaxlinf.problem.options import Options
from jaxlinf.problem.problem import Problem
from jaxlinf.routes.auto import judge_lane, solve_auto
from jaxlinf.routes.constrained import solve_constrained
from jaxlinf.routes.few_rows import solve_on_few_rows
from jaxlinf.routes.named import solve_named
from jaxlinf.routes.smooth import solve_smooth
from jaxlinf.solution import Solution, unsolved
from jaxlinf.status import Status, first_that_holds
from jaxlinf.warm_start import Earlier, hint_from


def run(data: Data, options: Options) -> Solution:
    """Call the jitted program.

    Most of the time that "auto" takes to compile goes to attempts that it seldom makes. Where the
    outcome of the first can be read, they are not compiled until a fit needs them.
    """
    if options.makes_attempts and data.constraints is None and not is_traced((data, options)):
        first = _fit(data, dataclasses.replace(options, first_attempt_only=True))
        # Constants under `jit` are concrete, but what comes of them is not.
        if not is_traced(first.status) and np.all(np.asarray(first.status) == Status.SOLVED):
            return first
    return _fit(data, options)


def is_traced(tree: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


@jax.jit
def _fit(data: Data, options: Options) -> Solution:
    def one_fit(data: Data, init: Earlier | None) -> Solution:
        return solve_data(data, dataclasses.replace(options, init=init))

    return for_each_column(one_fit, [data], options.init)


def solve_data(data: Data, options: Options) -> Solution:
    """One fit."""
    return data.model.fit(functools.partial(_solve, options, data), data.b, data.weights)


def _solve(
    options: Options, data: Data, design: Design, b: Array, weights: Array | None
) -> Solution:
    """The design has the weights already, and b does not."""
    n, m = design.shape
    negative = jnp.bool_(False) if weights is None else (weights < 0).any()
    smoothing = None if options.smoothing is None else jnp.asarray(options.smoothing, b.dtype)
    no_such_gap = False if smoothing is None else ~((smoothing > 0) & jnp.isfinite(smoothing))
    # NaN ends every loop at once, so a refused member does not hold up its batch.
    problem = Problem(
        design, jnp.where(negative | no_such_gap, jnp.nan, weigh(b, weights)), data.frame
    )
    if options.init is not None:
        as_before = data.model.on_domain(options.init.domain).design(weights)
        problem = problem._replace(hint=hint_from(options.init, as_before, problem.b))
    if data.constraints is not None:
        solution = solve_constrained(problem, data.constraints, data.sides(), options)
    elif smoothing is not None:
        solution = solve_smooth(problem, weights, smoothing, options)
    elif data.vertex is not None:
        solution = judge_lane(problem, data.vertex, options)
    elif options.method is None:
        solution = solve_auto(problem, options)
    elif options.on_few_rows:
        solution = solve_on_few_rows(problem, options.method, options)
    else:
        solution = solve_named(problem, options.method, options)
    solution = dataclasses.replace(solution, support=_tidy_support(solution.support, n, weights))
    refusal = first_that_holds(
        (negative, Status.NEGATIVE_WEIGHT),
        (no_such_gap, Status.INVALID_SMOOTHING),
        otherwise=solution.status,
    )
    blank = jax.tree.map(lambda bound: jnp.full_like(bound, jnp.nan), solution.history)
    refused = dataclasses.replace(
        unsolved(n, m, b.dtype, refusal),
        history=blank,
        multipliers=solution.multipliers,
        _basis=solution._basis,
    )
    no_fit = (solution.status == Status.NON_FINITE) | (solution.status == Status.INFEASIBLE)
    return select(no_fit, refused, solution)


def _tidy_support(support: Array, n: int, weights: Array | None) -> Array:
    """Each row once, ascending, with the padding last.

    An exact fit has spare slots, which a repeated row or a row of weight 0 may fill.
    """
    spare = (support == NO_ROW) | jnp.tril(support[:, None] == support, -1).any(1)
    if weights is not None:
        spare |= take_rows(weights, support) == 0
    ordered = _sorted(jnp.where(spare, n, support))
    return jnp.where(ordered == n, NO_ROW, ordered)


def _sorted(values: Array) -> Array:
    """Under `vmap`, counting is several times faster on a short array than XLA's sort."""
    if len(values) > LONGEST_FUSED_SUM + 1:
        return jnp.sort(values)
    places = np.arange(len(values))
    before = (values < values[:, None]) | ((values == values[:, None]) & (places < places[:, None]))
    return jnp.where(before.sum(1) == places[:, None], values, 0).sum(1, dtype=values.dtype)
