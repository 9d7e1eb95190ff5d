"""The rounds: Remez's step where it leads to no pole, and differential correction where it does."""

from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxlinf.designs.quotient import Quotient
from jaxlinf.families.rational.correction import corrected
from jaxlinf.families.rational.judging import Iterate, Task, judged
from jaxlinf.families.rational.levelling import levelled
from jaxlinf.families.rational.poles import has_no_pole, knots_of
from jaxlinf.families.rational.stages import LAST_PATIENCE, Pattern, Stage, pattern_of, stage_with
from jaxlinf.numerics.arrays import namespace
from jaxlinf.numerics.control import loop, select, update_if


class Found(NamedTuple):
    best: Iterate  # With the least β.
    tame: Iterate  # The same among those without a spike between the samples, if there is one.
    proof: Iterate  # With the highest bound.
    pattern: Pattern
    rounds: Array


class _Round(NamedTuple):
    found: Found
    stage: Stage
    exactly: Array  # Whether the next iterate may be the answer, so that peaks are searched for.
    going: Array


def best_rational(task: Task, limits: tuple[int, int], tol: Array, max_iter: Any) -> Found:
    """It starts from 0, which may be the answer."""
    xp = namespace(task.fixed)

    def step(_: Any, stage: Stage, best: Iterate) -> Any:
        return _step(stage, best, task, limits)

    def one_round(old: _Round) -> _Round:
        best = old.found.best
        # A rough β must neither keep a better iterate out nor be reported, so it is judged again.
        again = old.exactly & best.is_rough
        trial = update_if(~again, step, best[:2], old.stage, best)
        new = judged(*trial, old.exactly, task, limits)
        found = _kept(old.found, new, old.stage, again)
        stage = select(again, old.stage, following(old.stage.after(new, best), new, found))
        return onwards(found, stage, again | (new.bound > 0), again | (new.beta < best.beta))

    def following(stage: Stage, new: Iterate, found: Found) -> Stage:
        left = stage.left - stage.moves_on_by(new, found.pattern, tol)
        start = left, task, found.pattern, found.best.samples
        return update_if(left < stage.left, lambda _: stage_with(*start), stage)

    def onwards(found: Found, stage: Stage, may_do: Array, has_improved: Array) -> _Round:
        best, bound = found.best, xp.maximum(found.proof.bound, task.floor)
        done = best.is_polished(bound, tol) | (best.closes(bound, tol) & ~has_improved)
        done |= (stage.idle >= LAST_PATIENCE) | (found.rounds >= max_iter) | ~xp.isfinite(best.beta)
        return _Round(found, stage, done | may_do | (stage.left == 0), ~done | best.is_rough)

    found = _from_zero(task, limits)
    stage = stage_with(task.degrees.max(), task, found.pattern, found.best.samples)
    return loop(one_round, onwards(found, stage, found.best.bound > 0, xp.bool_(True))).found


def _from_zero(task: Task, limits: tuple[int, int]) -> Found:
    xp, fixed, size = namespace(task.fixed), task.fixed, sum(limits) + 2
    blank, zero = xp.zeros((max(limits) + 1, 2), fixed.dtype), xp.int32(0)
    nothing = Quotient(blank + fixed[0], blank, blank + (np.arange(blank.size) == 1).reshape(-1, 2))
    first = judged(nothing, knots_of(xp.full(size, fixed[0]), fixed), False, task, limits)
    ends = Pattern(xp.where(np.arange(size + 1) == 0, fixed[0], fixed[-1]), zero + 2, zero)
    return Found(first, first, first, ends, zero)


def _step(
    stage: Stage, best: Iterate, task: Task, limits: tuple[int, int]
) -> tuple[Quotient, Array]:
    """The next quotient, which has no pole, and its knots."""

    def by_remez(_: Any, stage: Stage) -> Any:
        quotient = levelled(stage.reference, stage.degrees, limits)
        knots = knots_of(stage.reference.t, task.fixed)
        return quotient, knots, has_no_pole(quotient, knots, task.domain)

    def by_correction(_: Any, best: Iterate) -> Any:
        return corrected(best, task, stage.degrees, limits, stage.level, stage.share)

    untried = best.quotient, best.knots, namespace(best.knots).bool_(False)
    quotient, knots, usable = update_if(stage.promising, by_remez, untried, stage)
    return update_if(~usable, by_correction, (quotient, knots), best)


def _kept(old: Found, new: Iterate, stage: Stage, again: Array) -> Found:
    """An iterate that has met a bad value of f is kept too, and ends the rounds."""
    is_best = again | (new.beta < old.best.beta) | ~namespace(new.knots).isfinite(new.size)
    is_tamest = new.is_tame & ((new.beta < old.tame.beta) | ~old.tame.is_tame)
    return Found(
        select(is_best, new, old.best),
        select(is_tamest, new, old.tame),
        select(new.bound >= old.proof.bound, new, old.proof),
        update_if(stage.is_near(new), lambda _, new: pattern_of(new, stage), old.pattern, new),
        old.rounds + ~again,
    )
