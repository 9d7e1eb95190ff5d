"""One weighted fit, as every solver sees it."""

from typing import NamedTuple

from jax import Array

from jaxlinf.designs.design import Design, take_rows


class Problem(NamedTuple):
    """Minimise max |b − A x|, with the weights already applied to both A and b."""

    design: Design
    b: Array

    def residual(self, x: Array) -> Array:
        return self.b - self.design.matvec(x)

    def rows(self, index: Array) -> tuple[Array, Array]:
        """The listed rows of A and of b."""
        return self.design.rows(index), take_rows(self.b, index)
