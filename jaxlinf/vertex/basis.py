"""A dual-feasible basis of m + 1 signed rows, and the pivot that exchanges one of them.

A slot holds a row i with a sign s, and stands for the equation s·aᵢᵀΔx + h = s·rᵢ, where the level
h is a lower bound on β. While the rows seen so far do not determine coordinate j, slot j is open
and stands for Δxⱼ = 0.

The table is the inverse of these equations' matrix, with their solution (Δx, h) as one more column.
So its last row holds the multipliers, and then the level.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlinf.arithmetic import combine, matmul


class Basis(NamedTuple):
    rows: Array
    signs: Array  # ±1, or 0 in an open slot.
    table: Array

    @property
    def inverse(self) -> Array:
        return self.table[:, :-1]

    @property
    def level(self) -> Array:
        return self.table[-1, -1]

    @property
    def is_open(self) -> Array:
        return self.signs == 0


def expand(table: Array, row: Array, residual: Array, sign: Array) -> Array:
    """A signed row's equation in terms of the slots', and last, minus its excess over the level."""
    is_last = np.arange(len(table) + 1) == len(table)
    return table[-1] + sign * (combine(table[:-1], row, axis=0) - jnp.where(is_last, residual, 0))


def pivot(table: Array, slot: Array | int, expansion: Array) -> Array:
    """The table once the expanded row has taken a slot."""
    column = (table[:, slot] / expansion[slot])[:, None]
    return jnp.where(jnp.arange(len(expansion)) == slot, column, table - column * expansion)


def refreshed_inverse(basis: Basis, rows: Array) -> Array:
    """The inverse without the rounding that pivots leave in it, by one Newton–Schulz step."""
    identity = np.eye(len(rows), dtype=rows.dtype)
    equations = jnp.pad(basis.signs[:, None] * rows, ((0, 0), (0, 1)), constant_values=1)
    matrix = jnp.where(basis.is_open[:, None], identity, equations)
    return basis.inverse + matmul(identity - matmul(basis.inverse, matrix), basis.inverse)
