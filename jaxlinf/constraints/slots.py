"""A basis of m + 1 equations in (x, h), where the level h is a lower bound on β.

| A slot holds | and stands for |
|---|---|
| Row i of the data, with a sign s | s·aᵢᵀx + h = s·bᵢ |
| Constraint j, with s = 1 at its lower side and −1 at its upper | s·cⱼᵀx = s·side |
| `OPEN`, in place k | xₖ = 0, since no row has determined it yet |
| `FLOOR` | h = 0 |
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxlinf import lapack
from jaxlinf.arithmetic import matmul
from jaxlinf.constraints.region import Region
from jaxlinf.constraints.stated import Sides
from jaxlinf.designs.design import NO_ROW, take_rows
from jaxlinf.problem.problem import Problem

OPEN, FLOOR, FIRST_CONSTRAINT = NO_ROW, -2, -3

# An explicit inverse is not backward stable, and these many corrections make its products so.
REFINEMENTS = 2


class Slots(NamedTuple):
    held: Array
    signs: Array  # Integers.

    @property
    def is_data(self) -> Array:
        return self.held >= 0

    @property
    def is_constraint(self) -> Array:
        return self.held <= FIRST_CONSTRAINT

    def own(self, sides: Sides) -> Sides:
        """The row of `sides` in each slot that holds one."""
        return Sides(*(take_rows(part, FIRST_CONSTRAINT - self.held) for part in sides))

    def scatter(self, multipliers: Array, n: int, k: int) -> tuple[Array, Array]:
        """λ on the n rows and ν on the k constraints, from the slots' multipliers."""

        def spread(index: Array, chosen: Array, length: int) -> Array:
            values = jnp.where(chosen, self.signs * multipliers, 0)
            return jnp.zeros(length, values.dtype).at[jnp.where(chosen, index, 0)].add(values)

        constraint = FIRST_CONSTRAINT - self.held
        return spread(self.held, self.is_data, n), spread(constraint, self.is_constraint, k)


def empty_slots(m: int) -> Slots:
    """x = 0 and h = 0, which is dual feasible whatever the data."""
    return Slots(jnp.array([OPEN] * m + [FLOOR], jnp.int32), jnp.ones(m + 1, jnp.int32))


def equations(slots: Slots, problem: Problem, sides: Sides) -> tuple[Array, Array]:
    """The matrix and the right-hand side."""
    (rows, b), own = problem.rows(slots.held), slots.own(sides)
    m, is_data, is_constraint = rows.shape[1], slots.is_data, slots.is_constraint
    is_open = slots.held == OPEN
    rows = jnp.where(is_data[:, None], rows, jnp.eye(m + 1, m, dtype=b.dtype) * is_open[:, None])
    rows = jnp.where(is_constraint[:, None], own.matrix, rows)
    rhs = jnp.where(is_data, b, jnp.where(is_constraint, own.side(slots.signs), 0))
    level = (is_data | (slots.held == FLOOR)).astype(b.dtype)
    return jnp.column_stack([slots.signs[:, None] * rows, level]), slots.signs * rhs


def equation_size(matrix: Array, region: Region) -> Array:
    return jnp.where(matrix[..., -1] == 0, region.row_size(matrix[..., :-1]), 1)


def invert(matrix: Array, region: Region) -> Array:
    """The inverse, with pivots that do not depend on anyone's units."""
    unit, size = jnp.append(region.unit, 1), equation_size(matrix, region)
    return lapack.inverse(matrix / unit / size[:, None]) / size / unit[:, None]


def solve(matrix: Array, inverse: Array, rhs: Array) -> Array:
    solution = matmul(inverse, rhs)
    for _ in range(REFINEMENTS):
        solution += matmul(inverse, rhs - matmul(matrix, solution))
    return solution
