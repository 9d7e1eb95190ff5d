"""The route of complex data: solve it in planes, on all rows or on a working set, and certify."""

import numpy as np

from jaxlinf.certificate.optimum import DualOn, Proposal, Verdict, certify
from jaxlinf.designs.design import NO_ROW
from jaxlinf.numerics.arrays import namespace, scattered, take_rows, top_places
from jaxlinf.numerics.control import update_if
from jaxlinf.problem.planes import in_planes, joined
from jaxlinf.problem.problem import Problem
from jaxlinf.problem.sweep import Sweep
from jaxlinf.results.status import limit_or_stall
from jaxlinf.routes.auto import frame_of
from jaxlinf.routes.modulus_rounds import is_tall, planes_of_set, solve_in_rounds
from jaxlinf.routes.modulus_rows import solve_rows
from jaxlinf.routes.options import MOST_ITERATIONS, Options


def solve_modulus(problem: Problem, options: Options) -> Verdict:
    (n, m), xp, real_x = problem.design.shape, namespace(problem.b), options.real_x
    unknowns = m if real_x else 2 * m
    tol, max_iter = options.final_tol(problem.b.real), options.limit(MOST_ITERATIONS)
    if is_tall(n, unknowns):
        index, found, frame, beta, *_ = solve_in_rounds(problem, unknowns, tol, max_iter)
        planes = planes_of_set(problem, index, real_x)
        # A set of full rank pins x down by itself. Else the other rows may see what it does not.
        doubtful = (frame.rank < unknowns) | ~(beta < np.inf)
        frame = update_if(doubtful, lambda _, p: frame_of(in_planes(p, real_x)), frame, problem)
    else:
        index, planes = xp.arange(n, dtype=np.int32), in_planes(problem, real_x)
        frame = frame_of(planes)
        found = solve_rows(planes, frame, tol, max_iter)
        beta = abs(joined(planes.residual(found.x))).max()

    places = top_places(abs(joined(found.dual)), min(unknowns + 1, n)).astype(np.int32)
    point = Sweep(found.x, beta, xp.arange(len(planes.b)))
    rows = xp.concatenate([places, len(index) + places])
    ending = limit_or_stall(found.iterations >= max_iter)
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
