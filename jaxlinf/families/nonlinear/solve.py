"""One nonlinear fit, from checked arrays of either kind to its solution."""

import functools

import jax
import numpy as np
from jax import Array

from jaxlinf.designs.design import NO_ROW
from jaxlinf.families.nonlinear.model import Model
from jaxlinf.families.nonlinear.trust_region import Search, search
from jaxlinf.numerics.arrays import is_traced, namespace, scattered
from jaxlinf.problem.residual import Residual, Task
from jaxlinf.results.multipliers import Multipliers
from jaxlinf.results.solution import Solution
from jaxlinf.results.status import Status, first_that_holds, limit_or_stall
from jaxlinf.routes.options import Options

DEFAULT_MAX_ITER = 500


def solve_nonlinear(residual: Residual, task: Task, options: Options) -> Solution:
    xp, model, x, refusals = namespace(task.start), Model(residual, task), task.start, []
    if task.weights is not None:
        refusals.append(((task.weights < 0).any(), Status.NEGATIVE_WEIGHT))
    if task.bounds is not None:
        lower, upper = task.bounds.T
        is_empty = (lower > upper) | (lower == np.inf) | (upper == -np.inf)
        refusals.append((is_empty.any(), Status.INFEASIBLE))
        x = xp.minimum(xp.maximum(x, lower), upper)
    start = model.point(x)
    refusals.append((start.beta == np.inf, Status.NON_FINITE))
    is_refused = xp.stack([holds for holds, _ in refusals]).any()
    start = start._replace(beta=xp.where(is_refused, np.inf, start.beta))

    limit = xp.asarray(options.limit(DEFAULT_MAX_ITER), np.int32)
    last = search(model, start, limit, options.final_tol(x))
    endings = *refusals, (last.verdict.holds, Status.STATIONARY)
    status = first_that_holds(*endings, otherwise=limit_or_stall(last.walk.steps >= limit))
    return _report(last, task, status, is_refused)


def _report(last: Search, task: Task, status: Array, is_refused: Array) -> Solution:
    xp, point, linear = namespace(last.walk.point.x), last.walk.point, last.linear
    is_blank = is_refused | last.verdict.is_exact
    dual, multipliers = xp.where(is_blank, 0, linear.dual), None
    if task.bounds is not None:
        gradient, none = xp.where(is_blank, 0, last.verdict.gradient), point.x[:0]
        at_lower, at_upper = point.x == task.bounds.T
        lower = xp.where(at_lower, xp.maximum(gradient, 0), 0)
        upper = xp.where(at_upper, xp.minimum(gradient, 0), 0)
        multipliers = Multipliers(ub=none, eq=none, lower=lower, upper=upper, constraints=())
    return Solution(
        x=xp.where(is_refused, np.nan, point.x),
        beta=xp.where(is_refused, np.nan, point.beta),
        lower_bound=xp.zeros_like(point.beta),
        dual=scattered(dual, linear.support, len(point.r)),
        support=xp.where(is_blank, NO_ROW, linear.support),
        rank=linear.rank,
        status=status,
        iterations=last.walk.steps,
        multipliers=multipliers,
    )


def run_nonlinear(residual: Residual, task: Task, options: Options) -> Solution:
    """A plain call takes its steps in NumPy, and compiles only the residual."""
    if is_traced((task, options)):
        return _compiled(residual, task, options)
    arrays, options = jax.tree.map(np.asarray, (task._replace(constants=[]), options))
    with np.errstate(all="ignore"):
        solution = solve_nonlinear(residual, arrays._replace(constants=task.constants), options)
    return jax.device_put(solution)


@functools.partial(jax.jit, static_argnums=0)
def _compiled(residual: Residual, task: Task, options: Options) -> Solution:
    # Under `jax.disable_jit` NumPy's arrays arrive as they are, perhaps beside JAX's.
    return solve_nonlinear(residual, *jax.tree.map(jax.numpy.asarray, (task, options)))
