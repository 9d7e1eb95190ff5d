"""Derivatives of a nonlinear fit, from the conditions that hold at its stationary point.

The unknowns are x, β and the multipliers λ of the support, whose rows have signs s:

    s·r(x) = β on the support,        Jᵀ(s·λ) = ν,        Σλ = 1.

A parameter at a bound stays there, and its multiplier ν is the unknown in its place; the others
have ν = 0. An exact fit has no multipliers, and moves as the least-squares fit does. As for linear
fits the rule calls its own function, and so serves both modes at any order.
"""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero, zero_from_primal

from jaxlinf.derivatives.at_vertex import following
from jaxlinf.designs.design import NO_ROW
from jaxlinf.designs.weights import weigh
from jaxlinf.families.nonlinear.model import Model
from jaxlinf.families.nonlinear.solve import run_nonlinear
from jaxlinf.numerics.arithmetic import epsilon, finite_part, matmul, ratio
from jaxlinf.numerics.arrays import is_traced, scattered, take_rows
from jaxlinf.numerics.control import select
from jaxlinf.numerics.elimination import left_inverse
from jaxlinf.numerics.modes import in_own_modes
from jaxlinf.problem.residual import Residual, Task
from jaxlinf.results.solution import Solution
from jaxlinf.routes.options import Options

_with_rule = jax.custom_jvp(run_nonlinear, nondiff_argnums=(0,))


def run_nonlinear_differentiably(residual: Residual, task: Task, options: Options) -> Solution:
    return (_with_rule if is_traced((task, options)) else run_nonlinear)(residual, task, options)


@functools.partial(_with_rule.defjvp, symbolic_zeros=True)
@in_own_modes
def _rule(residual: Residual, primals: tuple[Task, Options], tangents: Any) -> tuple[Any, Any]:
    solution = run_nonlinear_differentiably(residual, *primals)
    # The first leaf is the start, which the solution does not follow.
    changes = enumerate(jax.tree.leaves(tangents[0]))
    moving = {j: d for j, d in changes if j and not isinstance(d, SymbolicZero)}
    fields = _moving_fields(residual, primals[0], moving, solution) if moving else {}
    still = jax.tree.map(functools.partial(zero_from_primal, symbolic_zeros=True), solution)
    return solution, dataclasses.replace(still, **fields)


@functools.partial(jax.jit, static_argnums=0)
def _moving_fields(
    residual: Residual, task: Task, changes: dict[int, Array], solution: Solution
) -> dict[str, Any]:
    """`changes` has the tangents of the task's leaves that move, by their places."""
    task = _without_masked_nan(residual, task, lax.stop_gradient(solution.x))
    conditions = _Conditions(residual, *lax.stop_gradient((task, solution)))
    (leaves, structure), z = jax.tree.flatten(task), conditions.unknowns(solution)
    matrix = (
        jax.jacfwd(conditions.equations)(z, task)
        if residual.has_forward_mode
        else jax.jacrev(conditions.equations)(z, task)
    )
    inverse = following(
        finite_part(left_inverse(lax.stop_gradient(finite_part(matrix)), len(z))), matrix
    )

    def task_with(moved: dict[int, Array]) -> Task:
        return jax.tree.unflatten(structure, [moved.get(j, leaf) for j, leaf in enumerate(leaves)])

    def if_solved(tangents: Any) -> Any:
        return jax.tree.map(lambda tangent: jnp.where(solution.success, tangent, 0), tangents)

    # In reverse mode, the first `if_solved` keeps a failed fit's NaN from what its batch shares.
    moved, changes = {j: leaves[j] for j in changes}, if_solved(changes)
    drift = jax.jvp(lambda moved: conditions.equations(z, task_with(moved)), (moved,), (changes,))[
        1
    ]
    tangents = -matmul(inverse, drift), changes
    return if_solved(
        jax.jvp(lambda z, moved: conditions.fields(z, task_with(moved)), (z, moved), tangents)[1]
    )


class _Conditions:
    """Which rows and bounds hold, and the units in which the system is well scaled."""

    def __init__(self, residual: Residual, task: Task, solution: Solution) -> None:
        point, support = Model(residual, task).point(solution.x), solution.support
        self.residual, self.solution, self.size = (
            residual,
            solution,
            jnp.where(point.beta > 0, point.beta, 1),
        )
        dual, held = take_rows(solution.dual, support), take_rows(point.r, support)
        # A row that ties without a multiplier is kept, since x may not be fixed without it.
        ties = abs(held) >= (1 - epsilon(held) ** 0.5) * point.beta
        self.holds, self.signs = (support != NO_ROW) & ((dual != 0) | ties), jnp.sign(held)
        self.is_exact = (support == NO_ROW).all()
        unit = ratio(1, jnp.maximum(point.slope / self.size, jnp.sqrt(point.bend / self.size)))
        self.unit = jnp.where(unit > 0, unit, 1)
        self.at_lower = self.at_upper = jnp.zeros(len(unit), bool)
        if task.bounds is not None and solution.multipliers is not None:
            self.at_upper = (solution.x == task.bounds[:, 1]) & (solution.multipliers.lower == 0)
            self.at_lower = (solution.x == task.bounds[:, 0]) & ~self.at_upper
        self.is_fixed = self.at_lower | self.at_upper

    def unknowns(self, solution: Solution) -> Array:
        """x counts from the solution, so that it keeps all its digits."""
        y = (solution.x - self.solution.x) / self.unit
        if (nu := solution.multipliers) is not None:
            y = jnp.where(self.is_fixed, (nu.lower + nu.upper) * self.unit / self.size, y)
        shares = jnp.where(self.holds, self.signs * take_rows(solution.dual, solution.support), 0)
        return jnp.concatenate([y, solution.beta[None] / self.size, shares])

    def equations(self, z: Array, task: Task) -> Array:
        x, nu, level, shares = self._parts(z, task)
        r = weigh(self.residual.values(task.constants, x), task.weights) / self.size
        J = weigh(self.residual.jacobian(task.constants, x), task.weights) * (self.unit / self.size)
        J = jnp.where(jnp.isfinite(J), J, 0)
        support = self.solution.support
        dual = jnp.where(self.holds, self.signs * shares, 0)
        slope = jnp.where(self.is_exact, matmul(r, J), matmul(dual, take_rows(J, support)))
        held = jnp.where(self.holds, self.signs * take_rows(r, support) - level, shares)
        total = jnp.where(self.is_exact, level, shares.sum() - 1)
        return jnp.concatenate([slope - nu, total[None], held])

    def fields(self, z: Array, task: Task) -> dict[str, Any]:
        x, nu, level, shares = self._parts(z, task)
        dual = jnp.where(self.holds, self.signs * shares, 0)
        fields = {
            "x": x,
            "beta": level * self.size,
            "dual": scattered(dual, self.solution.support, len(self.solution.dual)),
        }
        if (multipliers := self.solution.multipliers) is None:
            return fields
        nu = jnp.where(self.is_exact, 0, nu * self.size / self.unit)
        lower, upper = jnp.where(self.at_lower, nu, 0), jnp.where(self.at_upper, nu, 0)
        return {**fields, "multipliers": dataclasses.replace(multipliers, lower=lower, upper=upper)}

    def _parts(self, z: Array, task: Task) -> tuple[Array, ...]:
        m = len(self.unit)
        x = self.solution.x + self.unit * z[:m]
        if task.bounds is not None:
            x = jnp.where(
                self.at_lower, task.bounds[:, 0], jnp.where(self.at_upper, task.bounds[:, 1], x)
            )
        return x, jnp.where(self.is_fixed, z[:m], 0), z[m], z[m + 1 :]


def _without_masked_nan(residual: Residual, task: Task, x: Array) -> Task:
    """Reverse mode would spread a masked row's NaN. A finite entry stands in, if no row minds."""
    if task.weights is None:
        return task

    def filled(array: Array) -> Array:
        if not jnp.issubdtype(array.dtype, jnp.floating) or not array.size:
            return array
        known = jnp.isfinite(array)
        return jnp.where(known, array, lax.stop_gradient(jnp.where(known, array, -np.inf).max()))

    constants = list(map(filled, task.constants))
    before, after = (
        weigh(residual.values(own, x), task.weights) for own in (task.constants, constants)
    )
    is_same = abs(before - after).max() <= epsilon(x) ** 0.25 * abs(before).max()
    return task._replace(constants=select(is_same, constants, task.constants))
