"""Reveal the rank of A, and restate a problem with orthogonal columns and a residual of size 1."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxlinf.arithmetic import epsilon, matmul, ratio
from jaxlinf.designs.blocks import map_blocks, merge_triangles
from jaxlinf.problem.problem import Problem

# In units of ε. A direction whose singular value is smaller than this, relative to the largest
# with columns of equal length, is rounding noise: a fit could use it only with a meaningless x.
RANK_THRESHOLD = 32


class Frame(NamedTuple):
    """Coordinates x = transform · x̂ in which A's columns are orthogonal, with mean square 1.

    Columns past the rank are zero, so x stays clear of A's null space.
    """

    transform: Array
    inverse: Array
    rank: Array
    column_size: Array  # The largest magnitude in each column of A.
    finite: Array  # Whether A and b are free of NaN and inf. If not, the rest means nothing.


class Conditioned(NamedTuple):
    """A problem in a frame's coordinates, less its least-squares fit and scaled to size 1."""

    problem: Problem
    transform: Array
    origin: Array
    scale: Array

    def restore(self, x: Array) -> Array:
        """The user's coefficients for a solution of the conditioned problem."""
        return self.origin + matmul(self.transform, self.scale * x)


def orthogonal_frame(problem: Problem) -> Frame:
    """Find the frame from a QR factorisation of A and the singular values of its triangle."""
    n, _ = problem.design.shape
    triangle, column_size, finite = _triangle(problem)
    # Two steps, so that no square of a user's number is formed.
    triangle = ratio(triangle, column_size)
    length = jnp.linalg.norm(triangle, axis=0)
    unit_columns = ratio(triangle, length)
    # LAPACK's iteration need not end on NaN.
    unit_columns = jnp.where(jnp.isfinite(unit_columns), unit_columns, 0)
    _, singular, directions = jnp.linalg.svd(unit_columns)
    kept = singular > RANK_THRESHOLD * epsilon(singular) * singular[0]
    singular = jnp.where(kept, singular, 0)
    root_mean_square = column_size * (length / n**0.5)
    return Frame(
        transform=ratio(ratio(directions.T, singular), root_mean_square[:, None]),
        inverse=singular[:, None] * directions * root_mean_square,
        rank=kept.sum(dtype=jnp.int32),
        column_size=column_size,
        finite=finite & jnp.isfinite(problem.b).all(),
    )


def condition(problem: Problem, frame: Frame) -> Conditioned:
    """Remove the units and the offset of b, and the units and the correlation of the columns."""
    design = problem.design.transformed(frame.transform, frame.inverse)
    origin = matmul(frame.transform, design.rmatvec(problem.b / len(problem.b)))
    residual = problem.residual(origin)
    size = jnp.abs(residual).max()
    scale = jnp.where(size > 0, size, 1)
    return Conditioned(Problem(design, residual / scale), frame.transform, origin, scale)


def _triangle(problem: Problem) -> tuple[Array, Array, Array]:
    """R of A = QR, as an m × m matrix, with each column's size and whether A is finite."""
    triangles, sizes, finite = map_blocks(
        problem.design,
        lambda rows, _: (
            jnp.linalg.qr(rows, mode="r"),
            jnp.abs(rows).max(0),
            jnp.isfinite(rows).all(),
        ),
    )
    return merge_triangles(triangles), sizes.max(0), finite.all()
