"""Coefficients that a short floating type holds exactly.

Rounding each on its own wastes most of the accuracy, since the others could make up for it. Here
they are fixed one at a time, the coarsest first, and the rest follow by least squares (Babai's
nearest plane). Many choices are kept at each step, and the largest error decides among the last.
"""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxlinf.certificate.allowance import FAR_LARGER
from jaxlinf.designs.weights import weigh
from jaxlinf.families.curve import Search, error_of
from jaxlinf.numerics.arithmetic import epsilon, ratio
from jaxlinf.problem.constraints import Constraints, Sides
from jaxlinf.problem.region import leeway
from jaxlinf.results.solution import Solution
from jaxlinf.results.status import Status

# The choices that are kept, times the coefficients; and the least and most of the former.
ENTRIES_KEPT, FEWEST_KEPT, MOST_KEPT = 2**15, 2**6, 2**12

# The floats that are tried on each side of a coefficient's best value.
NEIGHBOURS = 4

# A constraint that holds the fit counts this many times as much as the whole error.
CONSTRAINT_WEIGHT = 1e4


def rounded(
    solution: Solution, search: Search, constraints: Constraints | None, dtype: np.dtype
) -> Solution:
    """On the host. `search` is for the basis that x refers to."""
    if not np.isfinite(solution.beta):
        return solution
    x, space, limits = solution.x, search.curve.space, search.curve.limits
    assert solution.points is not None
    samples = search.sample(np.unique(solution.points))  # type: ignore[arg-type]
    held = search.sample(solution.points[solution.support])
    rows, errors = np.array(weigh(samples.rows, samples.weights), float), error_of(x, samples)
    sides = None if constraints is None else constraints.sides(space.rows_at)

    firm = [np.zeros((0, len(x)))]
    if constraints is not None and sides is not None:
        holds = (constraints.gathered(solution.multipliers) != 0) | (sides.lower == sides.upper)
        firm.append(sides.matrix[holds])
    if limits is not None:
        matrix, noise = limits.conditions()
        firm.append(np.where(abs(matrix) > FAR_LARGER * noise, matrix, 0))
    choices = _choices(np.array(x, float), rows, np.concatenate(firm), dtype).astype(x.dtype)

    def vanishes(x: Any) -> bool:
        return limits is None or bool(limits.doubt(x).max() <= FAR_LARGER * before.allowance)

    before = search.measure(x, held)
    largest = np.concatenate(
        [abs(errors - (part - x) @ rows.T).max(1) for part in np.array_split(choices, FEWEST_KEPT)]
    )
    ranked = choices[np.argsort(largest)]
    allowed = (one for one in ranked if _meets(sides, one) and vanishes(one))
    x = next(allowed, ranked[0])
    beta = search.measure(x, held).beta if vanishes(x) else np.inf
    status = Status.COEFFICIENTS_ROUNDED if _meets(sides, x) and beta < np.inf else Status.STALLED
    return dataclasses.replace(
        solution,
        x=x,
        beta=x.dtype.type(beta),
        lower_bound=np.minimum(solution.lower_bound, beta),
        status=np.int32(status if solution.success else solution.status),
        polynomial=space.polynomial(x),
    )


def _meets(sides: Sides | None, x: Any) -> bool:
    if sides is None:
        return True
    values, slack = sides.matrix @ x, leeway(x) * (abs(sides.matrix) @ abs(x))
    return bool(((values >= sides.lower - slack) & (values <= sides.upper + slack)).all())


def _choices(x: Any, rows: Any, firm: Any, dtype: np.dtype) -> Any:
    """Vectors of this type, as rows, that change rows·x little and firm·x far less."""
    m, size = len(x), np.sqrt((rows**2).mean(0))
    size += size == 0
    firm = ratio(firm / size, abs(firm / size).max(1, keepdims=True))
    ridge = epsilon(x) ** 0.75 * np.eye(m)
    metric = np.concatenate([CONSTRAINT_WEIGHT * firm, rows / size / len(rows) ** 0.5, ridge])
    order = np.argsort(_spacing(x, dtype) * size)
    triangle = np.linalg.qr(metric[:, order], mode="r") * size[order]
    x, changes, costs = x[order], np.zeros((1, m)), np.zeros(1)
    chosen, kept = changes.copy(), np.clip(ENTRIES_KEPT // m, FEWEST_KEPT, MOST_KEPT)
    for j in reversed(range(m)):
        centre = (x[j] - changes @ triangle[j] / triangle[j, j])[:, None]
        steps = np.arange(-NEIGHBOURS, NEIGHBOURS + 1) * _spacing(centre, dtype)
        tried = _nearest(_nearest(centre, dtype) + steps, dtype)
        totals = costs[:, None] + (triangle[j, j] * (tried - centre)) ** 2
        totals[:, 1:][tried[:, 1:] == tried[:, :-1]] = np.inf
        best = np.unravel_index(np.argsort(totals, None)[:kept], totals.shape)
        changes, chosen, costs = changes[best[0]], chosen[best[0]], totals[best]
        chosen[:, j], changes[:, j] = tried[best], tried[best] - x[j]
    return np.concatenate([chosen, _nearest(x, dtype)[None]])[:, np.argsort(order)]


def _nearest(values: Any, dtype: np.dtype) -> Any:
    most = float(jnp.finfo(dtype).max)
    return np.clip(values, -most, most).astype(dtype).astype(float)


def _spacing(values: Any, dtype: np.dtype) -> Any:
    info = jnp.finfo(dtype)
    return np.ldexp(float(info.eps), np.frexp(np.maximum(abs(values), float(info.tiny)))[1] - 1)
