"""A chunk of small plain fits: solved in lanes, and certified one by one like any other."""

from jax import Array, jit

from jaxlinf.designs.weights import weigh
from jaxlinf.execution.members import Each, for_all_members
from jaxlinf.problem.model import Data, Model
from jaxlinf.results.solution import Solution
from jaxlinf.routes.options import UNSET, Options
from jaxlinf.routes.pipeline import judge_lane
from jaxlinf.vertex.lanes import suits_lanes, vertices_in_lanes

# With fewer, the lanes do not repay their compilation.
FEWEST_LANES = 16


def runs_in_lanes(data: Data, options: Options, n: int, m: int) -> bool:
    unlimited = isinstance(options.max_iter, int) and options.max_iter == UNSET
    plain = data.constraints is None and options.init is None and unlimited
    # One column may be a polynomial of degree 0, whose rows would not show a missing t.
    return options.is_auto and plain and m > 1 and suits_lanes(n, m)


@jit
def solve_in_lanes(data: Data, options: Options) -> Solution:
    """A member whose status is not `SOLVED` must be fitted again."""
    vertices = vertices_in_lanes(
        for_all_members(_columns, data.model, data.weights),
        for_all_members(weigh, data.b, data.weights),
    )
    return for_all_members(judge_lane, data, options, Each(vertices))


def _columns(model: Model, weights: Array | None) -> Array:
    return model.design(weights).stored().T
