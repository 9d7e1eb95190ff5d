"""The basis that exchange steps start from."""

import numpy as np
from jax import Array

from jaxlinf.numerics import lapack
from jaxlinf.numerics.arithmetic import combine, epsilon, matmul
from jaxlinf.numerics.arrays import namespace, replaced
from jaxlinf.numerics.control import repeat, select
from jaxlinf.numerics.packed import largest
from jaxlinf.problem.problem import Problem
from jaxlinf.vertex.basis import (
    FIRST_CONSTRAINT,
    OPEN,
    Basis,
    Coordinates,
    empty_basis,
    equations,
    exact_expansion,
    is_equality,
    pivot,
    square,
)

# A favoured row gives way only to a pivot this many times larger.
FAVOUR = 1e3


def basis_from_rows(
    problem: Problem, coordinates: Coordinates, rows: Array, favoured: Array | None
) -> Basis:
    """Barrodale and Phillips's first two stages, on a few rows of a problem without constraints.

    Gaussian elimination fills the open slots, and so interpolates m rows. The worst of the rest then
    takes the place of the floor, with signs that make the basis dual feasible.
    """
    xp, m, dtype = namespace(rows), problem.design.shape[1], problem.b.dtype
    preference: Array | float = 1.0
    if favoured is not None:
        favour = xp.where(favoured < 0, 1, dtype.type(FAVOUR))
        preference = xp.concatenate([favour, xp.ones(len(rows), dtype)])
        rows = xp.concatenate([xp.maximum(favoured, 0), rows])
    columns = equations(problem, None, rows, xp.ones(len(rows), dtype))
    columns = matmul(coordinates.directions.T, columns)

    def fill(slot: Array, old: tuple[Array, Array]) -> tuple[Array, Array]:
        table, chosen = old
        direction = table[:, slot]
        place, _ = largest(abs(combine(columns, direction, axis=0)) * preference)
        expansion = combine(table, columns[:, place], axis=0)
        # A weak pivot is left to the exchange steps, which can choose among the open slots.
        usable = abs(expansion[slot]) > (coordinates.noise**0.5 * abs(direction)).sum()
        return select(
            usable, (pivot(table, slot, expansion), replaced(chosen, slot, rows[place])), old
        )

    table, chosen = repeat(
        m, fill, (xp.eye(m + 2, dtype=dtype), xp.full(m + 2, OPEN, np.int32)), like=rows
    )

    # While h = 0 a row holds with either sign, and the other sign's g is twice the floor's less g.
    floor = np.eye(1, m + 2, m, dtype)[0]
    place, _ = largest(abs(combine(columns, table[:, -1], axis=0)) * preference)
    expansion = combine(table, columns[:, place], axis=0)
    is_below = expansion[-1] > 0
    expansion = xp.where(is_below, 2 * floor - expansion, expansion)
    filled = chosen != OPEN
    turned = (filled & (expansion > 0)).astype(dtype)
    turn = np.eye(m + 2, dtype=dtype) + 2 * turned[:, None] * (floor - np.eye(m + 2, dtype=dtype))
    return Basis(
        replaced(chosen, m, rows[place]),
        replaced(filled - 2 * turned, m, 1 - 2 * is_below.astype(dtype)),
        pivot(matmul(table, turn), m, matmul(expansion, turn)),
    )


def basis_from_slots(problem: Problem, slots: Array) -> Basis:
    """These rows over their signs if they are a dual-feasible basis here, and else an empty one."""
    assert problem.region is not None
    xp, region, empty = namespace(slots), problem.region, empty_basis(slots.shape[1] - 1, problem.b)
    rows = xp.concatenate([slots[0], empty.rows[-1:]])
    signs = xp.where(rows == OPEN, 0, xp.concatenate([slots[1], rows[-1:]])).astype(problem.b.dtype)
    matrix = square(equations(problem, region.sides, rows, signs), signs)
    table = lapack.inverse(matrix)
    multipliers = exact_expansion(empty.signs, table, matrix, region.unit, signs == 0)
    # Skeel's condition number, which the units do not change.
    unit = xp.concatenate([region.unit, xp.ones(1, signs.dtype)])
    condition = matmul(abs(table[:-1, :-1]), matmul(abs(matrix[:-1, :-1]), 1 / unit)) * unit
    suits = (
        (rows < len(problem.b))
        & (rows > FIRST_CONSTRAINT - len(region.row_size))
        & xp.where(
            signs == 0, multipliers == 0, (multipliers >= 0) | is_equality(rows, region.sides)
        )
    )
    # The steps rely on a level of 0 or more, which only the floor's own slot would restore.
    usable = suits[:-1].all() & (condition < epsilon(unit) ** (-2 / 3)).all() & (table[-2, -1] >= 0)
    return select(usable & xp.isfinite(table).all(), Basis(rows, signs, table), empty)
