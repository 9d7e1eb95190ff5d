"""Which arrays of a batch its members share, and which they each have their own of."""

import dataclasses
from collections.abc import Callable
from typing import Any, TypeVar

import jax

Tree = TypeVar("Tree")


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Each:
    """Marks a part of a pytree whose arrays have a leading axis of members."""

    value: Any


def own_parts(tree: Any) -> list[Any]:
    return [part.value for part in jax.tree.leaves(tree, _is_each) if _is_each(part)]


def member_count(tree: Any) -> int:
    return len(jax.tree.leaves(own_parts(tree))[0])


def map_arrays(
    tree: Tree, own: Callable[[Any], Any], shared: Callable[[Any], Any] = lambda leaf: leaf
) -> Tree:
    """Apply one function to the members' own arrays, and another to the shared ones."""

    def on_part(part: Any) -> Any:
        return Each(jax.tree.map(own, part.value)) if _is_each(part) else shared(part)

    return jax.tree.map(on_part, tree, is_leaf=_is_each)


def for_one_member(function: Callable[..., Tree], arguments: Any) -> Callable[[list[Any]], Tree]:
    """`function(*arguments)` as a function of one member's `own_parts`, for `vmap` or `lax.map`."""

    def call(parts: list[Any]) -> Tree:
        rest = iter(parts)
        own = jax.tree.map(lambda a: next(rest) if _is_each(a) else a, arguments, is_leaf=_is_each)
        return function(*own)

    return call


def for_all_members(function: Callable[..., Tree], *arguments: Any) -> Tree:
    """`function(*arguments)` under `vmap`, or just once if the members share all the arguments."""
    parts = own_parts(arguments)
    return jax.vmap(for_one_member(function, arguments))(parts) if parts else function(*arguments)


def _is_each(node: Any) -> bool:
    return isinstance(node, Each)
