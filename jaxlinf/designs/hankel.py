"""Solve a positive semidefinite Hankel system in O(m²)."""

import jax.numpy as jnp
from jax import Array

from jaxlinf.designs.design import GramSolver
from jaxlinf.numerics.arithmetic import epsilon, matmul, ratio
from jaxlinf.numerics.control import scan

Pair = tuple[Array, Array]


def hankel_solver(moments: Array) -> GramSolver:
    """A solver for Hᵢⱼ = moments[i + j], from 2m − 1 moments.

    Chebyshev's algorithm finds the monic polynomials pₖ that are orthogonal under these moments,
    by their three-term recurrence. Then H⁻¹ = Σₖ pₖpₖᵀ / ⟨pₖ, pₖ⟩. From the first norm that is
    lost in rounding, the terms are left out.
    """
    m = (len(moments) + 1) // 2

    # A polynomial is held as two rows: its coefficients, and its products ⟨p, sˡ⟩.
    def times_s(p: Array) -> Array:
        return jnp.stack([jnp.roll(p[0], 1), jnp.roll(p[1], -1)])

    def extend(carry: Pair, k: Array) -> tuple[Pair, Array]:
        previous, current = carry
        current = jnp.where(current[1, k] > epsilon(moments) * moments[2 * k], current, 0)
        norm, following = current[1, k], times_s(current)
        following -= ratio(norm, previous[1, k - 1]) * previous
        following -= ratio(following[1, k], norm) * current
        return (current, following), ratio(current[0, :m], jnp.sqrt(norm))

    one = jnp.stack([jnp.zeros_like(moments).at[0].set(1), moments])
    _, orthonormal = scan(extend, (jnp.zeros_like(one), one), jnp.arange(m))
    return lambda rhs: matmul(matmul(orthonormal, rhs), orthonormal)
