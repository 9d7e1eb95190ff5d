"""A chunk of small plain fits: solved in lanes, and certified one by one like any other."""

from collections.abc import Callable
from typing import Any

import jax
from jax import Array

from jaxlinf.batch.members import Each, for_one_member, own_parts
from jaxlinf.designs.weights import weigh
from jaxlinf.problem.model import Data, Model
from jaxlinf.problem.options import Options
from jaxlinf.vertex.lanes import suits_lanes, vertices_in_lanes

# With fewer, the lanes do not repay their compilation.
FEWEST_LANES = 16


def runs_in_lanes(data: Data, options: Options, n: int, m: int) -> bool:
    plain = data.constraints is None and options.init is None and options.max_iter is None
    # One column may be a polynomial of degree 0, whose rows would not show a missing t.
    return options.makes_attempts and plain and m > 1 and suits_lanes(n, m)


def with_vertices(data: Data) -> Data:
    def for_all(function: Callable[..., Array], *arguments: Any) -> Array:
        parts = own_parts(arguments)
        return (
            jax.vmap(for_one_member(function, arguments))(parts) if parts else function(*arguments)
        )

    vertices = vertices_in_lanes(
        for_all(_columns, data.model, data.weights), for_all(weigh, data.b, data.weights)
    )
    return data._replace(vertex=Each(vertices))  # type: ignore[arg-type]


def _columns(model: Model, weights: Array | None) -> Array:
    return model.design(weights).stored().T
