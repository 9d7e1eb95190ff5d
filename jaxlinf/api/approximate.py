"""`approximate`: the entry point for a function on an interval."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array, lax

from jaxlinf.derivatives.on_interval import with_derivatives
from jaxlinf.families.interval import best_polynomial, first_samples
from jaxlinf.families.target import Target
from jaxlinf.inputs.functions import read_function, read_interval
from jaxlinf.inputs.options import read_count, read_flag, read_options
from jaxlinf.inputs.system import check_column_count
from jaxlinf.numerics.arrays import is_traced
from jaxlinf.numerics.placement import entry_point, home_of
from jaxlinf.results.solution import Solution

# The first grid has this many points for each peak that a best polynomial must have.
SAMPLES_FOR_A_PEAK = 64
FEWEST_SAMPLES = 2049


@entry_point
def approximate(
    f: Callable[[Any], Any],
    interval: Any,
    degree: int,
    *,
    relative: bool = False,
    weight: Callable[[Any], Any] | None = None,
    tol: float | Array | None = None,
    max_iter: int | Array | None = None,
    samples: int | None = None,
) -> Solution:
    """Minimise max |weight(t) · (f(t) − p(t))| over a whole interval, for p of a given degree.

    `lower_bound` is proved. `beta` is the largest error that a search finds, so it can miss a
    feature of f that lies between two samples and shows at neither.

    Args:
        f: Takes a flat array of points, or one number. A JAX function also works under `jit` and
            `vmap`, and the result has first derivatives in what it closes over.
        interval: (start, end), finite and ascending.
        degree: A Python integer, 0 or more.
        relative: Divide the error by |f|, which must have no zero.
        weight: A nonnegative function, of the same kind as f.
        tol: The relative gap that counts as solved, as in `fit`.
        max_iter: A limit on the rounds of fitting and searching, 1 or more. By default 50.
        samples: The points of the grid on which the search starts.

    Returns:
        A `Solution`. Its `dual` and `support` refer to its `points`.

    Example:
        >>> import numpy as np, jaxlinf
        >>> print(f"{jaxlinf.approximate(np.exp, (0, 1), 5).check().beta:.7e}")
        1.1295698e-06
    """
    if not callable(f) or not (weight is None or callable(weight)):
        raise TypeError("f and weight must be functions. To fit arrays of values, use polyfit.")
    options = read_options("auto", tol, max_iter, True, None, False)
    if max_iter is not None and isinstance(options.max_iter, int):
        read_count(options.max_iter, "max_iter", 1)
    degree = read_count(degree, "degree", 0)
    check_column_count(degree + 1)
    if samples is None:
        samples = max(FEWEST_SAMPLES, SAMPLES_FOR_A_PEAK * (degree + 2) + 1)
    samples = read_count(samples, "samples", degree + 3)
    relative, ends = read_flag(relative, "relative"), read_interval(interval)
    weight = None if weight is None else read_function(weight, "weight")
    target = Target(read_function(f, "f"), weight, relative)

    with np.errstate(all="ignore"):
        frozen = lax.stop_gradient(ends) if is_traced(ends) else ends
        grid, unsure = first_samples(target, frozen, samples)
        solution = best_polynomial(target, grid, unsure, frozen, degree, options)
    if not is_traced(solution):
        solution = jax.device_put(solution, home_of([interval]))
    return with_derivatives(solution, target, ends) if is_traced((grid, ends)) else solution
