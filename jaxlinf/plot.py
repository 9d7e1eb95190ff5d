"""Pictures of one fit. They need the `plot` extra. Each function returns its axes."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

try:
    import matplotlib.pyplot as plt
    from matplotlib.axes import Axes
    from matplotlib.ticker import MaxNLocator
except ImportError as error:
    raise ImportError("jaxlinf.plot needs Matplotlib. Install it.") from error

from jaxlinf.inputs.arrays import read_array, zone_of
from jaxlinf.inputs.functions import read_function
from jaxlinf.results.ragged import Ragged
from jaxlinf.results.solution import Solution
from jaxlinf.results.status import Status

__all__ = ["convergence", "fit", "residual"]

_BAND: dict[str, Any] = {"color": "C0", "alpha": 0.15, "linewidth": 0, "label": "±β"}
_SUPPORT: dict[str, Any] = {"color": "C3", "markersize": 5, "label": "support", "zorder": 3}

# Between two intervals, the step is over this many times those beside it.
_GAP = 30

# An error that peaks within this share of β is the one that was minimised.
_MATCH = 0.05


class _Rows(NamedTuple):
    """The rows that have weight, in the order of t."""

    t: np.ndarray
    b: np.ndarray
    fitted: np.ndarray
    weights: np.ndarray
    support: np.ndarray
    beta: float  # NaN if the weights are not known.
    is_curve: bool = False  # NaN in t then breaks the lines between two intervals.


def fit(
    solution: Solution,
    t: Any,
    b: Any = None,
    *,
    A: Any = None,
    weights: Any = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw the data, the fit with its band of ±β/weight, and the points that hold it.

    Of complex data it draws the moduli.

    Args:
        solution: One fit.
        t: Where each row goes on the horizontal axis. For `approximate`, f in its place.
        b: The observations. None with f.
        A: The design, unless the solution has a `polynomial` or a `rational`. With f, the basis.
        weights: Those of the fit. With f, the weight function; a relative error is recognised.
        ax: The axes to draw on. By default, those of a new figure.
    """
    rows, ax = _prepared(solution, t, b, A, weights, ax)
    if is_complex := np.iscomplexobj(rows.b - rows.fitted):
        rows = rows._replace(b=np.abs(rows.b), fitted=np.abs(rows.fitted))
    margin, (style, label) = (
        rows.beta / rows.weights,
        ("--", "f") if rows.is_curve else (".", "data"),
    )
    ax.plot(rows.t, rows.b, style, color="0.35", markersize=2, label=label)
    ax.plot(rows.t, rows.fitted, color="C0", label="fit")
    if np.isfinite(rows.beta):
        ax.fill_between(rows.t, rows.fitted - margin, rows.fitted + margin, **_BAND)
    ax.plot(rows.t[rows.support], rows.b[rows.support], "o", **_SUPPORT)
    return _finished(ax, "t", "|b|" if is_complex else "b")


def residual(
    solution: Solution,
    t: Any,
    b: Any = None,
    *,
    A: Any = None,
    weights: Any = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw the weighted residual between ±β, or its modulus. The arguments are those of `fit`."""
    rows, ax = _prepared(solution, t, b, A, weights, ax)
    beta, errors = rows.beta, rows.weights * (rows.b - rows.fitted)
    if is_complex := np.iscomplexobj(errors):
        errors = np.abs(errors)
    # A line suits a smooth residual, and would smear a noisy one.
    smooth = rows.is_curve or (len(errors) > 1 and np.median(np.abs(np.diff(errors))) < beta / 10)
    ax.plot(rows.t, errors, "-" if smooth else ".", color="C0", markersize=2, label="residual")
    if np.isfinite(beta):
        ax.axhspan(0 if is_complex else -beta, beta, **_BAND)
    ax.plot(rows.t[rows.support], errors[rows.support], "o", **_SUPPORT)
    is_weighted = weights is not None or (rows.weights != 1).any()
    name = "weighted residual" if is_weighted else "residual"
    return _finished(ax, "t", f"|{name}|" if is_complex else name)


def convergence(solutions: Solution | Mapping[str, Solution], *, ax: Axes | None = None) -> Axes:
    """Draw the relative gap after each iteration, for one fit or for several by their labels."""
    labelled = solutions if isinstance(solutions, Mapping) else {"": solutions}
    gaps = {}
    for label, solution in labelled.items():
        _check_single(solution)
        if solution.history is None:
            raise ValueError("convergence needs fits made with a named method and history=True.")
        gap = np.asarray(solution.history.gap)[: int(solution.iterations) + 1]
        gaps[label] = np.maximum(gap / (float(solution.beta) or 1), np.finfo(gap.dtype).eps)
    ax = _axes(ax)
    for label, gap in gaps.items():
        ax.semilogy(gap, ".-", label=label)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    return _finished(ax, "iteration", "gap between the bounds, over β")


def _prepared(
    solution: Solution, t: Any, b: Any, A: Any, weights: Any, ax: Axes | None
) -> tuple[_Rows, Axes]:
    _check_single(solution)
    if callable(t) == (b is not None) or (callable(t) and solution.points is None):
        raise TypeError("Pass t and b, or, for a solution from approximate, f alone.")
    if not callable(t):
        return _read(solution, t, b, A, weights), _axes(ax, zone_of(t))
    rows, ax = _sample(solution, t, A, weights), _axes(ax)
    if solution.rational is not None and np.isinf(np.asarray(solution.rational.domain)).any():
        # The points of a half line reach very far, and most of what happens is near its end.
        ax.set_xscale("asinh", linear_width=np.median(np.abs(rows.t[rows.support])) or 1)
    return rows, ax


def _fitted(solution: Solution, t: Any, A: Any) -> np.ndarray:
    if A is not None:
        return np.asarray(read_array(A, "A", or_complex=True)) @ np.asarray(solution.x)
    function = solution.polynomial or solution.rational
    if function is None:
        raise ValueError("This solution has no polynomial. Pass its design as A=, or its basis.")
    return np.asarray(function(t))


@np.errstate(all="ignore")
def _sample(solution: Solution, f: Any, basis: Any, weight: Any) -> _Rows:
    """An approximation on its own points, which cover its intervals and nothing else."""
    if not all(part is None or callable(part) for part in (basis, weight)):
        raise TypeError("With f, A and weights must be functions: the basis and the weight.")
    points, support = np.asarray(solution.points), np.asarray(solution.support)
    t: Any = np.unique(points)
    values = np.asarray(read_function(f, "f")(t))
    beta, bound = float(solution.beta), float(solution.lower_bound)
    fitted = _fitted(solution, t, basis and read_function(basis, "A", rows=True)(t))
    given = np.asarray(read_function(weight, "weights")(t)) if weight else np.ones_like(t)
    given = np.where(given > 0, given, np.nan)
    # Beside a zero of f, rounding swamps a relative error.
    is_clear = np.abs(values) * _MATCH * beta > np.finfo(t.dtype).eps * np.nanmax(np.abs(values))
    held = np.isin(t, points[support[support >= 0]])

    def mismatch(weights: np.ndarray) -> float:
        errors = np.nan_to_num(np.abs(weights * (values - fitted)))
        is_level = int(solution.status) != Status.COEFFICIENTS_ROUNDED and errors[held].any()
        level = np.median(errors[held & (errors > 0)]) if is_level else bound
        return abs(errors.max() - beta) + abs(level - bound)

    weights = min(given, np.where(is_clear, given / np.abs(values), np.nan), key=mismatch)
    if mismatch(weights) > _MATCH * beta:
        # An error that is only rounding matches nothing, and keeps its band.
        weights, beta = given, beta if int(solution.status) == Status.BELOW_ROUNDING else np.nan

    steps = np.pad(np.diff(t), 2, constant_values=np.inf)
    beside = np.max([steps[:-4], steps[1:-3], steps[3:-1], steps[4:]], 0)
    gaps = 1 + np.flatnonzero(steps[2:-2] > _GAP * beside)
    held = np.insert(held, gaps, False)
    t, values, fitted = (np.insert(part, gaps, np.nan) for part in (t, values, fitted))
    return _Rows(t, values, fitted, np.insert(weights, gaps, 1), held, beta, is_curve=True)


def _read(solution: Solution, t: Any, b: Any, A: Any, weights: Any) -> _Rows:
    points = np.asarray(read_array(t, "t", times=True))
    values = np.asarray(read_array(b, "b", or_complex=True))
    points, values = (a.astype(float) if a.dtype == object else a for a in (points, values))
    fitted = _fitted(solution, t, A)
    given = np.ones(values.shape) if weights is None else weights
    factors = np.array(read_array(given, "weights"), float)
    # A member picked from a ragged batch has no dual of its own.
    has_rows = solution.points is None and not isinstance(solution.dual, Ragged)
    shape = solution.dual.shape if has_rows else values.shape
    if any(array.shape != shape for array in (points, values, fitted, factors)):
        raise ValueError(f"t, b, the weights and the rows of A must all have shape {shape}.")
    for masked in filter(np.ma.isMaskedArray, (t, b, A, weights)):
        factors[np.ma.getmaskarray(masked).reshape(len(factors), -1).any(1)] = 0

    support = np.asarray(solution.support)
    support = support[support >= 0]
    if solution.points is not None:
        support = np.abs(points[:, None] - np.asarray(solution.points)[support]).argmin(0)
    order = np.argsort(points, kind="stable")
    order = order[factors[order] != 0]
    held = np.isin(order, support)
    return _Rows(
        points[order], values[order], fitted[order], factors[order], held, float(solution.beta)
    )


def _check_single(solution: Solution) -> None:
    if np.ndim(solution.beta):
        raise ValueError("Only one fit can be drawn. Pick one with jax.tree.map first.")
    if np.isnan(solution.beta):
        raise ValueError(f"There is no fit to draw. {solution.message}")


def _axes(ax: Axes | None, zone: Any = None) -> Axes:
    ax = plt.subplots(layout="constrained")[1] if ax is None else ax
    if zone is not None:  # The dates are drawn in UTC, and labelled in their own zone.
        ax.xaxis_date(zone)
    return ax


def _finished(ax: Axes, across: str, up: str) -> Axes:
    ax.set(xlabel=across, ylabel=up)
    if ax.get_legend_handles_labels()[1]:
        # Above the axes, since a residual fills them.
        ax.legend(
            loc="lower center", bbox_to_anchor=(0.5, 1), ncols=4, frameon=False, columnspacing=1
        )
    return ax
