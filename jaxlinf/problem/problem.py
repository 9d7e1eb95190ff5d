"""One weighted fit, as every solver sees it."""

from typing import NamedTuple

from jax import Array

from jaxlinf.designs.design import Design, take_rows


class Frame(NamedTuple):
    """Coordinates x = transform · x̂ in which A's columns are orthogonal, with mean square 1.

    Columns past the rank are zero, so x stays clear of A's null space.
    """

    transform: Array
    inverse: Array
    rank: Array
    column_size: Array  # The largest magnitude in each column of A.
    finite: Array  # Whether A and b are free of NaN and inf. If not, the rest means nothing.


class Hint(NamedTuple):
    """Where a warm start expects the optimum."""

    worst_rows: Array
    support: Array
    basis: Array | None  # The slots of an earlier fit with constraints.


class Problem(NamedTuple):
    """Minimise max |b − A x|, with the weights already applied to both A and b."""

    design: Design
    b: Array
    frame: Frame | None = None  # If a batch that shares A has factored it already.
    hint: Hint | None = None

    def residual(self, x: Array) -> Array:
        return self.b - self.design.matvec(x)

    def rows(self, index: Array) -> tuple[Array, Array]:
        """The listed rows of A and of b."""
        return self.design.rows(index), take_rows(self.b, index)
