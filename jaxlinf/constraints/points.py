"""A constraint on a polynomial, in the user's own t."""

import dataclasses
from typing import Any

import jax


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class PointConstraint:
    """Limits on a polynomial's value, or on one of its derivatives, at given points.

    Attributes:
        t: One point or several, of the kind of the fit's own t.
        lower: The least value, for all the points or for each. It may be −inf.
        upper: The greatest value. It may be inf.
        equal: The exact value, in place of `lower` and `upper`.
        derivative: The order of the derivative in t. For dates and durations it is per second.

    Example:
        The line through the origin that is nearest to t² on [0, 1] has slope 2(√2 − 1).

        >>> import jax.numpy as jnp, jaxlinf
        >>> t = jnp.linspace(0, 1, 1001)
        >>> origin = jaxlinf.PointConstraint(0.0, equal=0.0)
        >>> line = jaxlinf.polyfit(t, t**2, 1, constraints=origin).polynomial
        >>> print(f"{line(1.0):.5f}")
        0.82843
    """

    t: Any
    _: dataclasses.KW_ONLY
    lower: Any = None
    upper: Any = None
    equal: Any = None
    derivative: int = dataclasses.field(default=0, metadata={"static": True})
