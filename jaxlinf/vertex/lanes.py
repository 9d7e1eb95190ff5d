"""Exchange steps for many small fits at once, one in each lane of the vector unit.

There is no working set and no guard. A fit that these steps do not take to a vertex which the
certificate accepts is left to the general route.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlinf.certificate.optimum import DualOn, Proposal
from jaxlinf.designs.design import NO_ROW
from jaxlinf.numerics.arithmetic import fold
from jaxlinf.numerics.control import compiled_for
from jaxlinf.numerics.lanes import dot, entries, stored
from jaxlinf.numerics.packed import largest_magnitude
from jaxlinf.problem.constraints import Sides
from jaxlinf.problem.sweep import Sweep
from jaxlinf.results.status import Status
from jaxlinf.vertex.basis import REFINEMENTS, row_at
from jaxlinf.vertex.lane_basis import first_basis_in_lanes
from jaxlinf.vertex.lane_exchange import exchange_in_lanes
from jaxlinf.vertex.lane_rows import LaneRows, LaneWalls, walls_of

# Past these sizes a working set does better.
MOST_ROWS = 2**14
MOST_ENTRIES = 2**16
MOST_COLUMNS = 32


def suits_lanes(n: int, m: int) -> bool:
    return m <= MOST_COLUMNS and m < n <= MOST_ROWS and n * m <= MOST_ENTRIES


def vertices_in_lanes(rows: LaneRows, sides: Sides | None, favoured: Array | None) -> Proposal:
    """A proposal for each row of b, along the first axis. Its β is NaN if A's rank is in doubt."""
    (lanes, n), walls = rows.b.shape, walls_of(rows, sides)
    basis, has_full_rank = first_basis_in_lanes(rows, favoured)
    basis, steps = exchange_in_lanes(walls, basis, has_full_rank)
    places, signs = abs(basis.held) - 1, jnp.sign(basis.held).astype(rows.b.dtype)
    point, multipliers = _refined(walls, basis.table, places, signs)

    x, ending = point[:-1], jnp.full(lanes, Status.STALLED, np.int32)
    beta = jnp.where(has_full_rank, largest_magnitude(rows.b - rows.fitted(x)), np.nan)
    found = Sweep(x.T, beta, jnp.zeros((lanes, 0), np.int32))
    proposal = Proposal(found, places.T, (signs * multipliers).T, DualOn.SUPPORT, steps, ending)
    if sides is None:
        return proposal
    own = np.arange(sides.lower.shape[1])[:, None]
    pushes = signs * jnp.maximum(multipliers, 0)
    held = row_at(places, n)
    return proposal._replace(
        support=jnp.maximum(held, NO_ROW).T,
        nu=fold(jnp.add, jnp.where(places[:, None] - n == own, pushes[:, None], 0)).T,
        basis=jnp.stack([held.T, jnp.sign(basis.held).T], 1),
    )


def _refined(walls: LaneWalls, table: Array, places: Array, signs: Array) -> tuple[Array, Array]:
    """The vertex and its multipliers, corrected against the rows themselves."""
    rows, share = entries(walls.rows.columns, places), walls.share(places)
    values = jnp.where(signs > 0, *walls.sides(places))

    def refine(_: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        point, multipliers = carry
        error = stored(signs * (values - dot(point, rows)) - share * point[-1])
        imbalance = stored(dot(signs * multipliers, rows.swapaxes(0, 1)))
        return point + dot(error, table.swapaxes(0, 1)), multipliers - dot(imbalance, table)[:-1]

    return compiled_for(REFINEMENTS, refine, (table[:, -1], table[-1, :-1]))
