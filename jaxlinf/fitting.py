"""`fit`: the entry point for a stored matrix."""

import jax
from jax import Array
from jax.typing import ArrayLike

from jaxlinf.designs.dense import Dense
from jaxlinf.paper import PaperPreset
from jaxlinf.pipeline import for_each_column, run, solve
from jaxlinf.problem.inputs import read_system
from jaxlinf.problem.options import Method, Options, read_options
from jaxlinf.solution import Solution


def fit(
    A: ArrayLike,
    b: ArrayLike,
    *,
    weights: ArrayLike | None = None,
    method: str | Method | PaperPreset = "auto",
    tol: float | Array | None = None,
    max_iter: int | Array | None = None,
    crossover: bool = True,
    history: bool = False,
) -> Solution:
    """Minimise max |weights · (b − A x)| over x, and certify the result.

    Works under `jit` and `vmap`. A wrong shape, type or option raises. A wrong value, such as NaN
    or a negative weight, is reported in `status`.

    Args:
        A: The design, (n, m).
        b: The observations, (n,), or (n, k) for k separate fits.
        weights: Nonnegative or boolean, (n,) or (n, k). A row of weight 0 is ignored, even if it
            holds NaN or inf.
        method: "auto", "primal_affine", "dual_affine", "primal_dual", "predictor_corrector",
            "coleman_li" or "simplex"; an object with a method's own parameters, such as
            `PrimalDual(tau=0.9)`; or a `PaperPreset`.
        tol: The relative gap that counts as solved. By default 1e-9 in float64 and 1e-4 in
            float32, or √ε with `crossover=False`. May be traced.
        max_iter: A limit on `iterations`. At the limit the best x so far is returned, with true
            bounds. May be traced.
        crossover: Move from a named method's last iterate to the optimal vertex. "auto" aims for
            a vertex either way.
        history: Record a named method's bounds after each iteration, in `solution.history`.

    Returns:
        A `Solution`. Its `x` holds the coefficients, and its `beta` the largest residual.

    Example:
        The line nearest to t² on [0, 1] is t − 1/8, and its error is 1/8.

        >>> import jax.numpy as jnp, jaxlinf
        >>> t = jnp.linspace(0, 1, 101)
        >>> solution = jaxlinf.fit(jnp.vander(t, 2, increasing=True), t**2).check()
        >>> print(solution.x.round(6), solution.beta.round(6), solution.support)
        [-0.125  1.   ] 0.125 [  0  50 100]
    """
    options = read_options(method, tol, max_iter, crossover, history)
    return run(_fit, read_system(A, b, weights), options)


@jax.jit
def _fit(A: Array, b: Array, weights: Array | None, options: Options) -> Solution:
    return for_each_column(lambda b, w: solve(Dense(A, w), b, w, options), b, weights)
