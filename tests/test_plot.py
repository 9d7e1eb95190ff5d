"""What the plots draw."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import jaxlinf
from jaxlinf import plot

T = np.random.default_rng(0).permutation(np.linspace(0, 1, 101))


@pytest.fixture
def ax():
    return Figure().subplots()


def drawn(ax):
    ax.figure.draw_without_rendering()
    return {line.get_label(): line.get_xydata() for line in ax.lines}


def test_a_fit_with_its_band_and_support(ax):
    b = np.ma.masked_array(np.where(T == 0.25, 99, T**2), T == 0.25)
    lines = drawn(plot.fit(jaxlinf.polyfit(T, b, 1), T, b, ax=ax))
    t = np.sort(T[T != 0.25])
    np.testing.assert_allclose(lines["fit"], np.c_[t, t - 1 / 8], atol=1e-14)
    np.testing.assert_allclose(lines["support"], [[0, 0], [0.5, 0.25], [1, 1]])
    across, up = ax.collections[0].get_paths()[0].vertices.T
    np.testing.assert_allclose(np.abs(up - (across - 1 / 8)), 1 / 8)


def test_a_weighted_residual_against_dates(ax):
    A, weights = np.vander(T, 2), 1 + T
    solution = jaxlinf.fit(A, T**2, weights=weights, method="simplex", history=True)
    dates = np.datetime64("2024-01-01") + (100 * T).round().astype(int)
    lines = drawn(plot.residual(solution, dates, T**2, A=A, weights=weights, ax=ax))
    np.testing.assert_allclose(lines["support"][:, 1], solution.beta * np.array([1.0, -1, 1]))

    gaps = drawn(plot.convergence({"simplex": solution}, ax=Figure().subplots()))["simplex"][:, 1]
    assert len(gaps) == solution.iterations + 1
    assert gaps[-1] < 1e-14 < 0.1 < gaps[0]
    with pytest.raises(ValueError, match="Pass its design as A="):
        plot.fit(solution, T, T**2)
    with pytest.raises(ValueError, match=r"must all have shape \(101,\)"):
        plot.fit(solution, T[1:], T**2, A=A)


@pytest.mark.parametrize("draw", [plot.fit, plot.residual])
@pytest.mark.parametrize("form", [pd.Index, pd.Series, list, pd.DatetimeIndex.to_pydatetime])
def test_dates_are_labelled_in_their_own_zone(ax, draw, form):
    dates = form(pd.date_range("2024-01-01 00:00", periods=25, freq="15min", tz="+09:00"))
    drawn(draw(jaxlinf.polyfit(dates, T[:25], 1), dates, T[:25], ax=ax))
    labels = [label.get_text() for label in ax.get_xticklabels()]
    assert labels == [f"01-01 {hour:02}" for hour in range(7)]


def test_an_approximation(ax):
    solution = jaxlinf.approximate(np.square, (0, 1), 1)
    lines = drawn(plot.residual(solution, T, T**2, ax=ax))
    np.testing.assert_allclose(lines["support"], [[0, 1 / 8], [0.5, -1 / 8], [1, 1 / 8]])
    with pytest.raises(ValueError, match="history=True"):
        plot.convergence(solution)
