"""The steps that the primal-dual and predictor-corrector methods have in common."""

import abc
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxlinf.central_path import Barrier
from jaxlinf.designs.design import Design
from jaxlinf.interior.method import InteriorMethod
from jaxlinf.interior.newton import NewtonSystem
from jaxlinf.interior.state import Primal, State, advance, complementarity, to_boundary


class Direction(NamedTuple):
    w: Primal
    y: Array
    z: Array


class PathFollowing(InteriorMethod):
    """A method that follows the central path u·y = v·z = μ, and so can stop at any point of it."""

    def _step(self, design: Design, state: State) -> State:
        return self._follow(design, state, Barrier(rows=True, n=len(state.y)))

    @abc.abstractmethod
    def _follow(self, design: Design, state: State, barrier: Barrier) -> State:
        """A step towards the barrier's point of the path."""


def mean_product(state: State, barrier: Barrier) -> Array:
    """γ/2n."""
    return complementarity(state.w, state.y, state.z) / (2 * barrier.n)


def paper_mu(state: State, barrier: Barrier) -> Array:
    """μ = γ/(2n)^1.5."""
    return mean_product(state, barrier) / (2 * barrier.n) ** 0.5


def affine_direction(system: NewtonSystem, state: State) -> Direction:
    """Newton's direction towards u·y = v·z = 0."""
    return _with_dual(state, system.descent(), 0.0, 0.0)


def direction_towards(system: NewtonSystem, state: State, uy: Array, vz: Array) -> Direction:
    """Newton's direction towards given products u·y and v·z.

    The right-hand side asks for eᵀ(y + z) = 1 and Aᵀ(y − z) = 0 after the step instead of assuming
    them before it, so rounding cannot carry the dual away from feasibility.
    """
    f, g = uy / state.w.u, vz / state.w.v
    d = _with_dual(state, system.solve(f, g, 1.0), f, g)
    # Near a degenerate optimum the system is nearly singular, and one solve misses that aim.
    correction = system.solve(state.y + d.y, state.z + d.z, 1.0)
    return _with_dual(state, correction, state.y + d.y, state.z + d.z)._replace(
        w=advance(d.w, 1.0, correction)
    )


def longest_steps(state: State, d: Direction) -> tuple[Array, Array]:
    """The primal and the dual step to the boundary."""
    w, y, z, _ = state
    return to_boundary(w.u, d.w.u, w.v, d.w.v), to_boundary(y, d.y, z, d.z)


def take_step(state: State, d: Direction, tau: float, mu: Array) -> State:
    """Step (21) of Figure 4: the longer step is cut to the shorter where it would widen the gap."""
    w, y, z, _ = state
    primal, dual = longest_steps(state, d)
    widens = jnp.where(dual > primal, complementarity(d.w, y, z), complementarity(w, d.y, d.z)) > 0
    shorter = jnp.minimum(primal, dual)
    primal, dual = (jnp.minimum(1, tau * jnp.where(widens, shorter, a)) for a in (primal, dual))
    return State(advance(w, primal, d.w), y + dual * d.y, z + dual * d.z, mu)


def _with_dual(state: State, dw: Primal, f: Array | float, g: Array | float) -> Direction:
    w, y, z, _ = state
    return Direction(dw, f - y - y / w.u * dw.u, g - z - z / w.v * dw.v)
