"""The primal-dual method (the paper's Figure 3)."""

import dataclasses

import jax.numpy as jnp
from jax import Array

from jaxlinf.designs.design import Design
from jaxlinf.interior.method import InteriorMethod
from jaxlinf.interior.newton import NewtonSystem
from jaxlinf.interior.path_following import direction_towards, paper_mu, take_step
from jaxlinf.interior.state import State, complementarity


@dataclasses.dataclass(frozen=True, kw_only=True)
class PrimalDual(InteriorMethod):
    """One Newton step towards u·y = v·z = μ.

    Attributes:
        tau: The share of the way to the boundary that a step goes.
        adaptive_mu: Raise μ above the paper's γ/(2n)^1.5 where the products u·y and v·z are
            uneven. Without that, smooth data on a fine grid can take hundreds of steps.
    """

    tau: float = 0.95
    adaptive_mu: bool = True

    def _step(self, design: Design, state: State) -> State:
        w, y, z, _ = state
        system = NewtonSystem(design, y / w.u, z / w.v)
        mu = paper_mu(state)
        if self.adaptive_mu:
            mu = jnp.maximum(mu, _centrality_mu(state))
        return take_step(state, direction_towards(system, state, mu, mu), self.tau, mu)


def _centrality_mu(state: State) -> Array:
    """Vanderbei and Shanno's rule: up to 0.8 of the mean product, as the least falls behind it."""
    w, y, z, _ = state
    mean = complementarity(w, y, z) / (2 * len(y))
    least = jnp.minimum(w.u * y, w.v * z).min()
    return 0.1 * jnp.minimum(0.05 * (mean - least) / least, 2) ** 3 * mean
