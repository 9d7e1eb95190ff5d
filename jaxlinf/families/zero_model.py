"""A model of f beside each of its zeros.

Beside a zero z of order k, a function that vanishes with f is sᵏ·q(s), where s = (t − z)/reach.
A polynomial q is fitted to its values for s in (0, 1], which are far enough from z to have digits.
"""

import functools
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxlinf.families.target import frozen
from jaxlinf.numerics.arithmetic import ratio
from jaxlinf.numerics.arrays import namespace

HIGHEST_ORDER = 4

# By the bytes of a float: the terms of q. More reach further, and magnify rounding more.
TERMS = {8: 12, 4: 5}
NODES_FOR_A_TERM = 3


class Zeros(NamedTuple):
    t: Array
    reach: Array  # Negative where the nodes lie to the left.
    order: Array  # 0 in the spare places.
    bias: Array  # By what share the model is known to miss f's own limit.

    def nodes(self) -> Array:
        return self.t[..., None] + self.reach[..., None] * model_of(self.t.dtype).nodes

    def shift(self, values: Array) -> Array:
        """Newton's step to where f, which has these values at the nodes, has no term in sᵏ⁻¹."""
        xp, order = namespace(values), self.order
        values = xp.where(order[:, None] > 0, values.reshape(len(order), -1), 0)
        limit = xp.asarray(model_of(values.dtype).limit)
        lower, own = ((limit[k] * values).sum(1) for k in (order - 1, order))
        return -lower * ratio(self.reach, order.astype(own.dtype) * frozen(own))


class Model(NamedTuple):
    """Linear maps from the values at the nodes. Their first axis is the order, from 0."""

    nodes: Any
    series: Any  # To the Chebyshev coefficients of q on [0, 1].
    limit: Any  # To q(0).
    misfit: Any  # To what sᵏ·q leaves of them.
    taylor: Any  # To the coefficient of sᵏ, for a function that need not vanish.

    @property
    def near(self) -> float:
        """Beyond this |s|, dividing f's own values magnifies rounding no more than q does."""
        return 1 / self.series.shape[1] ** 2


@functools.cache
def model_of(dtype: np.dtype) -> Model:
    terms, chebyshev = TERMS[dtype.itemsize], np.polynomial.chebyshev
    s = (1 + chebyshev.chebpts1(NODES_FOR_A_TERM * terms)) / 2
    rows, at_zero = chebyshev.chebvander(2 * s - 1, terms - 1), (-1.0) ** np.arange(terms)
    designs = s[:, None] ** np.arange(HIGHEST_ORDER + 1)[:, None, None] * rows
    series = np.linalg.pinv(designs)
    # A step of refinement makes each exact, to rounding, for the functions that it models.
    series += (np.eye(terms) - series @ designs) @ series
    taylor = [series[0]]
    for order in range(1, HIGHEST_ORDER):
        taylor.append(chebyshev.chebder(taylor[-1], scl=2 / order))
    taylor = [chebyshev.chebval(-1, part) for part in taylor]
    parts = s, series, at_zero @ series, np.eye(len(s)) - designs @ series, np.array(taylor)
    return Model(*(part.astype(dtype) for part in parts))
