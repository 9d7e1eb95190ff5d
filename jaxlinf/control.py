"""Branches that stay cheap under `vmap`."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

Tree = TypeVar("Tree")


def select(condition: Array, if_true: Tree, if_false: Tree) -> Tree:
    """Choose between two pytrees of one structure."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)


def update_if(condition: Array, update: Callable[[Tree], Tree], value: Tree) -> Tree:
    """`update(value)` where the condition holds, else `value`.

    Under `vmap`, `lax.cond` always runs both branches. This loop makes no trip unless some member
    of the batch needs it.
    """
    _, value = lax.while_loop(
        lambda carry: carry[0],
        lambda carry: (jnp.zeros_like(carry[0]), update(carry[1])),
        (condition, value),
    )
    return value
