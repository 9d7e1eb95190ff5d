"""`fit_rational`, and the part of `approximate` for two degrees."""

from typing import Any

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxlinf.derivatives.of_rational import moving_with_data, moving_with_target
from jaxlinf.families.grid import samples_for
from jaxlinf.families.rational.half_line import grid_to_horizon
from jaxlinf.families.rational.on_data import best_on_data
from jaxlinf.families.rational.on_intervals import best_on_intervals
from jaxlinf.families.rational.through_zeros import inflated
from jaxlinf.families.target import Target, frozen
from jaxlinf.inputs.options import read_count, read_options
from jaxlinf.inputs.rational import read_data, read_degrees, read_range
from jaxlinf.numerics.arrays import is_traced
from jaxlinf.numerics.placement import entry_point, home_of, is_on_one_cpu
from jaxlinf.results.solution import Solution
from jaxlinf.routes.options import Options

_compiled_on_data = jax.jit(best_on_data, static_argnums=3)


@entry_point
def fit_rational(
    t: ArrayLike,
    b: ArrayLike,
    degrees: tuple[int, int],
    *,
    weights: ArrayLike | None = None,
    domain: Any = None,
    tol: float | Array | None = None,
    max_iter: int | Array | None = None,
) -> Solution:
    """Minimise max |weights · (b − P(t)/Q(t))|, with no pole in the range of t.

    Works under `jit` and `vmap`, and has first derivatives in t, b and the weights. Noisy data may
    have no best fit without a pole. The result is then the best found, and its status says so.

    Args:
        t: The abscissae, (n,). They may be unsorted and repeated.
        b: The observations, (n,).
        degrees: (p, q), the most that P and Q may have: Python integers from 0 to 100.
        weights: As in `fit`.
        domain: (start, end) of a further range that is to have no pole. Its ends may be infinite.
        tol: The relative gap that counts as solved, as in `fit`.
        max_iter: A limit on the rounds. By default 70 + 10·max(p, q).

    Returns:
        A `Solution`. Its `rational` evaluates in t.

    Example:
        >>> import numpy as np, jaxlinf
        >>> t = np.linspace(-1, 1, 21)
        >>> solution = jaxlinf.fit_rational(t, np.exp(t), (1, 3)).check()
        >>> print(f"{solution.beta:.6e} {solution.rational(0.5):.3f}")
        1.223713e-04 1.649
    """
    options = read_options("auto", tol, max_iter, True, None, False)
    limits, (data, rounded) = read_degrees(degrees, "degrees"), read_data(t, b, weights)
    arguments = data, rounded, read_range(domain, data.t.dtype), options
    if all(map(is_on_one_cpu, jax.tree.leaves(arguments))):
        with np.errstate(all="ignore"):
            return jax.device_put(best_on_data(*arguments[:3], limits, options), home_of([t, b]))
    *arrays, options = frozen(arguments)
    solution = _compiled_on_data(*arrays, limits, options)
    return moving_with_data(solution, data) if is_traced(data) else solution


def approximate_rational(
    target: Target, intervals: Array, degree: Any, options: Options, samples: int | None
) -> Solution:
    """On the host, unless something is traced."""
    limits = read_degrees(degree, "degree")
    m = sum(limits) + 1
    count = samples_for(m) if samples is None else read_count(samples, "samples", m + 2)
    grid = grid_to_horizon(target.weight, frozen(intervals), count)
    plain = target._replace(relative=False).sample(grid.t)
    *arrays, options = frozen((grid, plain, intervals, options))
    solution, zeros = best_on_intervals(target, *arrays, limits, options)
    if is_traced(solution):
        return moving_with_target(solution, zeros, target, intervals)
    return solution if zeros is None else inflated(solution, zeros)
