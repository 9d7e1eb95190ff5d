"""The primal-dual method (the paper's Figure 3)."""

import dataclasses

from jaxlinf.designs.design import Design
from jaxlinf.interior.method import InteriorMethod
from jaxlinf.interior.newton import NewtonSystem
from jaxlinf.interior.path_following import direction_towards, paper_mu, take_step
from jaxlinf.interior.state import State


@dataclasses.dataclass(frozen=True, kw_only=True)
class PrimalDual(InteriorMethod):
    """One Newton step towards u·y = v·z = μ, with μ = γ/(2n)^1.5.

    Attributes:
        tau: The share of the way to the boundary that a step goes.
    """

    tau: float = 0.95

    def _step(self, design: Design, state: State) -> State:
        w, y, z, _ = state
        system = NewtonSystem(design, y / w.u, z / w.v)
        mu = paper_mu(state)
        return take_step(state, direction_towards(system, state, mu, mu), self.tau, mu)
