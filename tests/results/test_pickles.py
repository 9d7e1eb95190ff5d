"""What users stored with a release opens in this one."""

import pickle
from pathlib import Path

import numpy as np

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


def test_a_new_pickle_names_no_private_module():
    stored = pickle.dumps(jaxlinf.polyfit(T, T**2, 1, constraints=ORIGIN))
    assert b"jaxlinf." not in stored
    assert pickle.loads(stored).success
