"""From the rounds' iterates to a solution, whose `points` are the samples of its proof."""

import numpy as np
from jax import Array

from jaxlinf.designs.design import NO_ROW
from jaxlinf.families import verdict
from jaxlinf.families.rational.alternation import alternating_places, points_needed
from jaxlinf.families.rational.judging import Iterate, Task
from jaxlinf.families.rational.levelling import difference_weights
from jaxlinf.families.rational.rounds import best_rational
from jaxlinf.families.rational.stages import STAGE_ROUNDS, stretched
from jaxlinf.numerics.arithmetic import ratio
from jaxlinf.numerics.arrays import namespace, scattered
from jaxlinf.numerics.control import select
from jaxlinf.numerics.exponents import two_to
from jaxlinf.results.rational import Rational, powers_of_t
from jaxlinf.results.solution import Solution
from jaxlinf.results.status import Status, first_that_holds, is_success, limit_or_stall
from jaxlinf.routes.options import Options

# By default, the last stage has at least this many rounds.
LAST_ROUNDS = 60

# Where no fit is certified, one with a spike between the samples must be this many times better.
WORTH_A_SPIKE = 2


def solve_rational(task: Task, limits: tuple[int, int], options: Options) -> Solution:
    """It has no derivatives. Where `task.floor` is the bound, the caller supplies its dual."""
    xp, tol = namespace(task.fixed), options.final_tol(task.fixed)
    max_iter = options.limit(STAGE_ROUNDS * (max(limits) + 1) + LAST_ROUNDS)
    found = best_rational(task, limits, tol, max_iter)
    bound, best = xp.maximum(found.proof.bound, task.floor), found.best
    spiked = ~found.tame.is_tame | (WORTH_A_SPIKE * best.beta < found.tame.beta)
    best = select(best.closes(bound, tol) | spiked, best, found.tame)
    beta, allowance = best.beta, best.allowance
    status, bound = verdict.judged(
        best.closes(bound, tol),
        beta,
        bound,
        size=best.size,
        allowance=allowance,
        in_bound=allowance,
        tol=tol,
        ending=limit_or_stall(found.rounds >= max_iter),
    )
    has_seen_all = best.unseen <= (1 + tol) * beta + 2 * allowance
    status = first_that_holds(
        ((best.samples.weights < 0).any(), Status.NEGATIVE_WEIGHT),
        (is_success(status) & ~has_seen_all, Status.UNDERSAMPLED),
        otherwise=status,
    )
    support, dual = _multipliers(found.proof, task, limits)
    # An exact fit has no peaks. It follows the values at any points that are well spread.
    spread = stretched(found.pattern, found.proof.samples, xp.int32(len(support)))
    spread = xp.where(xp.diff(spread, prepend=NO_ROW) > 0, spread, NO_ROW)
    support, dual = select(bound > 0, (support, dual), (spread, 0 * dual))

    (nodes, scales, coef), span = best.quotient, task.fixed[-1] - task.fixed[0]
    # The functions above a degree have coefficients of 0, and must not overflow in a derivative.
    unused = np.arange(len(coef))[:, None] >= best.quotient.degrees()
    scales = xp.where(unused, 1 / (span + (span == 0)), scales)
    coef, beta, bound = (xp.where(xp.isfinite(beta), v, np.nan)[()] for v in (coef, beta, bound))
    rational = Rational(coef=coef, nodes=nodes, scales=scales, domain=task.domain, degrees=limits)
    return Solution(
        x=xp.concatenate(powers_of_t(rational)),
        beta=beta,
        lower_bound=bound,
        dual=scattered(dual, support, len(best.errors)),
        support=support,
        rank=(points_needed(best.quotient, task.degrees) - 1).astype(np.int32),
        status=status,
        iterations=found.rounds,
        points=found.proof.samples.t,
        rational=rational,
    )


def _multipliers(proof: Iterate, task: Task, limits: tuple[int, int]) -> tuple[Array, Array]:
    """The alternating points, and the λ on them that no change of P or Q moves to first order."""
    xp, count = namespace(proof.errors), points_needed(proof.quotient, task.degrees)
    places = alternating_places(proof.errors, proof.bound, count, sum(limits) + 2)
    reference, active = proof.samples.at(places), xp.arange(len(places)) < count
    mantissa, exponent = difference_weights(reference, active)
    (_, below), own = proof.quotient.parts(reference.t)
    exponent += 2 * own
    size = mantissa * below**2 * two_to(exponent - xp.where(active, exponent, exponent[0]).max())
    size = xp.where(active & (proof.bound > 0), size, 0)
    return xp.where(active, places, NO_ROW), xp.sign(proof.errors[places]) * ratio(size, size.sum())
