"""A fitted polynomial."""

import dataclasses
import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxlinf.designs.recurrence import Basis, evaluate
from jaxlinf.problem.inputs import read_array


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Polynomial:
    """A polynomial in the user's own t, as a callable pytree.

    It may hold many: `vmap` adds leading axes to its arrays, and k right-hand sides add a last
    one. What its methods return has the same extra axes in the same places.

    Attributes:
        coef: The coefficients in `basis`, ascending, for t mapped from `domain` to [−1, 1].
        domain: The ends of that interval of t.
        basis: "chebyshev" or "monomial".
    """

    coef: Array
    domain: Array
    basis: Basis = dataclasses.field(metadata={"static": True})
    _has_columns: bool = dataclasses.field(default=False, repr=False, metadata={"static": True})

    def __call__(self, t: ArrayLike) -> Array:
        """The values at t, of any shape."""
        return _values(self, read_array(t, "t"))

    def monomial(self) -> Array:
        """The coefficients of 1, t, t², …, which lose digits at high degree or far from t = 0."""
        return _for_each(self, functools.partial(_powers_of_t, self.basis))

    def to_numpy(self) -> np.polynomial.Chebyshev | np.polynomial.Polynomial:
        """The same polynomial as a `numpy.polynomial` object, outside `jit`."""
        if self.coef.ndim != 1:
            raise ValueError(
                f"to_numpy needs one polynomial, and coef has shape {self.coef.shape}. Pick one "
                "with jax.tree.map first."
            )
        kind = np.polynomial.Chebyshev if self.basis == "chebyshev" else np.polynomial.Polynomial
        return kind(np.asarray(self.coef, float), domain=np.asarray(self.domain, float))


def to_window(t: Array, domain: Array) -> Array:
    """Map the domain to [−1, 1]. The differences are exact for an interval far from 0."""
    return ((t - domain[0]) - (domain[1] - t)) / (domain[1] - domain[0])


@jax.jit
def _values(polynomial: Polynomial, t: Array) -> Array:
    t = t.astype(jnp.result_type(t, polynomial.coef))

    def on_all_points(coef: Array, domain: Array) -> Array:
        # NaN from a failed fit or a missing t goes round the arithmetic, so that masking the values
        # also masks their derivatives.
        known = jnp.isfinite(coef).all() & jnp.isfinite(to_window(domain[0], domain))
        coef, domain = jnp.where(known, coef, 0), jnp.where(known, domain, jnp.array([-1, 1]))
        missing = jnp.isnan(t)
        values = evaluate(
            polynomial.basis, to_window(jnp.where(missing, 0, t).ravel(), domain), coef
        )
        return jnp.where(known & ~missing, values.reshape(t.shape), jnp.nan)

    return _for_each(polynomial, on_all_points)


def _for_each(polynomial: Polynomial, function: Callable[[Array, Array], Array]) -> Array:
    """Apply a function of one polynomial's coefficients and domain to all that are held."""
    if polynomial._has_columns:
        function = jax.vmap(function, in_axes=-1, out_axes=-1)
    for _ in range(polynomial.coef.ndim - 1 - polynomial._has_columns):
        function = jax.vmap(function)
    return function(polynomial.coef, polynomial.domain)


def _powers_of_t(basis: Basis, coef: Array, domain: Array) -> Array:
    """Clenshaw's or Horner's rule, with polynomials in t in place of numbers."""
    offset, slope = to_window(jnp.zeros((), coef.dtype), domain), 2 / (domain[1] - domain[0])
    zero = jnp.zeros_like(coef)

    def times_s(p: Array) -> Array:
        return offset * p + slope * jnp.pad(p[:-1], (1, 0))

    def descend(carry: tuple[Array, Array], c: Array) -> tuple[tuple[Array, Array], None]:
        last, older = carry
        rest = 2 * times_s(last) - older if basis == "chebyshev" else times_s(last)
        return (rest.at[0].add(c), last), None

    (last, older), _ = lax.scan(descend, (zero, zero), coef, reverse=True)
    return last - times_s(older) if basis == "chebyshev" else last
