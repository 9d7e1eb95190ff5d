"""The route of complex data. A tall problem is solved on a working set, in rounds."""

from typing import NamedTuple

import numpy as np
from jax import Array

from jaxlinf.certificate.allowance import rounding_allowance
from jaxlinf.certificate.optimum import DualOn, Proposal, Verdict, certify
from jaxlinf.designs.dense import Dense
from jaxlinf.designs.design import NO_ROW
from jaxlinf.designs.weights import weigh
from jaxlinf.numerics import lapack
from jaxlinf.numerics.arithmetic import epsilon, matmul, ratio
from jaxlinf.numerics.arrays import namespace, scattered, take_rows, top_places
from jaxlinf.numerics.control import loop, select, update_if
from jaxlinf.problem.frame import Frame, scaling_frame
from jaxlinf.problem.planes import in_planes, joined
from jaxlinf.problem.problem import Problem
from jaxlinf.problem.sweep import Sweep
from jaxlinf.results.status import limit_or_stall
from jaxlinf.routes.auto import frame_of
from jaxlinf.routes.modulus_rows import SHARE_OF_TOL, Found, solve_rows
from jaxlinf.routes.options import DEFAULT_MAX_ITER, MOST_ITERATIONS, Options

# A sweep finds the worst row of this many blocks, and of two more for each real unknown.
FEWEST_BLOCKS = 64

# With fewer rows than this many working sets, one run on all of them is faster. This is measured.
FEWEST_SETS = 8

MOST_ROUNDS = 50


class _Round(NamedTuple):
    index: Array  # The working set.
    found: Found
    frame: Frame  # Of that set.
    beta: Array  # On all rows.
    worst: Array  # The rows that join the next set.
    tol: Array  # Of the next round.
    rounds: Array
    going: Array


def solve_modulus(problem: Problem, options: Options) -> Verdict:
    (n, m), xp, real_x = problem.design.shape, namespace(problem.b), options.real_x
    unknowns = m if real_x else 2 * m
    tol, max_iter = options.final_tol(problem.b.real), options.limit(MOST_ITERATIONS)
    blocks = FEWEST_BLOCKS + 2 * unknowns
    if n < FEWEST_SETS * 4 * blocks:
        index, planes = xp.arange(n, dtype=np.int32), in_planes(problem, real_x)
        frame = frame_of(planes)
        found = solve_rows(planes, frame, tol, xp.minimum(max_iter, DEFAULT_MAX_ITER))
        beta = abs(joined(planes.residual(found.x))).max()
    else:
        index, found, frame, beta, *_ = _in_rounds(problem, real_x, blocks, tol, max_iter)
        planes = _planes_of(problem, index, real_x)
        # A set of full rank pins x down by itself. Else the other rows may see what it does not.
        doubtful = (frame.rank < unknowns) | ~(beta < np.inf)
        frame = update_if(doubtful, lambda _, A: frame_of(in_planes(A, real_x)), frame, problem)

    places = top_places(abs(joined(found.dual)), min(unknowns + 1, n)).astype(np.int32)
    rows, ending = xp.concatenate([places, len(index) + places]), limit_or_stall(found.iterations >= max_iter)
    point = Sweep(found.x, beta, xp.arange(len(planes.b)))
    proposal = Proposal(point, rows, found.dual, DualOn.PLANES, found.iterations, ending)
    verdict = certify(planes, frame, proposal, tol)
    dual = joined(verdict.dual)
    support = xp.where(take_rows(dual, places) == 0, NO_ROW, take_rows(index, places))
    return verdict._replace(
        x=found.x if real_x else joined(found.x),
        dual=dual if len(index) == n else scattered(dual, index, n),
        dual_on=DualOn.ALL_ROWS,
        support=xp.concatenate([support, xp.full(unknowns + 1 - len(places), NO_ROW, np.int32)]),
        rank=verdict.rank if real_x else (verdict.rank + 1) // 2,
    )


def _in_rounds(problem: Problem, real_x: bool, blocks: int, tol: Array, max_iter: Array) -> _Round:
    """Each round keeps the half of its set that is nearest to holding the fit."""
    (n, m), xp, kept = problem.design.shape, namespace(tol), 2 * blocks

    def one_round(old: _Round) -> _Round:
        stays = take_rows(old.index, top_places(old.found.shares, kept))
        index, before = xp.sort(xp.concatenate([stays, old.worst])), old.found.iterations
        planes = _planes_of(problem, index, real_x)
        frame, steps = frame_of(planes), xp.minimum(max_iter - before, DEFAULT_MAX_ITER)
        found = solve_rows(planes, frame, old.tol, steps)
        moduli = abs(problem.residual(found.x if real_x else joined(found.x)))
        beta, rounding = moduli.max(), rounding_allowance(planes.design.stored(), planes.b, found.x)
        excess = ratio(xp.maximum(beta - take_rows(moduli, index).max() - rounding / 4, 0), beta)
        unfinished = (excess > SHARE_OF_TOL * tol) | (old.tol > tol)
        iterations, shares = before + found.iterations, _importance(planes, frame, found)
        going = unfinished & (beta < np.inf) & (old.rounds < MOST_ROUNDS) & (iterations < max_iter)
        x, beta = select(old.beta < (1 - tol) * beta, (old.found.x, old.beta), (found.x, beta))
        found, next_tol = Found(x, found.dual, shares, iterations), xp.maximum(tol, excess**2)
        worst = _worst_rows(moduli, blocks)
        return _Round(index, found, frame, beta, worst, next_tol, old.rounds + 1, going)

    zeros, zero, one = xp.zeros(2 * kept, tol.dtype), xp.int32(0), xp.ones_like(tol)[()]
    x = zeros[: m if real_x else 2 * m]
    spread = xp.asarray(np.resize(np.linspace(0, n - 1, kept).astype(np.int32), 2 * kept))
    nothing, worst = Found(x, xp.tile(zeros, 2), zeros, zero), _worst_rows(abs(problem.b), blocks)
    first = _Round(spread, nothing, scaling_frame(x), one * np.inf, worst, one, zero, xp.bool_(1))
    return loop(one_round, first)


def _importance(planes: Problem, frame: Frame, found: Found) -> Array:
    """First the rows that hold the fit. Then by leverage, which values those that alone pin x."""
    rows, root = matmul(planes.design.stored(), frame.transform), found.shares**0.5
    left, singular, _ = lapack.svd(weigh(rows, namespace(root).tile(root, 2)))
    leverage = weigh(left.T**2, singular > epsilon(root) * singular[0]).sum(0)
    return (joined(found.dual) != 0) + leverage.reshape(2, -1).sum(0)


def _worst_rows(moduli: Array, blocks: int) -> Array:
    """Runs of rows show each peak of a smooth error, and strides a crowd of neighbours."""
    xp, length = namespace(moduli), -(-len(moduli) // blocks)
    padded = xp.concatenate([moduli, xp.zeros(blocks * length - len(moduli), moduli.dtype)])
    of_runs = padded.reshape(blocks, length).argmax(1) + length * np.arange(blocks)
    of_strides = padded.reshape(length, blocks).argmax(0) * blocks + np.arange(blocks)
    return xp.minimum(xp.concatenate([of_runs, of_strides]), len(moduli) - 1).astype(np.int32)


def _once(index: Array, like: Array) -> Array:
    """Weights that leave out the repeats among sorted rows."""
    return (namespace(index).diff(index, prepend=NO_ROW) > 0).astype(like.real.dtype)


def _planes_of(problem: Problem, index: Array, real_x: bool) -> Problem:
    rows, b = (weigh(part, _once(index, problem.b)) for part in problem.rows(index))
    return in_planes(Problem(Dense(rows), b), real_x)
