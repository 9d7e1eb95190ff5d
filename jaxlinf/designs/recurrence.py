"""The two polynomial bases, as recurrences that hold a few vectors whatever the degree."""

import functools
import math
from collections.abc import Callable
from typing import Literal

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jaxlinf.arithmetic import LONGEST_FUSED_SUM, matmul
from jaxlinf.tuning import tuning

Basis = Literal["chebyshev", "monomial"]
BASES = ("chebyshev", "monomial")


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def evaluate(basis: Basis, points: Array, coefficients: Array) -> Array:
    """Σₖ cₖ·φₖ(s) at each point.

    It runs forwards, not by Clenshaw's or Horner's rule, so that each φₖ is rounded as in `table`:
    a fit's residual is then the same whether its rows are stored or not.
    """
    return _sum_series(basis, points, coefficients)


@functools.partial(evaluate.defjvp, symbolic_zeros=True)
def _evaluate_tangent(
    basis: Basis, primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    """The slope is found forwards. Reverse mode would otherwise keep every φₖ to find it."""
    (points, coefficients), (d_points, d_coefficients) = primals, tangents
    terms = []
    if not isinstance(d_points, SymbolicZero):
        series = functools.partial(_sum_series, basis, coefficients=coefficients)
        terms.append(jax.jvp(series, (points,), (jnp.ones_like(points),))[1] * d_points)
    if not isinstance(d_coefficients, SymbolicZero):
        in_coefficients = functools.partial(_sum_series, basis, points)
        terms.append(jax.jvp(in_coefficients, (coefficients,), (d_coefficients,))[1])
    return evaluate(basis, points, coefficients), sum(terms, jnp.zeros_like(points))


def _sum_series(basis: Basis, points: Array, coefficients: Array) -> Array:
    # Unrolled, a short sum is one pass over the points. A long one would keep every φₖ.
    unroll = len(coefficients) <= LONGEST_FUSED_SUM

    def on(s: Array) -> Array:
        def add_term(carry: tuple[Array, ...], c: Array) -> tuple[tuple[Array, ...], None]:
            previous, current, total = carry
            return (current, _following(basis, s, previous, current), total + c * current), None

        start: tuple[Array, ...] = (*_start(s), jnp.zeros_like(s))
        return lax.scan(add_term, start, coefficients, unroll=unroll)[0][-1]

    size = _chunk_size(len(points))
    if unroll or size == len(points):
        return on(points)

    def fill(values: Array, first: Array) -> tuple[Array, None]:
        # The last chunk slides back to fit, and overwrites equal values.
        chunk = on(lax.dynamic_slice(points, (first,), (size,)))
        return lax.dynamic_update_slice(values, chunk, (first,)), None

    return lax.scan(fill, jnp.zeros_like(points), jnp.arange(0, len(points), size))[0]


def moments(basis: Basis, points: Array, measure: Array, count: int) -> Array:
    """Σᵢ measureᵢ·φₖ(sᵢ) for each k < count."""
    n, size = len(points), _chunk_size(len(points))

    def on_chunk(first: Array) -> Array:
        s, mass = (lax.dynamic_slice(values, (first,), (size,)) for values in (points, measure))
        # The last chunk slides back to fit, over points that are counted already.
        mass = jnp.where(jnp.arange(size) >= first + size - n, mass, 0)
        return _map_functions(basis, s, count, lambda values: matmul(mass, values))

    return lax.map(on_chunk, jnp.arange(0, n, size)).sum(0)


def table(basis: Basis, points: Array, count: int) -> Array:
    """φₖ(sᵢ) in row i and column k."""
    return _map_functions(basis, points, count, lambda values: values).T


def _chunk_size(n: int) -> int:
    """Chunks of one size, as few as can be, and so with almost no overlap in the last."""
    return math.ceil(n / max(math.ceil(n / tuning().recurrence_points), 1))


def _map_functions(basis: Basis, s: Array, count: int, function: Callable[[Array], Array]) -> Array:
    def visit(carry: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], Array]:
        previous, current = carry
        return (current, _following(basis, s, previous, current)), function(current)

    return lax.scan(visit, _start(s), length=count)[1]


def _start(points: Array) -> tuple[Array, Array]:
    """φ₋₁ and φ₀. Chebyshev's T₋₁ is T₁, which makes the first step like the rest."""
    return points, jnp.ones_like(points)


def _following(basis: Basis, points: Array, previous: Array, current: Array) -> Array:
    return 2 * points * current - previous if basis == "chebyshev" else points * current
