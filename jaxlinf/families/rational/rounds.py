"""The rounds: Remez's step where it leads to no pole, and differential correction where it does."""

from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxlinf.designs.quotient import Quotient
from jaxlinf.families.rational.alternation import alternating_places
from jaxlinf.families.rational.correction import corrected
from jaxlinf.families.rational.judging import Iterate, Task, judged
from jaxlinf.families.rational.levelling import levelled
from jaxlinf.families.rational.poles import has_no_pole, knots_of
from jaxlinf.families.rational.stages import (
    ROUGH_GAP,
    STAGE_ROUNDS,
    Pattern,
    pattern_of,
    stretched,
)
from jaxlinf.families.target import Samples
from jaxlinf.numerics.arrays import namespace
from jaxlinf.numerics.control import loop, select, update_if

# A round is idle if it moves neither β nor the stage's level by this share of the gap between them.
LEAST_GAIN = 1e-3

# The idle rounds in a row that end a stage on the way, and the last one.
PATIENCE, LAST_PATIENCE = 2, 5


class Found(NamedTuple):
    best: Iterate  # With the least β.
    tame: Iterate  # The same among those without a spike between the samples, if there is one.
    proof: Iterate  # With the highest bound.
    pattern: Pattern
    rounds: Array


class _Stage(NamedTuple):
    number: Array
    reference: Samples
    promising: Array  # Whether Remez's step on it is worth trying.
    level: Array  # The highest so far, for the stage's own degrees.
    rounds: Array
    idle: Array
    share: Array  # Of the next correction. It falls while the error rises between the samples.


class _Round(NamedTuple):
    found: Found
    stage: _Stage
    exactly: Array  # Whether the next iterate may be the answer, so that peaks are searched for.
    going: Array


def best_rational(task: Task, limits: tuple[int, int], tol: Array, max_iter: Any) -> Found:
    """It starts from 0, which may be the answer."""
    fixed, size = task.fixed, sum(limits) + 2
    xp, last = namespace(fixed), task.degrees.max()
    zero, yes = xp.int32(0), xp.bool_(True)

    def degrees_of(number: Array) -> Array:
        return xp.maximum(task.degrees - last + number, 0)

    def points_of(number: Array) -> Array:
        return degrees_of(number).sum(dtype=np.int32) + 2

    def begin(number: Array, found: Found) -> _Stage:
        samples = found.best.samples
        reference = samples.at(stretched(found.pattern, samples, points_of(number)))
        return _Stage(number, reference, yes, 0 * task.floor, zero, zero, 0 * task.floor + 1)

    def step(_: Any, stage: _Stage, best: Iterate) -> tuple[Quotient, Array]:
        degrees = degrees_of(stage.number)

        def by_remez(_: Any, reference: Samples) -> Any:
            quotient, knots = levelled(reference, degrees, limits), knots_of(reference.t, fixed)
            return quotient, knots, has_no_pole(quotient, knots, task.domain)

        def by_correction(_: Any, best: Iterate) -> Any:
            level = xp.maximum(stage.level, task.floor)
            return corrected(best, task, degrees, limits, level, stage.share)

        untried = best.quotient, best.knots, ~yes
        new = update_if(stage.promising, by_remez, untried, stage.reference)
        return update_if(~new[2], by_correction, new[:2], best)

    def one_round(old: _Round) -> _Round:
        (best, tame, proof, pattern, rounds), stage = old[:2]
        # A rough β must neither keep a better iterate out nor be reported, so it is judged again.
        again = old.exactly & best.is_rough
        new = judged(*update_if(~again, step, best[:2], stage, best), old.exactly, task, limits)
        is_better = again | (new.beta < best.beta) | ~xp.isfinite(new.size)
        count = points_of(stage.number)
        level = new.levels[count]
        near = new.beta - level <= ROUGH_GAP * new.beta
        found = Found(
            select(is_better, new, best),
            select(new.is_tame & ((new.beta < tame.beta) | ~tame.is_tame), new, tame),
            select(new.bound >= proof.bound, new, proof),
            update_if(near, lambda _, new: pattern_of(new, count, size + 1), pattern, new),
            rounds + ~again,
        )

        gain = xp.maximum(best.beta - new.beta, level - stage.level)
        room = best.beta - xp.maximum(stage.level, task.floor)
        # An error near that of 0 falls slowly at first, as its distance from there grows.
        room = xp.where(stage.number == last, xp.minimum(room, best.size - best.beta), room)
        moved = gain > xp.maximum(LEAST_GAIN * room, new.allowance / 8)
        stage = _Stage(
            stage.number,
            new.samples.at(alternating_places(new.errors, level, count, size)),
            promising=(level > 0) & (is_better | (level > stage.level)),
            level=xp.maximum(level, stage.level),
            rounds=stage.rounds + 1,
            idle=xp.where(moved, zero, stage.idle + 1),
            share=xp.where(is_better, 1, xp.where(stage.promising, stage.share, stage.share / 2)),
        )
        # More peaks than the stage needs may be those of a defect, and then it holds the answer.
        may_do = new.bound > 0
        solved = near & (~may_do | new.is_polished(level, tol))
        ends = solved | (stage.idle >= PATIENCE) | (stage.rounds >= STAGE_ROUNDS)
        # With a spare peak, the next stage has little to gain and is nearly singular.
        following = xp.minimum(stage.number + 1 + solved * found.pattern.spare, last)
        stage = update_if(ends & (stage.number < last), lambda _: begin(following, found), stage)
        return onwards(found, select(again, old.stage, stage), may_do | again, is_better)

    def onwards(found: Found, stage: _Stage, may_do: Array, has_improved: Array) -> _Round:
        best, bound = found.best, xp.maximum(found.proof.bound, task.floor)
        done = best.is_polished(bound, tol) | (best.closes(bound, tol) & ~has_improved)
        done |= (stage.idle >= LAST_PATIENCE) | (found.rounds >= max_iter) | ~xp.isfinite(best.beta)
        return _Round(found, stage, done | may_do | (stage.number == last), ~done | best.is_rough)

    blank = xp.zeros((max(limits) + 1, 2), fixed.dtype)
    nothing = Quotient(blank + fixed[0], blank, blank + (np.arange(blank.size) == 1).reshape(-1, 2))
    first = judged(nothing, knots_of(xp.full(size, fixed[0]), fixed), False, task, limits)
    ends = Pattern(xp.where(np.arange(size + 1) == 0, fixed[0], fixed[-1]), zero + 2, zero)
    found = Found(first, first, first, ends, zero)
    return loop(one_round, onwards(found, begin(zero, found), first.bound > 0, yes)).found
