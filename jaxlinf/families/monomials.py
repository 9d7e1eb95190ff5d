"""Turn the best polynomial in chosen powers into their coefficients, and judge those afresh."""

import dataclasses

import numpy as np
from jax import Array

from jaxlinf.certificate.allowance import FAR_LARGER, ROUNDING_ALLOWANCE, status_of
from jaxlinf.families.curve import Search
from jaxlinf.families.interval import Best
from jaxlinf.families.powers import Powers
from jaxlinf.numerics.arithmetic import epsilon
from jaxlinf.numerics.arrays import namespace
from jaxlinf.results.solution import Solution
from jaxlinf.results.status import Status

# Coefficients whose own rounding may be a larger share of β are not the best polynomial's.
LARGEST_SHARE_OF_ROUNDING = 1e-2


def in_monomials(best: Best, space: Powers, search: Search, tol: Array) -> Solution:
    """`search` is for the monomials. The lower bound speaks of the same polynomials, and stays."""
    (solution, allowance), xp, limits = best, namespace(best.allowance), search.curve.limits
    assert solution.points is not None
    # Terms that only follow f's rounding would give the powers huge coefficients.
    tail = xp.cumsum(abs(solution.x)[::-1])[::-1]
    is_exact = solution.status == int(Status.BELOW_ROUNDING)
    is_noise = is_exact & (tail < ROUNDING_ALLOWANCE * epsilon(tail) * tail[0])
    x = space.coefficients(xp.where(is_noise, 0, solution.x))
    if limits is not None:  # With a zero at 0, the lowest powers are absent exactly.
        lowest = xp.where(limits.zeros.t == 0, limits.zeros.order, 0).max()
        x = xp.where(lowest > np.array(space.monomials.powers, np.int32), 0 * abs(x), x)

    measured = search.measure(x, search.sample(solution.points[solution.support]))
    beta, own = measured.beta, measured.allowance
    closed = beta - solution.lower_bound <= tol * beta + allowance + own
    is_usual = own <= FAR_LARGER * allowance
    closed &= is_usual | (own <= LARGEST_SHARE_OF_ROUNDING * beta)
    ending = xp.int32(Status.ILL_CONDITIONED)
    status = status_of(closed, beta, search.size, xp.maximum(allowance, own), tol, ending)
    status = xp.where(solution.success & ~(closed & is_exact), status, solution.status)
    # The search has seen only some of the ways in which large terms can round.
    beta += xp.where(is_usual | (own <= FAR_LARGER * tol * beta), 0, own / ROUNDING_ALLOWANCE)
    beta = xp.where(xp.isnan(solution.beta), np.nan, beta)
    bound = xp.minimum(solution.lower_bound, beta)
    return dataclasses.replace(solution, x=x, beta=beta, lower_bound=bound, status=status)
