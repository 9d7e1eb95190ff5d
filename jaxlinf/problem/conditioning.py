"""Reveal the rank of A, and restate a problem with orthogonal columns and a residual of size 1."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxlinf import lapack
from jaxlinf.arithmetic import epsilon, finite_part, matmul, ratio
from jaxlinf.control import update_if
from jaxlinf.designs.blocks import reduce_blocks, triangle_of
from jaxlinf.designs.design import Design
from jaxlinf.problem.problem import Frame, Problem

# In units of ε. A direction whose singular value is smaller than this, relative to the largest
# with columns of equal length, is rounding noise: a fit could use it only with a meaningless x.
RANK_THRESHOLD = 32

# A second factorisation leaves less noise. A direction that it confirms must not be dropped, or a
# worse fit would pass for the best.
REFINED_RANK_THRESHOLD = 8

# With no more rows, rounding in the factorisation stays far below the first threshold.
MOST_ROWS_FOR_ONE_PASS = 128

Pair = tuple[Array, Array]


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
    if problem.frame is not None:
        return problem.frame._replace(finite=problem.frame.finite & jnp.isfinite(problem.b).all())
    n, _ = problem.design.shape
    triangle = triangle_of(problem.design, lambda rows: rows)
    column_size = _column_sizes(problem.design)
    finite = jnp.isfinite(column_size).all()
    # Two steps, so that no square of a user's number is formed.
    triangle = ratio(triangle, column_size)
    length = jnp.linalg.norm(triangle, axis=0)
    unit_columns = ratio(triangle, length)
    # LAPACK's iteration need not end on NaN.
    _, singular, directions = lapack.svd(finite_part(unit_columns))
    noise = RANK_THRESHOLD * epsilon(singular) * singular[0]
    if n > MOST_ROWS_FOR_ONE_PASS:
        doubtful = ((singular > noise) & (singular < epsilon(singular) ** 0.5 * singular[0])).any()
        units = ratio(1, column_size), ratio(1, length)
        singular, directions = update_if(
            doubtful & finite, _refine, (singular, directions), problem, units
        )
        noise = jnp.where(doubtful, REFINED_RANK_THRESHOLD / RANK_THRESHOLD * noise, noise)
    kept = singular > noise
    singular = jnp.where(kept, singular, 0)
    root_mean_square = column_size * (length / n**0.5)
    return Frame(
        transform=ratio(ratio(directions.T, singular), root_mean_square[:, None]),
        inverse=singular[:, None] * directions * root_mean_square,
        rank=kept.sum(dtype=jnp.int32),
        column_size=column_size,
        finite=finite & jnp.isfinite(problem.b).all(),
    )


def condition(problem: Problem, frame: Frame, margin: Array | float = 0.0) -> Conditioned:
    """Remove the units and the offset of b, and the units and the correlation of the columns.

    The unit is the least-squares fit's largest residual, plus the margin.
    """
    design = problem.design.transformed(frame.transform, frame.inverse)
    origin = matmul(frame.transform, design.rmatvec(problem.b / len(problem.b)))
    residual = problem.residual(origin)
    size = jnp.abs(residual).max() + margin
    scale = jnp.where(size > 0, size, 1)
    return Conditioned(Problem(design, residual / scale), frame.transform, origin, scale)


def _refine(svd: Pair, problem: Problem, units: Pair) -> Pair:
    """The singular values and vectors again, from A in the coordinates of the first answer.

    Rounding in a QR factorisation grows with the rows where entries repeat, as in an intercept and
    a full set of dummies, and can pass for a weak direction. Here it is relative to that direction.
    """
    _, directions = svd
    merged = triangle_of(
        problem.design, lambda rows: matmul(rows * units[0] * units[1], directions.T)
    )
    _, singular, rotation = lapack.svd(finite_part(merged))
    return singular, matmul(rotation, directions)


def _column_sizes(design: Design) -> Array:
    """The largest magnitude in each column, or inf if it holds NaN."""
    return reduce_blocks(
        design,
        lambda rows: jnp.where(jnp.isnan(rows), jnp.inf, jnp.abs(rows)).max(0),
        lambda sizes: sizes.max(0),
    )
