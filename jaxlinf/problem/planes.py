"""A complex fit in real numbers: the real parts of all rows, and under them the imaginary parts.

A complex x is laid out likewise. The modulus of row i is then that of the rows i and n + i.
"""

from jax import Array

from jaxlinf.designs.dense import Dense
from jaxlinf.numerics.arrays import namespace
from jaxlinf.problem.problem import Problem


def in_planes(problem: Problem, real_x: bool) -> Problem:
    rows = problem.design.stored()
    columns = rows if real_x else namespace(rows).hstack([rows, 1j * rows])
    return Problem(Dense(parted(columns)), parted(problem.b))


def parted(values: Array, axis: int = 0) -> Array:
    return namespace(values).concatenate([values.real, values.imag], axis)


def joined(planes: Array) -> Array:
    """Undoes `parted`."""
    half = len(planes) // 2
    return planes[:half] + 1j * planes[half:]


def phase(values: Array) -> Array:
    """The values over their moduli, or 1 for 0. Its derivative is finite there too."""
    xp = namespace(values)
    values = xp.where(values == 0, 1, values)
    return values * (1 / abs(values))


def turned(columns: Array, turn: Array) -> Dense:
    """The planes of complex columns, (m, n), with each row's real axis along its unit `turn`."""
    return Dense(parted(columns * turn.conj(), axis=1).T)
