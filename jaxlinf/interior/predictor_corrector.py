"""The predictor-corrector method (the paper's Figure 4)."""

import dataclasses

import jax.numpy as jnp
from jax import Array

from jaxlinf.designs.design import Design
from jaxlinf.interior.method import InteriorMethod
from jaxlinf.interior.newton import NewtonSystem
from jaxlinf.interior.path_following import (
    Direction,
    affine_direction,
    direction_towards,
    longest_steps,
    paper_mu,
    take_step,
)
from jaxlinf.interior.state import State, advance, complementarity


@dataclasses.dataclass(frozen=True, kw_only=True)
class PredictorCorrector(InteriorMethod):
    """A Newton step towards u·y = v·z = μ, corrected by the affine step's second-order terms.

    Attributes:
        tau: The share of the way to the boundary that a step goes.
        adaptive_mu: Choose μ by Mehrotra's rule. If false, μ is the paper's γ/(2n)^1.5.
    """

    tau: float = 0.95
    adaptive_mu: bool = True

    def _step(self, design: Design, state: State) -> State:
        w, y, z, _ = state
        system = NewtonSystem(design, y / w.u, z / w.v)
        predictor = affine_direction(system, state)
        mu = _mehrotra_mu(state, predictor) if self.adaptive_mu else paper_mu(state)
        corrector = direction_towards(
            system, state, mu - predictor.w.u * predictor.y, mu - predictor.w.v * predictor.z
        )
        return take_step(state, corrector, self.tau, mu)


def _mehrotra_mu(state: State, predictor: Direction) -> Array:
    """Centre little where the affine step alone would close most of the gap."""
    w, y, z, _ = state
    primal, dual = (jnp.minimum(1, alpha) for alpha in longest_steps(state, predictor))
    gap = complementarity(w, y, z)
    predicted = complementarity(
        advance(w, primal, predictor.w), y + dual * predictor.y, z + dual * predictor.z
    )
    return (predicted / gap) ** 3 * gap / (2 * len(y))
