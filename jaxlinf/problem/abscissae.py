"""The model of a polynomial fit: its points, its domain and its basis."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlinf.arithmetic import epsilon, matmul
from jaxlinf.certificate import FAR_LARGER, ROUNDING_ALLOWANCE
from jaxlinf.control import update_if
from jaxlinf.designs.dense import Dense
from jaxlinf.designs.design import Design
from jaxlinf.designs.mapped import Mapped
from jaxlinf.designs.recurrence import Basis, table
from jaxlinf.designs.weights import weigh
from jaxlinf.polynomial import Polynomial, length_of, to_window
from jaxlinf.precise import Kind, Precise
from jaxlinf.problem.model import Model, Solver
from jaxlinf.solution import Solution
from jaxlinf.status import Status

# How fast the condition number of the powers of s on [−1, 1] grows with the degree, at best.
MONOMIAL_GROWTH = 1 + 2**0.5


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Form:
    degree: int
    basis: Basis
    matrix_free: bool
    kind: Kind = "numbers"
    has_columns: bool = False
    shards: int = 1


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Abscissae(Model):
    """Without a domain, each fit takes the range of t over its own rows."""

    t: Precise
    domain: Precise | None
    form: Form

    def design(self, weights: Array | None) -> Design:
        mapped, form = self._mapped(weights), self.form
        if not form.matrix_free:
            return Dense(
                table(form.basis, self._points(weights), mapped.columns), weights, form.shards
            )
        return mapped if form.shards == 1 else mapped.on_points(form.shards)

    def made_finite(self, success: Array) -> "Abscissae":
        window = jnp.array([-1, 1], self.t.lead.dtype)
        domain = None if self.domain is None else self.domain.where(success, window)
        return Abscissae(self.t.where(success), domain, self.form)

    def fit(self, solve: Solver, b: Array, weights: Array | None) -> Solution:
        if self.form.degree == 0:
            # A constant does not look at t, but a missing t must be reported at any degree.
            b = jnp.where(jnp.isfinite(self._points(weights)), b, jnp.nan)
        solution = super().fit(solve, b, weights)
        t = self.t.lead if self.t.rest is None else self._points(weights)
        t = jnp.where(_present(weights), t, jnp.inf)
        defeated = _basis_is_defeated(solution, t, weigh(b, weights), self.form)
        return dataclasses.replace(
            solution,
            status=jnp.where(defeated, Status.ILL_CONDITIONED, solution.status),
            polynomial=self.polynomial(solution.x, weights),
        )

    def polynomial(self, x: Array, weights: Array | None) -> Polynomial:
        ends = self._ends(weights)
        return Polynomial(
            coef=x,
            domain=ends.lead,
            basis=self.form.basis,
            _has_columns=self.form.has_columns,
            _domain_rest=ends.rest,
            _kind=self.form.kind,
        )

    def on_domain(self, domain: Precise | None) -> "Abscissae":
        if domain is None:
            return self
        return dataclasses.replace(
            self, domain=jax.tree.map(lambda end: end.astype(self.t.lead.dtype), domain)
        )

    def rows_at(self, t: Precise, derivative: int, weights: Array | None) -> Array:
        ends, basis, m = self._ends(weights), self.form.basis, self.form.degree + 1
        points = to_window(t, ends).ravel()
        numpy = np.polynomial
        differentiate = (
            numpy.chebyshev.chebder if basis == "chebyshev" else numpy.polynomial.polyder
        )
        lowering = differentiate(np.eye(m), derivative).astype(points.dtype)
        rows = matmul(table(basis, points, len(lowering)), jnp.asarray(lowering))
        # A constant does not look at t, but a missing t must be reported at any degree.
        return jnp.where(
            jnp.isfinite(points)[:, None], rows * (2 / length_of(ends)) ** derivative, jnp.nan
        )

    def _ends(self, weights: Array | None) -> Precise:
        return _range(self.t, _present(weights)) if self.domain is None else self.domain

    def _mapped(self, weights: Array | None) -> Mapped:
        return Mapped(self.t, weights, self._ends(weights), self.form.basis, self.form.degree + 1)

    def _points(self, weights: Array | None) -> Array:
        return self._mapped(weights).on_points().points


def _present(weights: Array | None) -> Array | bool:
    return True if weights is None else weights != 0


def _range(t: Precise, present: Array | bool) -> Precise:
    """The range of t, or an interval around its one value."""
    order = t.lead if t.rest is None else t.minus(t.at(jnp.argmax(jnp.asarray(present))))
    rising, falling = jnp.where(present, order, jnp.inf), jnp.where(present, order, -jnp.inf)
    low, high = rising.min(), falling.max()
    if t.rest is None:
        ends = Precise(jnp.stack([low, high]))
    else:
        ends = t.at(jnp.stack([rising.argmin(), falling.argmax()]))
    centre = jnp.where(low > high, 0, ends.lead[0])
    radius = jnp.maximum(1, 4 * epsilon(centre) * jnp.abs(centre))
    return ends.where(~(low >= high), centre + radius * jnp.array([-1, 1], centre.dtype))


def _basis_is_defeated(solution: Solution, t: Array, b: Array, form: Form) -> Array:
    """Whether rounding in the basis, and not the data, has limited the fit.

    The certificate speaks of the matrix's numerical rank. But polynomials are independent on
    distinct points, so a lower rank means that some polynomials were never tried.
    """

    def untried(_: Array, t: Array, b: Array) -> Array:
        exact = solution.beta <= FAR_LARGER * ROUNDING_ALLOWANCE * epsilon(b) * jnp.abs(b).max()
        above = lax.fori_loop(
            0, solution.rank, lambda _, low: jnp.where(t > low, t, jnp.inf).min(), t.min()
        )
        return jnp.isfinite(above) & ~exact

    ended = solution.success | (solution.status == Status.STALLED)
    defeated = update_if(ended & (solution.rank <= form.degree), untried, jnp.bool_(False), t, b)
    if form.basis == "monomial":
        defeated |= solution.status == Status.SOLVED_TO_ROUNDING
        # The Hankel matrix squares the condition number, and has then lost half the digits.
        if 4 * form.degree * np.log(MONOMIAL_GROWTH) > -np.log(epsilon(b)):
            defeated |= solution.status == Status.STALLED
    return defeated
