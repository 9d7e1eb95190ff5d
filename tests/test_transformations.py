"""`fit` under JAX's transformations."""

import jax
import numpy as np
import pytest
from judge import JAX_METHODS, METHODS, assert_optimal
from problems import KINDS

import jaxlinf

N, M = 150, 4
SMOKE_METHODS = ("auto", "simplex")


@pytest.mark.parametrize(
    "method",
    [
        pytest.param(method, marks=pytest.mark.smoke if method in SMOKE_METHODS else ())
        for method in METHODS
    ],
)
def test_jit_of_vmap_over_mixed_members(method):
    kinds = ["gaussian", "low_rank", "two_levels", "exact", "units", "paper"]
    A, b = map(
        np.array, zip(*(KINDS[k](np.random.default_rng(0), N, M) for k in kinds), strict=True)
    )
    b[-1, 3] = np.nan
    batch = jax.jit(jax.vmap(lambda A, b: jaxlinf.fit(A, b, method=method)))(A, b)
    for member in range(len(kinds) - 1):
        assert_optimal(A[member], b[member], jax.tree.map(lambda leaf: leaf[member], batch))  # noqa: B023
    assert batch.status[-1] == jaxlinf.Status.NON_FINITE


@pytest.mark.smoke
def test_vmap_with_a_shared_matrix_and_traced_options():
    A, b = KINDS["paper"](np.random.default_rng(0), N, M)
    limits, tols = np.array([1, 500]), np.array([1e-9, 1e-3])
    batch = jax.vmap(lambda limit, tol: jaxlinf.fit(A, b, max_iter=limit, tol=tol))(limits, tols)
    assert batch.status.tolist() == [jaxlinf.Status.ITERATION_LIMIT, jaxlinf.Status.SOLVED]
    np.testing.assert_allclose(batch.x[1], jaxlinf.fit(A, b).x, rtol=1e-10)


def test_constants_under_jit_get_every_attempt():
    A, b = KINDS["low_rank"](np.random.default_rng(0), N, M)
    assert_optimal(A, b, jax.jit(lambda: jaxlinf.fit(A, b))())


def test_a_derivative_is_refused_and_never_wrong():
    A, b = KINDS["gaussian"](np.random.default_rng(0), N, M)
    for differentiate in (jax.grad, jax.jacfwd):
        with pytest.raises(NotImplementedError, match="stop_gradient"):
            differentiate(lambda b: jaxlinf.fit(A, b).beta)(b)
    gradient = jax.grad(lambda b: jaxlinf.fit(A, jax.lax.stop_gradient(b)).dual @ b)(b)
    nudge = 1e-7 * np.random.default_rng(1).normal(size=N)
    change = jaxlinf.fit(A, b + nudge).beta - jaxlinf.fit(A, b).beta
    np.testing.assert_allclose(gradient @ nudge, change, rtol=1e-6)


def test_one_shape_compiles_once(caplog):
    rng = np.random.default_rng(0)
    with jax.log_compiles():
        for tol in (1e-3, 1e-6, 1e-9):
            jaxlinf.fit(*KINDS["gaussian"](rng, 37, 2), tol=tol).check()
    assert sum(record.message.startswith("Compiling jit(_fit)") for record in caplog.records) == 1


@pytest.mark.smoke
@pytest.mark.parametrize("method", JAX_METHODS)
def test_lowers_for_cuda_without_a_callback(method):
    def solve(A, b):
        return jaxlinf.fit(A, b, method=method).x

    shapes = [jax.ShapeDtypeStruct(shape, np.float32) for shape in [(5000, M), (5000,)]]
    program = jax.export.export(jax.jit(solve), platforms=["cuda"])(*shapes).mlir_module()
    assert "stablehlo.while" in program
    assert "callback" not in program.replace("without_a_callback", "")
