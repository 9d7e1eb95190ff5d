"""Row weights, of which 0 means that the row is absent."""

from jax import Array

from jaxlinf.numerics.arrays import namespace


def weigh(values: Array, weights: Array | None) -> Array:
    """Scale each row by its weight. A row of weight 0 becomes 0, even if it holds NaN."""
    if weights is None:
        return values
    weights = weights.reshape(weights.shape + (1,) * (values.ndim - 1))
    return weights * namespace(weights).where(weights == 0, 0, values)
