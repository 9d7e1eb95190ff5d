"""The NumPy methods as `fit` sees them: their parameters, and the callback that runs them."""

import abc
import dataclasses
import functools
import math

import jax
import jax.numpy as jnp
import numpy as np

from jaxlinf.history import History
from jaxlinf.method_run import WARM_STEPS, Bounds, Guess, Limits, Run
from jaxlinf.problem.problem import Problem
from jaxlinf.reference import coleman_li, simplex
from jaxlinf.reference.driver import Outcome, follow
from jaxlinf.status import Status

# Steps of Coleman and Li's method in a row that may fail to improve either bound.
PATIENCE = 8


class NumpyMethod(abc.ABC):
    """A sequential method. It runs on the host in float64, on the stored matrix."""

    @abc.abstractmethod
    def _solve(
        self,
        A: np.ndarray,
        b: np.ndarray,
        tol: float,
        rounding: float,
        max_iter: int,
        guess: Guess | None,
    ) -> Outcome:
        """Run on a conditioned problem of full rank."""


@dataclasses.dataclass(frozen=True)
class Simplex(NumpyMethod):
    """Barrodale and Phillips's simplex method. It goes to the optimal vertex whatever `tol` is."""

    def _solve(
        self,
        A: np.ndarray,
        b: np.ndarray,
        tol: float,
        rounding: float,
        max_iter: int,
        guess: Guess | None,
    ) -> Outcome:
        iterates = simplex.iterates(A, b, None if guess is None else np.asarray(guess.dual))
        return follow(iterates, 0.0, rounding, max_iter, patience=math.inf)


@dataclasses.dataclass(frozen=True, kw_only=True)
class ColemanLi(NumpyMethod):
    """Coleman and Li's method, which converges superlinearly at the end.

    Attributes:
        first_break_point: Near the solution, end the line search at its first break point, as the
            paper does. That bounds the cost of a step, and takes more steps.
    """

    first_break_point: bool = False

    def _solve(
        self,
        A: np.ndarray,
        b: np.ndarray,
        tol: float,
        rounding: float,
        max_iter: int,
        guess: Guess | None,
    ) -> Outcome:
        bounds: list[tuple[float, float]] = []
        if guess is not None:
            x, dual, doubt = map(np.asarray, guess)
            iterates = coleman_li.iterates(A, b, self.first_break_point, (x, dual, float(doubt)))
            warm = follow(iterates, tol, rounding, min(max_iter, WARM_STEPS), PATIENCE)
            if (
                warm.upper - warm.lower <= tol * warm.upper + rounding
                or len(warm.bounds) > max_iter
            ):
                return warm
            bounds = warm.bounds[:-1]
        iterates = coleman_li.iterates(A, b, self.first_break_point)
        cold = follow(iterates, tol, rounding, max_iter - len(bounds), PATIENCE)
        return cold._replace(bounds=bounds + cold.bounds)


def call_back(
    method: NumpyMethod,
    problem: Problem,
    limits: Limits,
    history: History | None,
    guess: Guess | None,
) -> Run:
    """Run the method from JAX. Under `vmap` the members of a batch run one after another."""
    _, m = problem.design.shape
    b, count = problem.b, jnp.int32(0)
    template = Run(Bounds(jnp.zeros(m, b.dtype), b[0], b, b[0]), count, count, history)
    shapes = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype), template)
    matrix = problem.design.stored()
    on_host = functools.partial(_on_host, method, shapes)
    return jax.pure_callback(on_host, shapes, matrix, b, limits, guess, vmap_method="sequential")


def _on_host(
    method: NumpyMethod,
    shapes: Run,
    A: np.ndarray,
    b: np.ndarray,
    limits: Limits,
    guess: Guess | None,
) -> Run:
    A, b = np.asarray(A, float), np.asarray(b, float)
    if not (np.isfinite(A).all() and np.isfinite(b).all()):
        # LAPACK may raise on NaN, and a callback must not. The certificate reports the NaN.
        A, b = np.zeros_like(A), np.zeros_like(b)
    used = A.any(0)  # Conditioning has zeroed the columns past the rank.
    tol, rounding, max_iter = map(np.asarray, limits)
    guess = jax.tree.map(lambda part: np.asarray(part, float), guess)
    guess = guess._replace(x=guess.x[used]) if guess and guess.doubt < 1 else None
    with np.errstate(all="ignore"):
        outcome = method._solve(A[:, used], b, float(tol), float(rounding), int(max_iter), guess)
    x = np.zeros(A.shape[1])
    x[used] = outcome.x

    history = None
    if shapes.history is not None:
        table = np.full((len(shapes.history.beta), 2), np.nan)
        table[: len(outcome.bounds)] = outcome.bounds[: len(table)]
        history = table[:, 0], table[:, 1]
    ending = Status.ITERATION_LIMIT if outcome.cut_short else Status.STALLED
    values = x, outcome.upper, outcome.dual, outcome.lower, len(outcome.bounds) - 1, ending, history
    wanted, structure = jax.tree.flatten(shapes)
    pairs = zip(jax.tree.leaves(values), wanted, strict=True)
    return jax.tree.unflatten(structure, [np.asarray(value, like.dtype) for value, like in pairs])
