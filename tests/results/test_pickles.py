"""What users stored with a release opens in this one."""

import functools
import pickle
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxlinf

T = np.linspace(0, 1, 5)
ORIGIN = jaxlinf.PointConstraint(0.0, equal=0.0)


def test_format_1():
    # Release 24e12c6 wrote this file, from lines fitted to T², with NumPy arrays as their leaves.
    stored = pickle.loads(Path(__file__).with_name("format_1.pickle").read_bytes())
    line, through_origin = stored["line"].check(), stored["through_origin"].check()
    np.testing.assert_allclose(line.polynomial(T), T - 1 / 8, atol=1e-15)
    np.testing.assert_allclose(line.history.gap[line.iterations], 0, atol=1e-15)
    again = jaxlinf.polyfit(T, T**2, 1, constraints=ORIGIN, init=through_origin)
    assert again.iterations == 0
    np.testing.assert_allclose(
        again.multipliers.constraints, through_origin.multipliers.constraints
    )
    assert stored["settings"][0].equal == 0
    assert stored["settings"][1:] == [
        jaxlinf.Simplex(),
        jaxlinf.ColemanLi(),
        jaxlinf.PrimalDual(tau=0.9),
        jaxlinf.PaperPreset("simplex"),
        jaxlinf.Status.STALLED,
    ]
    names = ["fit", "polyfit", "fit_batch", "approximate", "FitError"]
    assert stored["functions"] == [getattr(jaxlinf, name) for name in names]


def test_float64_survives_with_64_bit_mode_off():
    t = np.linspace(0, 1000, 50)
    solution = jaxlinf.polyfit(t, 1e6 + np.sqrt(t), 6, bounds=(-1e9, 1e9))
    values, powers = solution.polynomial(t), solution.polynomial.monomial()
    with jax.enable_x64(False):
        whole, part = (pickle.loads(pickle.dumps(one)) for one in (solution, solution.polynomial))
        for polynomial in (whole.polynomial, part, solution.polynomial):
            np.testing.assert_array_equal(polynomial(t), values, strict=True)
            np.testing.assert_array_equal(polynomial.monomial(), powers, strict=True)
        with pytest.warns(UserWarning, match="jax_enable_x64"):
            jax.eval_shape(part, np.float32(1))
    assert all(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(whole))
    jax.tree.map(functools.partial(np.testing.assert_array_equal, strict=True), whole, solution)


def test_format_1_says_that_it_may_have_been_narrowed(monkeypatch):
    polynomial = jaxlinf.polyfit(T, T**2, 1).polynomial
    monkeypatch.setattr(jaxlinf.Polynomial, "__getstate__", lambda self: vars(self))
    stored = pickle.dumps(polynomial)
    np.testing.assert_array_equal(pickle.loads(stored).coef, polynomial.coef, strict=True)
    with jax.enable_x64(False), pytest.warns(UserWarning, match="older format"):
        pickle.loads(stored)


def test_a_new_pickle_names_no_private_module():
    stored = pickle.dumps(jaxlinf.polyfit(T, T**2, 1, constraints=ORIGIN))
    assert b"jaxlinf." not in stored
    assert pickle.loads(stored).success
