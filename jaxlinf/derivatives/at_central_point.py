"""Derivatives of a point of the central path.

With g = db − dA·x, D = y/u + z/v and E = y/u − z/v, the products u·y = v·z = μ give

    dλ = λ·dμ/μ + D(g − A·dx) − E·dβ,        d(y + z) = (y + z)·dμ/μ + E(g − A·dx) − D·dβ.

Feasibility asks for Aᵀdλ + dAᵀλ = 0 and eᵀd(y + z) = 0, which is the methods' Newton system.
"""

import jax.numpy as jnp
from jax import Array, lax

from jaxlinf.arithmetic import matmul
from jaxlinf.central_path import barrier_with_gap
from jaxlinf.derivatives.moving_fit import MovingFit
from jaxlinf.interior.newton import NewtonSystem

Pair = tuple[Array, Array]

# At a small μ a few rows outweigh the rest, and one solve leaves their rounding in all the others.
SOLVES = 2


def central_tangents(fit: MovingFit, gap: Array, d_gap: Array) -> tuple[Array, Array, Array]:
    """dx, dβ and dλ."""
    gap = jnp.where(fit.success, gap, 1)
    barrier = barrier_with_gap(gap, fit.data.weights, len(fit.dual))
    mu, total = barrier.least_mu, barrier.multiplier_sum(fit.dual, fit.beta)
    # p and q are μ·y/u and μ·z/v, which have no units. So is the system, in the frame.
    p, q = ((total + fit.dual) / 2) ** 2, ((total - fit.dual) / 2) ** 2
    design, frame = fit.data.problem().design, fit.frame_if(jnp.bool_(True))
    framed = lax.stop_gradient(design).transformed(frame.transform, frame.inverse)
    system = NewtonSystem(framed, *lax.stop_gradient((p, q)))

    def response(fitted: Array, beta: Array | float) -> Pair:
        """By how much a rise in A·x and in β lowers μλ and μ(y + z)."""
        in_y, in_z = p * (beta + fitted), q * (beta - fitted)
        return in_y - in_z, in_y + in_z

    def on_step(step: Pair) -> Pair:
        return response(design.matvec(matmul(frame.transform, step[0])), step[1])

    def imbalance(d_dual: Array, d_total: Array) -> Pair:
        return matmul(design.rmatvec(d_dual), frame.transform), d_total.sum()

    def solve(rhs: Pair) -> Pair:
        return lax.custom_linear_solve(
            lambda step: imbalance(*on_step(step)),
            rhs,
            solve=lambda _, rhs: system.solve_for(*rhs),
            symmetric=True,
        )

    d_columns = fit.along(lambda data: data.problem().design.rmatvec(fit.dual))
    of_columns = mu * matmul(d_columns, frame.transform)
    d_mu = d_gap / (2 * barrier.n)
    # These two are μ·dλ and μ·d(y + z), so far without the step.
    d_dual, d_total = response(fit.residual_change(), 0.0)
    d_dual, d_total = d_dual + d_mu * fit.dual, d_total + d_mu * total
    d_x, d_beta = jnp.zeros_like(fit.x), jnp.zeros_like(fit.beta)
    for _ in range(SOLVES):
        upper, lower = imbalance(d_dual, d_total)
        step = solve((upper + of_columns, lower))
        less_dual, less_total = on_step(step)
        d_dual, d_total = d_dual - less_dual, d_total - less_total
        d_x, d_beta = d_x + step[0], d_beta + step[1]
    return matmul(frame.transform, d_x), d_beta, d_dual / mu
