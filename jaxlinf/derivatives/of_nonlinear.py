"""The derivative rule of a nonlinear fit: the implicit function theorem on its `Conditions`.

As for linear fits the rule calls its own function, and so serves both modes at any order.
"""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero, zero_from_primal

from jaxlinf.derivatives.at_stationary_point import Conditions
from jaxlinf.derivatives.at_vertex import following
from jaxlinf.families.nonlinear.model import Model
from jaxlinf.families.nonlinear.solve import run_nonlinear
from jaxlinf.numerics.arithmetic import epsilon, finite_part, matmul
from jaxlinf.numerics.arrays import is_traced
from jaxlinf.numerics.elimination import left_inverse
from jaxlinf.numerics.modes import in_own_modes, varies_within, varying_alike
from jaxlinf.results.solution import Solution
from jaxlinf.routes.options import Options

_with_rule = jax.custom_jvp(run_nonlinear)


def run_nonlinear_differentiably(model: Model, options: Options) -> Solution:
    return (_with_rule if is_traced((model, options)) else run_nonlinear)(model, options)


@functools.partial(_with_rule.defjvp, symbolic_zeros=True)
@in_own_modes
def _rule(primals: tuple[Model, Options], tangents: Any) -> tuple[Any, Any]:
    solution = run_nonlinear_differentiably(*primals)
    # The first leaf is the start, which the solution does not follow.
    changes = enumerate(jax.tree.leaves(tangents[0]))
    moving = {j: d for j, d in changes if j and not isinstance(d, SymbolicZero)}
    fields = _moving_fields(primals[0], moving, solution) if moving else {}
    still = jax.tree.map(functools.partial(zero_from_primal, symbolic_zeros=True), solution)
    return solution, dataclasses.replace(still, **fields)


@jax.jit
def _moving_fields(model: Model, changes: dict[int, Array], solution: Solution) -> dict[str, Any]:
    """`changes` has the tangents of the model's leaves that move, by their places."""
    model = _without_masked_nan(model, lax.stop_gradient(solution.x))
    conditions = Conditions(*lax.stop_gradient((model, solution)))
    (leaves, structure), z = jax.tree.flatten(model), conditions.unknowns(solution)
    jacobian = jax.jacfwd if model.residual.has_forward_mode else jax.jacrev
    matrix = jacobian(conditions.equations)(z, model)
    inverse = varying_alike(left_inverse)(finite_part(lax.stop_gradient(matrix)), len(z))
    inverse = following(finite_part(inverse), matrix)

    def model_with(moved: dict[int, Array]) -> Model:
        return jax.tree.unflatten(structure, [moved.get(j, leaf) for j, leaf in enumerate(leaves)])

    def if_solved(tangents: Any) -> Any:
        return _where(solution.success, tangents, jax.tree.map(jnp.zeros_like, tangents))

    # In reverse mode, this keeps a failed fit's NaN from what its batch shares.
    moved, changes = {j: leaves[j] for j in changes}, if_solved(changes)
    _, drift = jax.jvp(lambda own: conditions.equations(z, model_with(own)), (moved,), (changes,))
    point, tangents = (z, moved), (-matmul(inverse, drift), changes)
    _, fields = jax.jvp(lambda z, own: conditions.fields(z, model_with(own)), point, tangents)
    return if_solved(fields)


def _without_masked_nan(model: Model, x: Array) -> Model:
    """Reverse mode would spread a masked row's NaN. A finite entry stands in, if no row minds."""
    if model.task.weights is None:
        return model

    def filled(array: Array) -> Array:
        if not jnp.issubdtype(array.dtype, jnp.floating) or not array.size:
            return array
        known = jnp.isfinite(array)
        return jnp.where(known, array, lax.stop_gradient(jnp.where(known, array, -np.inf).max()))

    constants = list(map(filled, model.task.constants))
    before, after = model.values(x), model.with_constants(constants).values(x)
    is_same = abs(before - after).max() <= epsilon(x) ** 0.25 * abs(before).max()
    return model.with_constants(_where(is_same, constants, model.task.constants))


def _where(condition: Array, if_true: Any, if_false: Any) -> Any:
    """An array that the devices of a `shard_map` share cannot follow one device's condition."""

    def choose(new: Array, old: Array) -> Array:
        is_open = new is not old and varies_within(condition, new)
        return jnp.where(condition, new, old) if is_open else new

    return jax.tree.map(choose, if_true, if_false)
