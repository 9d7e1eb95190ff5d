"""The factorisations: NumPy's on the host, and JAX's in a form that cannot deadlock a CPU.

jaxlib spreads a large batch of LAPACK calls over its thread pool, and waits for them on one of the
pool's own threads. As many such batches at once as there are cores, from one program or from
several, then wait for ever (seen with jaxlib 0.10). So on a CPU a batch is a loop: over its
members or, where the matrices are small, over their columns.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import custom_vmap
from jax.scipy import linalg

from jaxlinf.numerics.arrays import namespace, on_host
from jaxlinf.numerics.modes import in_own_modes, varying_alike

# Up to this order, a step on one column of all the members beats a LAPACK call for each.
LARGEST_BY_COLUMNS = 12


def _looped_on_cpu(
    function: Callable[..., Any], by_columns: Callable[..., Any] | None = None
) -> Callable[..., Any]:
    looped = custom_vmap(function)

    @looped.def_vmap
    @in_own_modes
    @varying_alike
    def batch(size: int, batched: list[bool], *arguments: Array) -> tuple[Any, Any]:
        def member(index: Array) -> Any:
            return looped(*(a[index] if b else a for a, b in zip(arguments, batched, strict=True)))

        def at_once(function: Callable[..., Any] = function) -> Any:
            return jax.vmap(function, tuple(0 if b else None for b in batched))(*arguments)

        def in_turn() -> Any:
            if by_columns is not None and arguments[0].shape[-1] <= LARGEST_BY_COLUMNS:
                return at_once(by_columns)
            return lax.map(member, jnp.arange(size, dtype=jnp.uint32))

        results = lax.platform_dependent(cpu=in_turn, default=at_once) if size else at_once()
        return results, jax.tree.map(lambda _: True, results)

    # `custom_vmap` has no reverse mode of its own.
    differentiable = jax.custom_jvp(lambda *arguments: looped(*arguments))
    differentiable.defjvp(in_own_modes(functools.partial(jax.jvp, function)))
    return lambda *arguments: (function if on_host(arguments[0]) else differentiable)(*arguments)


def plain_triangle(rows: Array) -> Array:
    """R of the QR factorisation, for a batch with one member on each device."""
    return namespace(rows).linalg.qr(rows, mode="r")


def _svd(matrix: Array) -> tuple[Array, ...]:
    """NaN counts as 0, since LAPACK's iteration need not end on it."""
    xp = namespace(matrix)
    return tuple(xp.linalg.svd(xp.where(xp.isfinite(matrix), matrix, 0), full_matrices=False))


def _inverse(matrix: Array) -> Array:
    try:
        return namespace(matrix).linalg.inv(matrix)
    except np.linalg.LinAlgError:
        return matrix * np.nan


def _solve(matrix: Array, rhs: Array) -> Array:
    try:
        return namespace(matrix).linalg.solve(matrix, rhs)
    except np.linalg.LinAlgError:
        return rhs * np.nan


def _cholesky_by_columns(matrix: Array) -> Array:
    places = jnp.arange(len(matrix))

    def eliminate(rest: Array, j: Array) -> tuple[Array, Array]:
        column = jnp.where(places >= j, rest[j] / jnp.sqrt(rest[j, j]), 0)
        return rest - jnp.outer(column, column), column

    return lax.scan(eliminate, matrix, places)[1].T


def _solve_by_columns(lower: Array, rhs: Array) -> Array:
    places = jnp.arange(len(rhs))

    def substitute(rest: Array, step: tuple[Array, Array]) -> tuple[Array, Array]:
        column, j = step
        value = rest[j] / column[j]
        return rest - value * column, value

    half = lax.scan(substitute, rhs, (lower.T, places))[1]
    return lax.scan(substitute, half, (lower, places), reverse=True)[1]


triangle = _looped_on_cpu(plain_triangle)
svd = _looped_on_cpu(_svd)
cholesky = _looped_on_cpu(lambda matrix: jnp.linalg.cholesky(matrix), _cholesky_by_columns)
cholesky_solve = _looped_on_cpu(
    lambda lower, rhs: linalg.cho_solve((lower, True), rhs), _solve_by_columns
)
inverse = _looped_on_cpu(_inverse)
solve = _looped_on_cpu(_solve)
