"""The linear fit that each round of an approximation makes on its samples."""

import dataclasses
from collections.abc import Callable

import numpy as np
from jax import Array

from jaxlinf.designs.weights import weigh
from jaxlinf.families.alternation import least_squares, solve_alternating
from jaxlinf.families.curve import Search, error_of
from jaxlinf.families.spaces import STRIDE
from jaxlinf.families.target import Samples, frozen
from jaxlinf.numerics.arithmetic import epsilon, matmul
from jaxlinf.numerics.arrays import namespace, scattered
from jaxlinf.numerics.control import select, update_if
from jaxlinf.numerics.precise import Precise
from jaxlinf.problem.constraints import Constraints
from jaxlinf.problem.model import Data, Matrix
from jaxlinf.results.solution import Solution
from jaxlinf.results.status import Status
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
    search: Search
    constraints: Constraints | None
    span: Array | None  # x is a combination of its columns, where it must vanish with f.

    @property
    def alternates(self) -> bool:
        """Whether to try Remez's rule before the general solver."""
        return self.constraints is None and self.search.curve.space.m >= FEWEST_FOR_WHOLE_EXCHANGES

    def start(self) -> Array:
        few = self.search.on_grid.at(slice(None, None, STRIDE))
        if not self.alternates:
            return namespace(few.t).zeros_like(few.rows[0])
        return least_squares(weigh(few.rows, few.weights), weigh(few.values, few.weights))

    def __call__(self, samples: Samples, start: Array) -> Solution:
        if not self.alternates:
            return self._in_general(samples)
        fit = self._by_alternation(samples, start)
        holds = fit.success & (samples.weights >= 0).all()
        if self.span is not None:
            holds &= (self.span == np.eye(len(start), dtype=start.dtype)).all()
        return update_if(~holds, lambda _, samples: self._in_general(samples), fit, samples)

    def _by_alternation(self, samples: Samples, start: Array) -> Solution:
        xp, data = namespace(start), Data(Matrix(samples.rows), samples.values, samples.weights)
        found = solve_alternating(data.problem(), samples.t, start, Options().final_tol(start))
        # An error that is all rounding has no pattern to follow, and needs no bound but 0.
        beta = abs(error_of(start, samples)).max()
        spread = np.linspace(0, len(self.search.grid.t) - 1, len(start) + 1).astype(np.int32)
        exact = found._replace(
            x=start,
            beta=beta,
            lower_bound=0 * beta,
            dual=0 * found.dual,
            support=xp.asarray(spread),
            status=xp.int32(Status.SOLVED),
        )
        noise = self.search.allowance(start, samples.at(spread)) / 2
        # A huge x would excuse a large error, which the general solver may well improve on.
        is_noise = beta <= xp.minimum(noise, epsilon(beta) ** (3 / 4) * self.search.size)
        found = select(is_noise, exact, found)
        return Solution(
            x=found.x,
            beta=found.beta,
            lower_bound=found.lower_bound,
            dual=scattered(found.dual, found.support, len(samples.t)),
            support=xp.sort(found.support),
            rank=found.rank,
            status=found.status,
            iterations=found.iterations,
        )

    def _in_general(self, samples: Samples) -> Solution:
        def within(rows: Array) -> Array:
            return rows if self.span is None else matmul(rows, self.span)

        def rows_at(t: Precise, order: int) -> Array:
            return within(frozen(self.search.curve.space.rows_at(t, order)))

        model = _Sampled(within(samples.rows), at=rows_at)
        fit = solve_data(Data(model, samples.values, samples.weights, self.constraints), Options())
        return fit if self.span is None else dataclasses.replace(fit, x=matmul(self.span, fit.x))
