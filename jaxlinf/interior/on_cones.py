"""The predictor-corrector for the largest modulus, in conditioned units.

In a row's turned axes, its real part is a row of a real fit, and its imaginary part is one with no
share in β. So a step solves the same Newton system as the other methods.

Off the central path, x is only as near to the optimum as the root of the gap. On it, x is as near
as the gap itself. So the run ends with Newton steps onto the path, at the gap that it aims for.
"""

from typing import NamedTuple

from jax import Array

from jaxlinf.certificate.bounds import Limits
from jaxlinf.interior.cones import Cone, Scaling, inner, scaling_of
from jaxlinf.interior.newton import NewtonSystem
from jaxlinf.interior.state import Primal
from jaxlinf.numerics.arithmetic import epsilon
from jaxlinf.numerics.arrays import namespace
from jaxlinf.numerics.control import loop, select
from jaxlinf.problem.planes import joined, squared, turned
from jaxlinf.problem.problem import Problem

# The share of the way to the boundary that a step goes. It grows with the predictor's own reach.
CAUTIOUS, BOLD = 0.9, 0.99

# Well inside every cone: the first β, over the largest modulus of the least-squares fit.
FIRST_MARGIN = 1.25

# Within this factor of the gap that is aimed for, a step only centres.
NEAR = 4

# Convergence is quadratic, and needs more of those steps only where they are all rounding.
MOST_CENTRING_STEPS = 4

# In units of ε^⅔. Where x is not unique, rounding would drive it about, and that would spoil λ.
DAMPING = 4


class Iterate(NamedTuple):
    x: Array
    primal: Cone
    dual: Cone
    iterations: Array
    centred: Array  # The number of steps that have only centred.
    going: Array


def follow_cones(planes: Problem, limits: Limits) -> Iterate:
    """Run from x = 0 to a relative gap of `limits.tol`, or until the residual is all rounding."""
    xp, b, rows = namespace(planes.b), joined(planes.b), planes.design.stored()
    columns, ones = joined(rows).T.copy(), xp.ones_like(b.real)

    def going(old: Iterate) -> Array:
        (beta, residual, _), (half, values, _) = old.primal, old.dual
        # A row's β·w − λ̄·r has its gap, and as its imaginary part the angle between λ and r.
        products = beta * half - values.conj() * residual
        error = 2 * (products.real + abs(products.imag)).sum()
        unfinished = (error > NEAR * limits.tol * beta) & (old.centred < MOST_CENTRING_STEPS)
        inexact = squared(residual).max() > limits.rounding**2
        return unfinished & inexact & (old.iterations < limits.max_iter)

    def step(old: Iterate) -> Iterate:
        new = _step(old, columns, limits.tol)
        sound = xp.minimum(new.primal.determinant, new.dual.determinant).min() > 0
        # Σw is 1 but for the error of the solve.
        sound &= abs(2 * new.dual.radius.sum() - 1) < epsilon(ones) ** (1 / 3)
        return select(sound, new._replace(going=going(new)), old._replace(going=xp.bool_(False)))

    beta, half, zero = FIRST_MARGIN * abs(b).max(), ones / (2 * len(b)), xp.int32(0)
    primal, dual = Cone(beta, b, beta**2 - squared(b)), Cone(half, 0 * b, half**2)
    first = Iterate(xp.zeros_like(rows[0]), primal, dual, zero, zero, xp.bool_(True))
    return loop(step, first._replace(going=going(first)))


def _step(old: Iterate, columns: Array, tol: Array) -> Iterate:
    xp, n, scaling = namespace(old.x), columns.shape[1], scaling_of(old.primal, old.dual)
    point, factors = scaling.point, scaling.factors
    weights, share = factors**2, xp.asarray([1, 0], old.x.dtype).repeat(n)
    p, q = xp.concatenate([weights[0], weights[2]]), weights[1:].ravel()
    damping = DAMPING * epsilon(tol) ** (2 / 3) / n
    system = NewtonSystem(turned(columns, scaling.turn), p + damping, q + damping, share)

    def scaled(direction: Primal) -> Array:
        return factors * xp.concatenate([direction.u[:n], direction.v]).reshape(3, n)

    def towards(target: Array) -> Primal:
        pull = factors * target
        return system.solve(xp.concatenate([pull[0], -pull[2]]), pull[1:].ravel(), 1.0)

    gap, goal = inner(point, point).sum(), tol * old.primal.radius
    predictor, centres = scaled(system.descent()), gap < NEAR * goal
    lowest, highest = scaling.eigenvalues(predictor)
    # The predictor's change in Z is −V less its change in S.
    reach = 1 / xp.maximum(xp.maximum(-lowest, 1 + highest).max(), 1)
    mu = xp.maximum((1 - reach) ** 2 * gap, xp.minimum(goal, gap)) / (2 * n)
    correction = scaling.second_order(predictor, point + predictor)
    target = mu * scaling.inverse + xp.where(centres, 0, correction)

    direction = towards(target)
    # The heaviest rows magnify the rounding of a solve in λ. A second, small solve takes it out.
    direction = Primal(*map(xp.add, direction, towards(target - scaled(direction))))
    change, tau = scaled(direction), CAUTIOUS + (BOLD - CAUTIOUS) * reach
    primal_length, primal_growth = _length(scaling, change, tau)
    dual_length, dual_growth = _length(scaling, target - point - change, tau)

    d_residual = scaling.turn * joined(direction.v - direction.u) / 2
    y, z, beside = factors * (target - change)
    d_half = (y + z) / 2 - old.dual.radius
    d_values = scaling.turn * ((y - z) / 2 - 1j * beside) - old.dual.values
    return Iterate(
        old.x + primal_length * direction.x,
        _moved(old.primal, primal_length, Cone(direction.beta, d_residual, primal_growth)),
        _moved(old.dual, dual_length, Cone(d_half, d_values, dual_growth)),
        old.iterations + 1,
        old.centred + centres,
        old.going,
    )


def _length(scaling: Scaling, change: Array, tau: Array) -> tuple[Array, Array]:
    """How far to step, and the factor by which that multiplies each determinant."""
    lowest, highest = scaling.eigenvalues(change)
    length = tau / namespace(change).maximum(-lowest.min(), tau)
    return length, (1 + length * lowest) * (1 + length * highest)


def _moved(cone: Cone, length: Array, change: Cone) -> Cone:
    """`change.determinant` is a factor."""
    radius, values = cone.radius + length * change.radius, cone.values + length * change.values
    xp, carried = namespace(values), cone.determinant * change.determinant
    # Errors in the carried determinant would add up, so it keeps within rounding of the plain one.
    square = radius**2
    plain, rounding = square - squared(values), 4 * epsilon(length) * square
    highest = xp.maximum(plain, 0) + rounding
    return Cone(radius, values, xp.minimum(xp.maximum(carried, plain - rounding), highest))
