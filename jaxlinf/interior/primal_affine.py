"""Primal affine scaling (the paper's Figure 1)."""

import dataclasses

import jax.numpy as jnp

from jaxlinf.designs.design import Design
from jaxlinf.interior.method import InteriorMethod
from jaxlinf.interior.newton import NewtonSystem
from jaxlinf.interior.state import State, advance, to_boundary


@dataclasses.dataclass(frozen=True, kw_only=True)
class PrimalAffine(InteriorMethod):
    """Steepest descent of β in the metric of the slacks. y and z are estimates, of either sign.

    Attributes:
        tau: The share of the way to the boundary that a step goes. The paper's 0.95 can jam
            against the boundary on smooth data, well above the optimum.
    """

    tau: float = 2 / 3

    def _step(self, design: Design, state: State) -> State:
        w = state.w
        p, q = w.u**-2, w.v**-2
        dw = NewtonSystem(design, p, q).descent()
        alpha = self.tau * to_boundary(w.u, dw.u, w.v, dw.v)
        return State(advance(w, alpha, dw), -p * dw.u, -q * dw.v, jnp.zeros_like(state.mu))
