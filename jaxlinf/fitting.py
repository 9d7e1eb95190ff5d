"""`fit`: the entry point for a stored matrix."""

from jax import Array
from jax.typing import ArrayLike

from jaxlinf.derivatives.rule import run_differentiably
from jaxlinf.paper import PaperPreset
from jaxlinf.problem.inputs import read_system
from jaxlinf.problem.model import Data, Matrix
from jaxlinf.problem.options import Method, read_options
from jaxlinf.sharding import row_shards, with_automatic_sharding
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
    smoothing: float | Array | None = None,
    history: bool = False,
) -> Solution:
    """Minimise max |weights · (b − A x)| over x, and certify the result.

    Works under `jit` and `vmap`, and is differentiable in A, b and the weights. A wrong shape, type
    or option raises. A wrong value, such as NaN or a negative weight, is reported in `status`.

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
        smoothing: A gap s > 0, in the units of b. Returns the point of the central path with that
            gap, which is smooth in every row, in place of the optimum. For "auto", "primal_dual"
            and "predictor_corrector". May be traced.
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
    options = read_options(method, tol, max_iter, crossover, smoothing, history)
    matrix, rhs, factors = read_system(A, b, weights)
    data = Data(Matrix(matrix, row_shards(matrix)), rhs, factors)
    return with_automatic_sharding(run_differentiably, data, options)
