"""Wrong arguments raise an error that names them; unusual ones are read correctly."""

import subprocess
import sys

import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

import jaxlinf

# The best constant and slope for these points are −1/2 and 2, with error 1/2.
A, B = np.array([[1.0, 0], [1, 1], [1, 2]]), np.array([0.0, 1, 4])


@pytest.mark.parametrize(
    ("change", "error", "words"),
    [
        ({"A": B}, ValueError, r"A must have shape \(n, m\)"),
        ({"A": A[None]}, ValueError, r"A must have shape \(n, m\)"),
        ({"A": A.T}, ValueError, "Is A transposed"),
        ({"A": A[:0], "b": B[:0]}, ValueError, "A has no rows"),
        ({"A": A[:, :0]}, ValueError, "A has no columns"),
        ({"A": A + 0j}, TypeError, "A is complex"),
        ({"A": scipy.sparse.csr_array(A)}, TypeError, r"A\.toarray"),
        ({"A": [[1, 2], [3], [4, 5]]}, TypeError, "A must be a rectangular"),
        ({"A": None}, TypeError, "A must"),
        ({"b": B[:2]}, ValueError, r"b must have shape \(3,\)"),
        ({"b": 1.0}, ValueError, "b must have shape"),
        ({"b": ["0", "1", "4"]}, TypeError, "b must hold real numbers"),
        ({"weights": B[:2]}, ValueError, "weights must have shape"),
        ({"weights": A}, ValueError, "weights must have shape"),
        ({"method": "newton"}, ValueError, "method must be one of 'auto'"),
        ({"method": jaxlinf.PrimalDual}, TypeError, "method must"),
        ({"tol": -1e-3}, ValueError, "tol"),
        ({"tol": np.nan}, ValueError, "tol"),
        ({"tol": "small"}, TypeError, "tol"),
        ({"tol": [0.1, 0.2]}, ValueError, "tol must be a scalar"),
        ({"max_iter": -1}, ValueError, "max_iter"),
        ({"max_iter": 2.5}, TypeError, "max_iter"),
        ({"crossover": "no"}, TypeError, "crossover"),
    ],
)
def test_errors_name_the_argument(change, error, words):
    with pytest.raises(error, match=words):
        jaxlinf.fit(**{"A": A, "b": B, **change})


@pytest.mark.parametrize("tau", [0, 1, np.nan])
def test_a_step_share_outside_its_range(tau):
    with pytest.raises(ValueError, match="tau"):
        jaxlinf.DualAffine(tau=tau)


@pytest.mark.parametrize(
    ("convert", "dtype"),
    [
        (np.ndarray.tolist, np.float64),
        (lambda v: v.astype(int), np.float64),
        (lambda v: v.astype(">f8"), np.float64),
        (np.asfortranarray, np.float64),
        (lambda v: v.astype(np.float16), np.float32),
        (lambda v: jnp.array(v, jnp.bfloat16), np.float32),
    ],
)
def test_other_forms_of_array(convert, dtype):
    solution = jaxlinf.fit(convert(A), convert(B))
    assert solution.x.dtype == dtype
    np.testing.assert_allclose(solution.x, [-0.5, 2], rtol=1e-6)


def test_a_mask_is_honoured():
    matrix = np.ma.masked_greater(np.r_[A, [[1, 99], [1, 1]]], 50)
    solution = jaxlinf.fit(matrix, np.ma.masked_greater(np.r_[B, 0, 99], 50))
    np.testing.assert_allclose(solution.x, [-0.5, 2], rtol=1e-14)


@pytest.mark.smoke
def test_without_x64_float64_is_narrowed_with_one_warning():
    program = (
        "import jax, jaxlinf, numpy as np\n"
        "s = jaxlinf.fit(np.ones((3, 1)), np.array([0.0, 1, 4]))\n"
        "print(s.x.dtype, s.beta, jax.config.jax_enable_x64)"
    )
    result = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert result.stdout.split() == ["float32", "2.0", "False"]
    assert result.stderr.count("jax_enable_x64") == 1
    assert "<string>:2: UserWarning" in result.stderr
