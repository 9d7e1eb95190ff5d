"""The multipliers of a basis with constraints, or those that prove that no x is feasible."""

import numpy as np
from jax import Array

from jaxlinf.certificate.balance import rebalance
from jaxlinf.certificate.optimum import Proposal
from jaxlinf.numerics.arrays import identity, namespace, scattered
from jaxlinf.problem.region import Region
from jaxlinf.vertex.basis import FIRST_CONSTRAINT, FLOOR, OPEN, exact_expansion, is_equality, square
from jaxlinf.vertex.exchange import WorkingSet


def with_constraints(
    proposal: Proposal, region: Region, table: Array, held: WorkingSet
) -> Proposal:
    """Add ν. `held` has the slots, with a violated row that found none in the place of the last.

    Such a row, less its expansion, is a ray along which the bound rises for ever.
    """
    xp, (rows, signs, columns), unit = namespace(table), held, identity(len(table), table.dtype)
    blocked, is_last = rows[-1] != OPEN, unit[-1] > 0
    matrix = xp.where(is_last[:, None], unit, square(columns, signs))
    wanted = xp.where(blocked, -columns[:, -1], unit[-2])
    expansion = exact_expansion(wanted, table, matrix, region.unit, (signs == 0) | blocked)
    weights, two_sided = xp.where(is_last, blocked, expansion), is_equality(rows, region.sides)
    is_data = (rows >= 0) & ~blocked
    weights = xp.where(xp.where(rows < FLOOR, two_sided | (weights > 0), is_data), weights, 0)
    column_size = xp.where(blocked, 0, region.column_size)
    weights = signs * rebalance(columns[:-2].T, weights, is_data, column_size)
    # An equality's slot takes the side that holds the fit, which its derivative is credited to.
    signs = xp.where(two_sided & (expansion < 0), -signs, signs)
    constraint = xp.maximum(FIRST_CONSTRAINT - rows, 0)
    return proposal._replace(
        support=xp.maximum(proposal.support, OPEN),
        dual=weights[:-1],
        nu=scattered(xp.where(rows < FLOOR, weights, 0), constraint, len(region.row_size)),
        basis=xp.stack([rows, signs.astype(np.int32)])[:, :-1],
    )
