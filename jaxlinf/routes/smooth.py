"""The route of `smoothing`: condition, follow the central path to a given gap, and certify."""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array

from jaxlinf.arithmetic import accurate_sum
from jaxlinf.central_path import barrier_with_gap
from jaxlinf.certificate import DualOn, Proposal, certify_central
from jaxlinf.designs.blocks import accurate_rmatvec
from jaxlinf.designs.design import Design
from jaxlinf.interior.centering import approach
from jaxlinf.interior.newton import NewtonSystem
from jaxlinf.interior.path_following import PathFollowing
from jaxlinf.interior.predictor_corrector import PredictorCorrector
from jaxlinf.interior.state import Primal, State, advance
from jaxlinf.problem.conditioning import condition, orthogonal_frame
from jaxlinf.problem.options import Options
from jaxlinf.problem.problem import Problem
from jaxlinf.routes.named import DEFAULT_MAX_ITER, guess_from_hint, largest_multipliers
from jaxlinf.solution import Solution
from jaxlinf.sweep import sweep


def solve_smooth(problem: Problem, weights: Array | None, gap: Array, options: Options) -> Solution:
    """The point of the central path with this gap. "auto" means the predictor-corrector method."""
    method = options.method or PredictorCorrector()
    assert isinstance(method, PathFollowing)
    n, m = problem.design.shape
    tol, frame = options.final_tol(gap.dtype), orthogonal_frame(problem)
    conditioned = condition(problem, frame, margin=gap)
    run = approach(
        method,
        conditioned.problem,
        barrier_with_gap(gap / conditioned.scale, weights, n),
        tol,
        max_iter=jnp.where(frame.finite, options.limit(DEFAULT_MAX_ITER), 0),
        history=options.blank_history(DEFAULT_MAX_ITER, gap.dtype),
        guess=guess_from_hint(problem, frame, conditioned, margin=gap),
    )
    w, dual = _polish(conditioned.problem.design, run.nearest)
    proposal = Proposal(
        point=sweep(problem, conditioned.restore(w.x)),
        support=largest_multipliers(dual, count=m + 1),
        dual=dual,
        dual_on=DualOn.ALL_ROWS,
        iterations=run.iterations,
        ending=run.ending,
    )
    barrier = barrier_with_gap(gap, weights, n)
    solution = certify_central(problem, frame, proposal, conditioned.scale * w.beta, barrier, tol)
    history = jax.tree.map(lambda bound: conditioned.scale * bound, run.history)
    return dataclasses.replace(solution, history=history)


def _polish(design: Design, state: State) -> tuple[Primal, Array]:
    """w and λ after one more Newton correction, with sums whose error does not grow with n."""
    w, y, z, _ = state
    p, q = y / w.u, z / w.v
    system = NewtonSystem(design, p, q)
    imbalance = accurate_rmatvec(design, y - z), accurate_sum(y + z) - 1
    d = system.direction(*system.solve_for(*imbalance))
    return advance(w, 1.0, d), (y - p * d.u) - (z - q * d.v)
