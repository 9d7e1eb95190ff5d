"""The differential correction step, which is one linear fit and lowers the error from any start.

With the present error β and any positive W, it minimises the largest value of

    |1 − Q/W| + |w·(f·Q − P)| / (β·W).

That is below 1 exactly when Q is positive at the points, and the error of P/Q there is below β.
"""

from typing import NamedTuple

import numpy as np
from jax import Array

from jaxlinf.designs.quotient import Quotient
from jaxlinf.families.rational.bases import bases_for
from jaxlinf.families.rational.judging import Iterate, Task
from jaxlinf.families.rational.poles import has_no_pole, knots_of
from jaxlinf.families.target import Samples
from jaxlinf.numerics.arithmetic import epsilon, matmul
from jaxlinf.numerics.arrays import namespace
from jaxlinf.numerics.control import loop, select
from jaxlinf.numerics.exponents import two_to
from jaxlinf.problem.model import Data, Matrix
from jaxlinf.routes.options import Options
from jaxlinf.routes.pipeline import solve_data

# Any share of the step lowers the error. It is halved, down to this, while it has a pole.
LEAST_SHARE = 1 / 64

# In units of ε: a fit that ends no further below 1 has found nothing.
LEAST_MARGIN = 16


class _Trial(NamedTuple):
    quotient: Quotient
    knots: Array
    share: Array
    going: Array


def corrected(
    old: Iterate, task: Task, degrees: Array, limits: tuple[int, int], share: Array
) -> tuple[Quotient, Array]:
    """At most this share of the step, with its knots. No step, if none is free of poles."""
    xp, (start, knots, samples), domain = namespace(old.knots), old[:3], task.domain
    # Rows without weight hold Q positive in the gaps between the samples.
    guards = knots, 0 * knots, 0 * knots
    t, values, weights = (xp.concatenate(pair) for pair in zip(samples[:3], guards, strict=True))
    (above, below), exponent = start.parts(t)
    fitted = xp.where(weights == 0, 0, above / below)
    values, beta = xp.where(weights == 0, 0, values), abs(old.errors).max()

    # On a half line W must have Q's new degree, or a new pole would have to creep in from afar.
    distances = _octaves(t, old.errors, domain)
    growth = (distances * (degrees[1] - start.degrees()[1])).astype(exponent.dtype)
    weight = 1 / below, -exponent - growth
    bases = bases_for(Samples(t, fitted, weights), weight, two_to(-growth), degrees, limits)

    (numerator, *_), (denominator, *_) = bases
    present, wanted = matmul(denominator, bases.below.coef), weights * values / beta
    excess = wanted * present - matmul(numerator, bases.above.coef) / beta
    rows = [
        xp.column_stack([-sign * numerator, (1 + sign * wanted)[:, None] * denominator])
        for sign in (1, -1)
    ]
    rhs = xp.concatenate([1 - present - excess, 1 - present + excess])
    fit = solve_data(Data(Matrix(xp.concatenate(rows)), rhs, None), Options())
    step = xp.where(np.arange(len(fit.x)) <= limits[0], beta * fit.x, fit.x)
    own = knots_of(xp.concatenate([basis.nodes for basis in bases]), task.fixed)

    def halve(last: _Trial) -> _Trial:
        quotient = bases.moved(last.share * step)
        usable = has_no_pole(quotient, own, domain)
        going = ~usable & (last.share > LEAST_SHARE)
        return _Trial(*select(usable, (quotient, own), last[:2]), last.share / 2, going)

    return loop(halve, _Trial(start, knots, share, fit.beta < 1 - LEAST_MARGIN * epsilon(t)))[:2]


def _octaves(t: Array, errors: Array, domain: Array) -> Array:
    """How far along a half line each point lies, beyond the middle of the error's variation."""
    xp = namespace(t)
    variation = xp.cumsum(abs(xp.diff(errors, prepend=errors[0])))
    distance = abs(t - xp.where(xp.isinf(domain[0]), domain[1], domain[0]))
    middle = distance[(variation >= variation[-1] / 2).argmax()]
    return xp.where(xp.isinf(domain).any() & (middle > 0), xp.log2(1 + distance / middle), 0)
