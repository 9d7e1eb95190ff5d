"""Prove that a denominator is positive on a whole interval, and not just at some points.

On each cell between two knots it is written in Bernstein's basis, whose functions are positive. A
root that is much closer to a cell than the cell is long fails the test, as a real one does.
"""

from typing import Any

import numpy as np
from jax import Array

from jaxlinf.designs.quotient import Quotient
from jaxlinf.families.target import between
from jaxlinf.numerics.arrays import namespace
from jaxlinf.numerics.control import repeat
from jaxlinf.numerics.exponents import two_to

# The cells between two neighbours in a reference, or among the nodes. Both crowd near poles.
PARTS = 8


def knots_of(marks: Array, fixed: Array) -> Array:
    """Ascending points that are as dense as the marks are, everywhere. `fixed` holds both ends."""
    xp = namespace(fixed)
    marks = xp.sort(xp.concatenate([marks, fixed[:1], fixed[-1:]]))
    shares = np.arange(PARTS, dtype=fixed.dtype) / PARTS
    inner = between(marks[:-1, None], marks[1:, None], shares).ravel()
    return xp.sort(xp.concatenate([inner, fixed]))


def has_no_pole(quotient: Quotient, knots: Array, domain: Array) -> Array:
    """The knots span the domain, but for an infinite end."""
    xp, degree = namespace(knots), quotient.degrees()[1]
    (_, values), exponent = quotient.parts(knots)
    # A point is a pair (t·s, s). Its s keeps Q's homogeneous form near 1, and is 0 at infinity.
    s = two_to(-exponent // xp.maximum(degree, 1))
    endless = xp.isinf(domain)
    outer = xp.where(
        endless, xp.sign(domain) * (knots[-1] - knots[0]), xp.stack([knots[0], knots[-1]])
    )
    t = xp.concatenate([outer[:1] * s[0], knots * s, outer[1:] * s[-1]])
    s = xp.concatenate([~endless[:1] * s[0], s, ~endless[1:] * s[-1]])

    def times(form: Array, factor: Array) -> Array:
        raised = xp.concatenate([0 * form[:1], form[:-1]])
        return form * factor[:-1] + raised * factor[1:]

    def descend(j: Any, old: tuple[Array, Array]) -> tuple[Array, Array]:
        node, scale, coef = (part[degree - 1 - xp.int32(j), 1] for part in quotient)
        one = times(old[1], s)
        return times(old[0], (t - node * s) * scale) + coef * one, one

    size = degree + 1 if xp is np else len(quotient.coef)
    one = xp.zeros((max(size, 1) if xp is np else size, len(t) - 1), t.dtype)
    one = one + (np.arange(len(one)) == 0)[:, None]
    form = quotient.coef[degree, 1] * one
    form = repeat(xp.maximum(degree, 0), descend, (form, one), like=knots)[0]
    positive = (form > 0) | (np.arange(len(form)) > degree)[:, None]
    return positive.all() & (values > 0).all() & xp.isfinite(quotient.coef).all()
