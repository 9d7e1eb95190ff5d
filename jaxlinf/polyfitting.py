"""`polyfit`: the entry point for polynomials."""

import dataclasses
import functools
import operator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxlinf.arithmetic import epsilon
from jaxlinf.certificate import FAR_LARGER, ROUNDING_ALLOWANCE
from jaxlinf.control import update_if
from jaxlinf.designs.dense import Dense
from jaxlinf.designs.design import Design
from jaxlinf.designs.recurrence import BASES, Basis, table
from jaxlinf.designs.vandermonde import Vandermonde
from jaxlinf.designs.weights import weigh
from jaxlinf.paper import PaperPreset
from jaxlinf.pipeline import for_each_column, run, solve
from jaxlinf.polynomial import Polynomial, to_window
from jaxlinf.problem.inputs import AnyArray, cast, read_array, read_observations
from jaxlinf.problem.options import Method, Options, read_flag, read_options
from jaxlinf.solution import Solution
from jaxlinf.status import Status

# How fast the condition number of the powers of s on [−1, 1] grows with the degree, at best.
MONOMIAL_GROWTH = 1 + 2**0.5


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class _Form:
    degree: int
    basis: Basis
    matrix_free: bool


def polyfit(
    t: ArrayLike,
    b: ArrayLike,
    degree: int,
    *,
    basis: Basis = "chebyshev",
    matrix_free: bool = True,
    domain: ArrayLike | tuple[float | Array, float | Array] | None = None,
    weights: ArrayLike | None = None,
    method: str | Method | PaperPreset = "auto",
    tol: float | Array | None = None,
    max_iter: int | Array | None = None,
    crossover: bool = True,
    history: bool = False,
) -> Solution:
    """Minimise max |weights · (b − p(t))| over the polynomials p of a degree.

    The arguments that are not listed are those of `fit`.

    Args:
        t: The abscissae, (n,). They may be unsorted, repeated and in any range.
        b: The observations, (n,), or (n, k) for k separate fits.
        degree: A Python integer, 0 or more.
        basis: "chebyshev", or "monomial", which is the paper's and serves low degrees only.
        matrix_free: Store no n × m matrix. "simplex" and "coleman_li" store it regardless.
        domain: The interval of t that is mapped to [−1, 1]. By default it is the range of t over
            the rows that have weight. May be traced.

    Returns:
        A `Solution`. Its `polynomial` evaluates in t; its `x` refers to the mapped variable.

    Example:
        The parabola nearest to |t| on [−1, 1] is t² + 1/8.

        >>> import jax.numpy as jnp, jaxlinf
        >>> t = jnp.linspace(-1, 1, 101)
        >>> solution = jaxlinf.polyfit(t, abs(t), 2).check()
        >>> print(solution.beta.round(6), solution.polynomial(0.5).round(6))
        0.125 0.375
    """
    options = read_options(method, tol, max_iter, crossover, history)
    if not isinstance(basis, str) or basis not in BASES:
        raise ValueError(f"basis must be 'chebyshev' or 'monomial', not {basis!r}.")
    form = _Form(_read_degree(degree), basis, read_flag(matrix_free, "matrix_free"))
    points = read_array(t, "t")
    if points.ndim != 1:
        raise ValueError(f"t must have shape (n,), not {points.shape}.")
    points, rhs, factors = read_observations("t", t, points, b, weights)
    return run(_polyfit, (points, rhs, factors, _read_domain(domain, rhs.dtype), form), options)


def _read_degree(degree: Any) -> int:
    if isinstance(degree, bool | jax.core.Tracer) or not hasattr(degree, "__index__"):
        raise TypeError(f"degree must be an integer, and static under jit, not {degree!r}.")
    if degree < 0:
        raise ValueError(f"degree must be 0 or more, not {degree}.")
    return operator.index(degree)


def _read_domain(domain: Any, dtype: np.dtype) -> AnyArray | None:
    if domain is None:
        return None
    ends = cast(read_array(domain, "domain"), dtype)
    if ends.shape != (2,):
        raise ValueError(f"domain must be a pair (start, end), not of shape {ends.shape}.")
    if isinstance(ends, np.ndarray) and ends[0] == ends[1]:
        raise ValueError(f"domain must have two different ends, not {ends}.")
    return ends


@jax.jit
def _polyfit(
    t: Array, b: Array, weights: Array | None, domain: Array | None, form: _Form, options: Options
) -> Solution:
    one_fit = functools.partial(_fit_one, t, domain, form, options)
    solution, ends = for_each_column(one_fit, b, weights)
    polynomial = Polynomial(
        coef=solution.x, domain=ends, basis=form.basis, _has_columns=b.ndim == 2
    )
    return dataclasses.replace(solution, polynomial=polynomial)


def _fit_one(
    t: Array, domain: Array | None, form: _Form, options: Options, b: Array, weights: Array | None
) -> tuple[Solution, Array]:
    present = True if weights is None else weights != 0
    domain = _range(t, present) if domain is None else domain
    points = jnp.where(present, to_window(jnp.where(present, t, 0), domain), 0)
    # A constant does not look at t, but a missing t must be reported at any degree.
    b = jnp.where(jnp.isfinite(points), b, jnp.nan) if form.degree == 0 else b
    design: Design = Vandermonde(points, weights, form.basis, form.degree + 1)
    if not form.matrix_free:
        design = Dense(table(form.basis, points, form.degree + 1), weights)
    solution = solve(design, b, weights, options)
    defeated = _basis_is_defeated(solution, jnp.where(present, t, jnp.inf), weigh(b, weights), form)
    status = jnp.where(defeated, Status.ILL_CONDITIONED, solution.status)
    return dataclasses.replace(solution, status=status), domain


def _range(t: Array, present: Array | bool) -> Array:
    """The range of t, or an interval around its one value."""
    low, high = jnp.where(present, t, jnp.inf).min(), jnp.where(present, t, -jnp.inf).max()
    centre = jnp.where(low > high, 0, low)
    around = centre + jnp.maximum(1, 4 * epsilon(t) * jnp.abs(centre)) * jnp.array([-1, 1], t.dtype)
    return jnp.where(low >= high, around, jnp.stack([low, high]))


def _basis_is_defeated(solution: Solution, t: Array, b: Array, form: _Form) -> Array:
    """Whether rounding in the basis, and not the data, has limited the fit.

    The certificate speaks of the matrix's numerical rank. But polynomials are independent on
    distinct points, so a lower rank means that some polynomials were never tried.
    """

    def untried(_: Array) -> Array:
        exact = solution.beta <= FAR_LARGER * ROUNDING_ALLOWANCE * epsilon(b) * jnp.abs(b).max()
        above = lax.fori_loop(
            0, solution.rank, lambda _, low: jnp.where(t > low, t, jnp.inf).min(), t.min()
        )
        return jnp.isfinite(above) & ~exact

    ended = solution.success | (solution.status == Status.STALLED)
    defeated = update_if(ended & (solution.rank <= form.degree), untried, jnp.bool_(False))
    if form.basis == "monomial":
        defeated |= solution.status == Status.SOLVED_TO_ROUNDING
        # The Hankel matrix squares the condition number, and has then lost half the digits.
        if 4 * form.degree * np.log(MONOMIAL_GROWTH) > -np.log(epsilon(b)):
            defeated |= solution.status == Status.STALLED
    return defeated
