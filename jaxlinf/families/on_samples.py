"""The linear fit that each round of an approximation makes on its samples."""

import dataclasses
from collections.abc import Callable

import numpy as np
from jax import Array

from jaxlinf.designs.weights import weigh
from jaxlinf.families.alternation import least_squares, solve_alternating
from jaxlinf.families.spaces import STRIDE, Space
from jaxlinf.families.target import Samples, frozen
from jaxlinf.numerics.arithmetic import matmul
from jaxlinf.numerics.arrays import namespace, scattered
from jaxlinf.numerics.control import update_if
from jaxlinf.numerics.precise import Precise
from jaxlinf.problem.constraints import Constraints
from jaxlinf.problem.model import Data, Matrix
from jaxlinf.results.solution import Solution
from jaxlinf.routes.options import Options
from jaxlinf.routes.pipeline import solve_data

# With fewer coefficients, single exchanges take no longer than whole ones.
FEWEST_FOR_WHOLE_EXCHANGES = 16


@dataclasses.dataclass(frozen=True)
class _Sampled(Matrix):
    at: Callable[[Precise, int], Array] = dataclasses.field(kw_only=True)

    def rows_at(self, t: Precise, order: int, weights: Array | None) -> Array:
        return self.at(t, order)


@dataclasses.dataclass(frozen=True)
class Fitter:
    space: Space
    constraints: Constraints | None
    span: Array | None  # x is a combination of its columns, where it must vanish with f.

    @property
    def alternates(self) -> bool:
        """Whether to try Remez's rule before the general solver."""
        return self.constraints is None and self.space.m >= FEWEST_FOR_WHOLE_EXCHANGES

    def start(self, on_grid: Samples) -> Array:
        if not self.alternates:
            return namespace(on_grid.t).zeros(self.space.m, on_grid.t.dtype)
        few = on_grid.at(slice(None, None, STRIDE))
        return least_squares(weigh(few.rows, few.weights), weigh(few.values, few.weights))

    def __call__(self, samples: Samples, start: Array) -> Solution:
        if not self.alternates:
            return self._in_general(samples)
        xp, data = namespace(start), Data(Matrix(samples.rows), samples.values, samples.weights)
        verdict = solve_alternating(data.problem(), samples.t, start, Options().final_tol(start))
        fit = Solution(
            x=verdict.x,
            beta=verdict.beta,
            lower_bound=verdict.lower_bound,
            dual=scattered(verdict.dual, verdict.support, len(samples.t)),
            support=xp.sort(verdict.support),
            rank=verdict.rank,
            status=verdict.status,
            iterations=verdict.iterations,
        )
        holds = verdict.success & (samples.weights >= 0).all()
        if self.span is not None:
            holds &= (self.span == np.eye(self.space.m, dtype=start.dtype)).all()
        return update_if(~holds, lambda _, samples: self._in_general(samples), fit, samples)

    def _in_general(self, samples: Samples) -> Solution:
        def within(rows: Array) -> Array:
            return rows if self.span is None else matmul(rows, self.span)

        def rows_at(t: Precise, order: int) -> Array:
            return within(frozen(self.space.rows_at(t, order)))

        model = _Sampled(within(samples.rows), at=rows_at)
        fit = solve_data(Data(model, samples.values, samples.weights, self.constraints), Options())
        return fit if self.span is None else dataclasses.replace(fit, x=matmul(self.span, fit.x))
