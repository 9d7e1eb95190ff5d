"""The default route: exchange steps to the optimal vertex, in up to two attempts.

Without constraints, the first attempt reads A a few times and never factors it. The second knows
A's rank and its null space from a factorisation. Where A is factored already, as it is
with constraints, a second attempt follows only a start from given rows that got nowhere.
"""

from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxlinf.certificate.optimum import DualOn, Verdict, certify
from jaxlinf.designs.design import NO_ROW
from jaxlinf.numerics.arrays import namespace
from jaxlinf.numerics.control import loop, possibly, select, update_if
from jaxlinf.numerics.packed import largest_magnitude
from jaxlinf.problem.frame import Frame, orthogonal_frame, scaling_frame
from jaxlinf.problem.problem import Problem
from jaxlinf.results.status import Status, first_that_holds
from jaxlinf.vertex.working_set import find_vertex


class _Attempt(NamedTuple):
    best: Verdict
    is_first: Array
    going: Array


def frame_of(problem: Problem, shared: Frame | None = None) -> Frame:
    """`shared` is the frame of A, if a batch has factored it already."""
    frame = orthogonal_frame(problem.design) if shared is None else shared
    return frame.only_if(largest_magnitude(problem.b) < np.inf)


def solve_auto(
    problem: Problem,
    frame: Frame | None,
    rows: Array,
    favoured: Array | None,
    tol: Array,
    max_steps: Array | int,
) -> Verdict:
    """The arguments are those of `find_vertex`, but A need not have been factored."""
    xp = namespace(rows)
    if frame is not None and favoured is None:
        return certify(problem, frame, find_vertex(problem, frame, rows, favoured, max_steps), tol)

    # The attempts are the trips of one loop, so that their exchange steps are compiled once.
    def attempt(old: _Attempt) -> _Attempt:
        own, start = frame, favoured
        if own is None:
            unfactored = scaling_frame(largest_magnitude(problem.design.rows(rows).T))
            own = update_if(~old.is_first, lambda _, whole: frame_of(whole), unfactored, problem)
        else:
            start = xp.where(old.is_first, favoured, NO_ROW)
        steps_left = max_steps - old.best.iterations
        new = certify(problem, own, find_vertex(problem, own, rows, start, steps_left), tol)
        if frame is None:
            new = select(old.is_first, trusted(new), new)
        failed = (new.status == int(Status.STALLED)) | (new.status == int(Status.ILL_CONDITIONED))
        if possibly(~old.is_first):
            new = _better(old.best, new, own, problem.region is None)
        return _Attempt(new, xp.bool_(False), old.is_first & failed)

    yes = xp.bool_(True)
    return loop(attempt, _Attempt(_nothing(problem), yes, yes)).best


def trusted(verdict: Verdict) -> Verdict:
    """The verdict on a vertex that was found without factoring A: solved, or else stalled.

    Until the rank is revealed, a large allowance for rounding may hide a dependent column.
    """
    plain = (verdict.support.min() != NO_ROW) & (verdict.status == int(Status.SOLVED))
    status = first_that_holds((plain, Status.SOLVED), otherwise=Status.STALLED)
    return verdict._replace(status=status)


def _nothing(problem: Problem) -> Verdict:
    """What any attempt improves on."""
    xp, m, dtype = namespace(problem.b), problem.design.shape[1], problem.b.dtype
    zeros, support, zero = xp.zeros(m + 1, dtype), xp.zeros(m + 1, np.int32), xp.int32(0)
    never, region = xp.asarray(np.nan, dtype), problem.region
    held: Any = (xp.zeros_like(region.row_size), xp.stack([support] * 2)) if region else (None,) * 2
    return Verdict(zeros[1:], never, never, zeros, DualOn.SUPPORT, support, zero, zero, zero, *held)


def _better(old: Verdict, new: Verdict, frame: Frame, any_x_is_feasible: bool) -> Verdict:
    """The new verdict. Unless that is a success, with the better x and the better bound."""
    new = new._replace(iterations=old.iterations + new.iterations)
    if not any_x_is_feasible:
        return new
    x, beta = select(~new.success & (old.beta < new.beta), old[:2], new[:2])
    # The old bound knew nothing of A's weak directions.
    holds = (frame.singular[-1] > 0) & ~frame.is_faint.any()
    proof = select(~new.success & holds & (old.lower_bound > new.lower_bound), old, new)
    bound = namespace(x).minimum(proof.lower_bound, beta)
    return new._replace(x=x, beta=beta, lower_bound=bound, dual=proof.dual, support=proof.support)
