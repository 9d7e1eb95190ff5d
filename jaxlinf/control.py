"""Branches and loops that stay cheap and safe under `vmap`."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap

Tree = TypeVar("Tree")


def select(condition: Array, if_true: Tree, if_false: Tree) -> Tree:
    """Choose between two pytrees of one structure."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)


def repeat_while(
    condition: Callable[[Tree], Array], step: Callable[[Tree], Tree], value: Tree
) -> Tree:
    """`lax.while_loop` for a condition that involves floating-point arithmetic.

    Under `vmap`, JAX evaluates a loop's condition twice: to go on, and to choose the members that
    move. XLA may round the two differently, and a member at the threshold then holds the loop open
    for ever without moving. Here the condition is evaluated once, and carried.
    """

    def trip(carry: tuple[Array, Tree]) -> tuple[Array, Tree]:
        value = step(carry[1])
        return condition(value), value

    return lax.while_loop(lambda carry: carry[0], trip, (condition(value), value))[1]


def update_if(condition: Array, update: Callable[..., Tree], value: Tree, *inputs: Any) -> Tree:
    """`update(value, *inputs)` where the condition holds, else `value`.

    Under `vmap`, `lax.cond` always runs both branches. This loop makes no trip unless some member
    of the batch needs it. XLA may move work on closed-over arrays out of a loop, and so do it
    every time; work on `inputs` it cannot move.
    """

    def trip(carry: tuple[Array, Tree]) -> tuple[Array, Tree]:
        pending, pinned = lax.optimization_barrier((carry[0], inputs))
        return jnp.zeros_like(pending), update(carry[1], *pinned)

    return lax.while_loop(lambda carry: carry[0], trip, (condition, value))[1]


def branch_if(condition: Array, update: Callable[..., Tree], value: Tree, *inputs: Any) -> Tree:
    """`update_if` for an `update` that closes over no array, and is never differentiated.

    Outside `vmap` it is a true branch. Unlike a loop, that lets XLA drop the parts of a large value
    that nobody reads.
    """

    @custom_vmap
    def branch(condition: Array, value: Tree, inputs: Any) -> Tree:
        return lax.cond(condition, update, lambda value, *_: value, value, *inputs)

    @branch.def_vmap
    def batch(_: int, batched: Any, *arguments: Any) -> tuple[Tree, Any]:
        axes = jax.tree.map(lambda is_batched: 0 if is_batched else None, tuple(batched))
        looped = jax.vmap(
            lambda holds, value, inputs: update_if(holds, update, value, *inputs), axes
        )
        results = looped(*arguments)
        return results, jax.tree.map(lambda _: True, results)

    return branch(condition, value, inputs)
