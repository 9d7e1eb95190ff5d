"""`round_to`: coefficients that a short floating type holds exactly, with their true error."""

import dataclasses
from typing import Any

import numpy as np

from jaxlinf.certificate.allowance import FAR_LARGER
from jaxlinf.designs.weights import weigh
from jaxlinf.families.curve import Search, error_of
from jaxlinf.families.lattice import choices_near
from jaxlinf.numerics.arithmetic import ratio
from jaxlinf.problem.constraints import Constraints, Sides
from jaxlinf.problem.region import leeway
from jaxlinf.results.solution import Solution
from jaxlinf.results.status import Status, first_that_holds

# Choices are compared on the support, on so many points for each coefficient, and on some more.
POINTS_FOR_A_COEFFICIENT, FEWEST_POINTS = 16, 64

# To miss a constraint that holds the fit counts this many times as much as the same error does.
CONSTRAINT_WEIGHT = 1e4


def rounded(
    solution: Solution, search: Search, constraints: Constraints | None, dtype: np.dtype
) -> Solution:
    """On the host. `search` is for the basis that x refers to."""
    if not np.isfinite(solution.beta):
        return solution
    assert solution.points is not None
    x, space, limits = solution.x, search.curve.space, search.curve.limits
    stride = max(len(search.grid.t) // (POINTS_FOR_A_COEFFICIENT * len(x) + FEWEST_POINTS), 1)
    t: Any = np.r_[solution.points[solution.support], search.grid.t[::stride]]
    samples, sides = search.sample(t), constraints and constraints.sides(space.rows_at)
    rows, errors = weigh(samples.rows, samples.weights), error_of(x, samples)

    firm: Any = rows[:0]
    if constraints is not None and sides is not None:
        holds = (constraints.gathered(solution.multipliers) != 0) | (sides.lower == sides.upper)
        firm = sides.matrix[holds]
    if limits is not None:
        firm = np.r_[firm, limits.conditions()[0][limits.vanishing(abs(rows).max(0))[1]]]
    firm = CONSTRAINT_WEIGHT * ratio(firm, ratio(abs(firm), abs(rows).max(0)).max(1, keepdims=True))
    choices = choices_near(x, np.r_[firm, rows], np.r_[np.zeros(len(firm)), errors], dtype)
    choices = choices.astype(x.dtype)
    if limits is not None:  # The powers that a zero at 0 rules out stay exactly 0.
        choices = choices[((choices == 0) | (x != 0) | ~firm.any(0)).all(1)]
    ranked = choices[abs(errors - (choices - x) @ rows.T).max(1).argsort()]
    allowance = search.measure(x, samples).allowance

    def vanishes(x: Any) -> bool:
        return limits is None or bool(limits.doubt(x).max() <= FAR_LARGER * allowance)

    x = next((one for one in ranked if _meets(sides, one) and vanishes(one)), ranked[0])
    beta = x.dtype.type(search.measure(x, samples).beta if vanishes(x) else np.inf)
    status = first_that_holds(
        (~solution.success, solution.status),
        (_meets(sides, x) and beta < np.inf, Status.COEFFICIENTS_ROUNDED),
        otherwise=Status.STALLED,
    )
    return dataclasses.replace(
        solution,
        x=x,
        beta=beta,
        lower_bound=np.minimum(solution.lower_bound, beta),
        status=status,
        polynomial=space.polynomial(x),
    )


def _meets(sides: Sides | None, x: Any) -> bool:
    if sides is None:
        return True
    values, slack = sides.matrix @ x, leeway(x) * (abs(sides.matrix) @ abs(x))
    return bool(((values >= sides.lower - slack) & (values <= sides.upper + slack)).all())
