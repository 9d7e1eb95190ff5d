"""One member's attempt in lanes: a vertex that is solved, or else left to the general route."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_batching import custom_vmap

from jaxlinf.certificate.optimum import Proposal, Verdict, certify
from jaxlinf.numerics.modes import in_own_modes, varying_alike
from jaxlinf.numerics.packed import largest_magnitude
from jaxlinf.problem.constraints import Sides
from jaxlinf.problem.problem import Problem
from jaxlinf.results.status import Status, first_that_holds
from jaxlinf.vertex.lane_exchange import nearly_exact
from jaxlinf.vertex.lane_rows import LaneRows
from jaxlinf.vertex.lanes import vertices_in_lanes


def solve_in_lane(
    problem: Problem, favoured: Array | None, tol: Array, max_steps: Array | int
) -> Verdict:
    """For use under `vmap`, whose members are the lanes. `favoured` has rows to start from."""
    rows, region = LaneRows(problem.design.stored().T, problem.b), problem.region
    sides = region and region.sides._replace(matrix=region.sides.matrix.T)
    vertex = _vertex(rows, sides, favoured)
    if region is not None:
        x = region.within_box(region.zero_if_negligible(vertex.point.x))
        beta = jnp.maximum(largest_magnitude(problem.residual(x)), 0 * vertex.point.beta)
        vertex = vertex._replace(point=vertex.point._replace(x=x, beta=beta))
    verdict = certify(problem, None, vertex, jnp.minimum(tol, nearly_exact(tol)))
    solved = (verdict.status == int(Status.SOLVED)) & (vertex.iterations <= max_steps)
    if region is not None:
        solved &= region.holds_closely(verdict.x)
    finite = (largest_magnitude(rows.b) < np.inf) & (largest_magnitude(rows.columns) < np.inf).all()
    status = first_that_holds(
        (~finite, Status.NON_FINITE), (solved, Status.SOLVED), otherwise=Status.STALLED
    )
    return verdict._replace(status=status, rank=jnp.int32(len(verdict.x)))


def is_left(status: Array) -> Array:
    """Whether the general route must fit a member of the lanes again."""
    return (status == int(Status.STALLED)) | (status == int(Status.ILL_CONDITIONED))


@custom_vmap
def _vertex(rows: LaneRows, sides: Sides | None, favoured: Array | None) -> Proposal:
    one_lane = jax.tree.map(lambda array: array[None], (rows, sides, favoured))
    return jax.tree.map(lambda field: field[0], vertices_in_lanes(*one_lane))


@_vertex.def_vmap
@in_own_modes
@varying_alike
def _vertices(lanes: int, batched: Any, *arguments: Any) -> tuple[Proposal, Any]:
    rows, *rest = jax.tree.map(lambda a, own: a if own else a[None], arguments, tuple(batched))
    rows = rows._replace(b=jnp.broadcast_to(rows.b, (lanes, rows.b.shape[1])))
    vertices = vertices_in_lanes(rows, *rest)
    return vertices, jax.tree.map(lambda _: True, vertices)
