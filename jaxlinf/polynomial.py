"""A fitted polynomial."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlinf.designs.recurrence import Basis, evaluate
from jaxlinf.precise import Kind, Precise, kind_of, split
from jaxlinf.problem.arrays import AnyArray, read_array


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Polynomial:
    """A polynomial in the user's own t, as a callable pytree.

    It may hold many: `vmap` adds leading axes to its arrays, and k right-hand sides add a last
    one. What its methods return has the same extra axes in the same places.

    Attributes:
        coef: The coefficients in `basis`, ascending, for t mapped from `domain` to [−1, 1].
        domain: The ends of that interval of t, to the nearest float. Dates count in seconds.
        basis: "chebyshev" or "monomial".
    """

    coef: Array
    domain: Array
    basis: Basis = dataclasses.field(metadata={"static": True})
    _has_columns: bool = dataclasses.field(default=False, repr=False, metadata={"static": True})
    _domain_rest: Array | None = dataclasses.field(default=None, repr=False)
    _kind: Kind = dataclasses.field(default="numbers", repr=False, metadata={"static": True})

    def __call__(self, t: Any) -> Array:
        """The values at t, of any shape, and of the kind that was fitted. NaN where t is masked."""
        points = read_array(t, "t", times=True)
        check_kind(points, self._kind, "t")
        dtype = self.coef.dtype
        if points.dtype.kind == "f" and points.dtype.itemsize > 4 and not _is_weak(t):
            dtype = jax.dtypes.canonicalize_dtype(np.float64)
        precise = split(points, dtype)
        if np.ma.isMaskedArray(t):
            precise = precise.where(jnp.asarray(~np.ma.getmaskarray(t)), jnp.nan)
        return _values(self, precise)

    @property
    def _ends(self) -> Precise:
        return Precise(self.domain, self._domain_rest)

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
        rest = 0 if self._domain_rest is None else np.asarray(self._domain_rest, float).sum(-1)
        return kind(np.asarray(self.coef, float), domain=np.asarray(self.domain, float) + rest)


def check_kind(points: AnyArray, kind: Kind, name: str) -> None:
    if kind_of(points) != kind:
        raise TypeError(f"{name} holds {kind_of(points)}, but the fit's abscissae are {kind}.")


def length_of(domain: Precise) -> Array:
    return domain.at(1).minus(domain.at(0))


def to_window(t: Precise, domain: Precise) -> Array:
    """Map the domain to [−1, 1]. The differences are exact for an interval far from 0."""
    return (t.minus(domain.at(0)) - domain.at(1).minus(t)) / length_of(domain)


def _is_weak(t: Any) -> bool:
    """Python's own floats follow the precision of the fit."""
    return type(t) in (float, list, tuple) or getattr(t, "weak_type", False)


@jax.jit
def _values(polynomial: Polynomial, t: Precise) -> Array:
    def on_all_points(coef: Array, domain: Precise) -> Array:
        # NaN from a failed fit or a missing t goes round the arithmetic, so that masking the values
        # also masks their derivatives.
        known = jnp.isfinite(coef).all() & jnp.isfinite(to_window(domain.at(0), domain))
        coef, domain = jnp.where(known, coef, 0), domain.where(known, jnp.array([-1, 1]))
        present = ~jnp.isnan(t.lead)
        values = evaluate(polynomial.basis, to_window(t.where(present), domain).ravel(), coef)
        return jnp.where(known & present, values.reshape(t.lead.shape), jnp.nan)

    return _for_each(polynomial, on_all_points)


def _for_each(polynomial: Polynomial, function: Callable[[Array, Precise], Array]) -> Array:
    """Apply a function of one polynomial's coefficients and domain to all that are held."""
    if polynomial._has_columns:
        function = jax.vmap(function, in_axes=-1, out_axes=-1)
    for _ in range(polynomial.coef.ndim - 1 - polynomial._has_columns):
        function = jax.vmap(function)
    return function(polynomial.coef, polynomial._ends)


def _powers_of_t(basis: Basis, coef: Array, domain: Precise) -> Array:
    """Clenshaw's or Horner's rule, with polynomials in t in place of numbers."""
    offset, slope = to_window(Precise(jnp.zeros((), coef.dtype)), domain), 2 / length_of(domain)
    zero = jnp.zeros_like(coef)

    def times_s(p: Array) -> Array:
        return offset * p + slope * jnp.pad(p[:-1], (1, 0))

    def descend(carry: tuple[Array, Array], c: Array) -> tuple[tuple[Array, Array], None]:
        last, older = carry
        rest = 2 * times_s(last) - older if basis == "chebyshev" else times_s(last)
        return (rest.at[0].add(c), last), None

    (last, older), _ = lax.scan(descend, (zero, zero), coef, reverse=True)
    return last - times_s(older) if basis == "chebyshev" else last
