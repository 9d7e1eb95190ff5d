"""The conditions that hold at a nonlinear fit's stationary point.

The unknowns z are x, β and the multipliers λ of the support, whose rows have signs s:

    s·r(x) = β on the support,        Jᵀ(s·λ) = ν,        Σλ = 1.

A parameter at a bound stays there, and its multiplier ν is the unknown in its place; the others
have ν = 0. An exact fit has no multipliers, and moves as the least-squares fit does.
"""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxlinf.designs.design import NO_ROW
from jaxlinf.designs.weights import weigh
from jaxlinf.families.nonlinear.model import Model
from jaxlinf.numerics.arithmetic import epsilon, matmul, ratio
from jaxlinf.numerics.arrays import scattered, take_rows
from jaxlinf.results.solution import Solution


class Conditions:
    """Which rows and bounds hold a solution, and the units in which its system is well scaled."""

    def __init__(self, model: Model, solution: Solution) -> None:
        point, support, bounds = model.point(solution.x), solution.support, model.task.bounds
        self.solution, self.size = solution, point.size
        dual, held = take_rows(solution.dual, support), take_rows(point.r, support)
        # A row that ties without a multiplier is kept, since x may not be fixed without it.
        ties = abs(held) >= (1 - epsilon(held) ** 0.5) * point.beta
        self.holds, self.signs = (support != NO_ROW) & ((dual != 0) | ties), jnp.sign(held)
        self.is_exact = (support == NO_ROW).all()
        unit = ratio(1, jnp.maximum(point.slope / self.size, jnp.sqrt(point.bend / self.size)))
        self.unit = jnp.where(unit > 0, unit, 1)
        self.at_lower = self.at_upper = jnp.zeros(len(unit), bool)
        if bounds is not None and solution.multipliers is not None:
            self.at_upper = (solution.x == bounds[:, 1]) & (solution.multipliers.lower == 0)
            self.at_lower = (solution.x == bounds[:, 0]) & ~self.at_upper
        self.is_fixed = self.at_lower | self.at_upper

    def unknowns(self, solution: Solution) -> Array:
        """x counts from the solution, so that it keeps all its digits."""
        y = (solution.x - self.solution.x) / self.unit
        if (nu := solution.multipliers) is not None:
            y = jnp.where(self.is_fixed, (nu.lower + nu.upper) * self.unit / self.size, y)
        shares = jnp.where(self.holds, self.signs * take_rows(solution.dual, solution.support), 0)
        return jnp.concatenate([y, solution.beta[None] / self.size, shares])

    def equations(self, z: Array, model: Model) -> Array:
        (x, nu, level, shares), support = self._parts(z, model), self.solution.support
        r = model.values(x) / self.size
        J = weigh(model.residual.jacobian(model.task.constants, x), model.task.weights)
        J = jnp.where(jnp.isfinite(J), J, 0) * (self.unit / self.size)
        slope = matmul(self._dual(shares), take_rows(J, support))
        slope = jnp.where(self.is_exact, matmul(r, J), slope)
        held = jnp.where(self.holds, self.signs * take_rows(r, support) - level, shares)
        total = jnp.where(self.is_exact, level, shares.sum() - 1)
        return jnp.concatenate([slope - nu, total[None], held])

    def fields(self, z: Array, model: Model) -> dict[str, Any]:
        """Those of a solution that move."""
        (x, nu, level, shares), solution = self._parts(z, model), self.solution
        nu = jnp.where(self.is_exact, 0, nu * self.size / self.unit)
        sides = {"lower": jnp.where(self.at_lower, nu, 0), "upper": jnp.where(self.at_upper, nu, 0)}
        multipliers: Any = solution.multipliers
        return {
            "x": x,
            "beta": level * self.size,
            "dual": scattered(self._dual(shares), solution.support, len(solution.dual)),
            "multipliers": multipliers and dataclasses.replace(multipliers, **sides),
        }

    def _dual(self, shares: Array) -> Array:
        return jnp.where(self.holds, self.signs * shares, 0)

    def _parts(self, z: Array, model: Model) -> tuple[Array, ...]:
        m, bounds = len(self.unit), model.task.bounds
        x = self.solution.x + self.unit * z[:m]
        if bounds is not None:
            x = jnp.where(self.at_lower, bounds[:, 0], jnp.where(self.at_upper, bounds[:, 1], x))
        return x, jnp.where(self.is_fixed, z[:m], 0), z[m], z[m + 1 :]
