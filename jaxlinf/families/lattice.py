"""Vectors of short floats that keep a residual small. On the host, in float64.

Rounding each coefficient on its own wastes most of the accuracy, since the others could make up for
it. Here they are fixed one at a time, the coarsest first, and the rest follow by least squares
(Babai's nearest plane). The choices with the least largest error are kept at each step.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxlinf.problem.model import Data, Matrix
from jaxlinf.routes.options import Options
from jaxlinf.routes.pipeline import solve_data

# The choices that are kept, times the square of the coefficients; and limits on the former.
ENTRIES_KEPT, FEWEST_KEPT, MOST_KEPT = 2**14, 2**3, 2**8

# The floats that are tried on each side of a coefficient's best value.
NEIGHBOURS = 4

# Least squares is not how the rest would best follow. So, unless they are more than this many, they
# are fitted again as each of the coarsest few is fixed, and the search is repeated from there.
MOST_REFITTED, COARSEST = 32, 6

# Relative to a column's size. It keeps x from drifting along a direction that no row sees.
RIDGE = 1e-12


def choices_near(x: Any, rows: Any, errors: Any, dtype: np.dtype) -> Any:
    """Vectors y of this type, as rows, with a small max |errors − rows·(y − x)|."""
    x, rows, errors = (np.array(part, float) for part in (x, rows, errors))
    order = np.argsort(_spacing(x, dtype) * abs(rows).max(0))
    x, rows, m = x[order], rows[:, order], len(x)
    size = np.linalg.norm(rows, axis=0)
    triangle = np.linalg.qr(np.r_[rows, RIDGE * np.diag(size + (size == 0))], mode="r")
    # Column j: how the finer coefficients follow a unit change in coefficient j.
    follow = np.linalg.inv(triangle / triangle.diagonal()[:, None])

    def left_by(y: Any) -> Any:
        return errors - (y - x) @ rows.T

    choices = np.r_[_nearest(x, dtype)[None], _search(x, errors, follow, rows @ follow, dtype)]
    for free in range(m - 1, 0, -1)[: COARSEST * (m <= MOST_REFITTED)]:
        y = choices[abs(left_by(choices)).max(1).argmin()].copy()
        fit = solve_data(Data(Matrix(rows[:, :free]), left_by(y), None), Options())
        y[:free] += np.nan_to_num(fit.x)
        choices = np.r_[choices, _search(y, left_by(y), follow, rows @ follow, dtype)]
    return choices[:, np.argsort(order)]


def _search(x: Any, errors: Any, follow: Any, effects: Any, dtype: np.dtype) -> Any:
    chosen, errors = x[None], errors[None]
    kept = np.clip(ENTRIES_KEPT // len(x) ** 2, FEWEST_KEPT, MOST_KEPT)
    for j in reversed(range(len(x))):
        centre = chosen[:, j, None]
        steps = np.arange(-NEIGHBOURS, NEIGHBOURS + 1) * _spacing(centre, dtype)
        tried = _nearest(_nearest(centre, dtype) + steps, dtype)
        moves = (tried - centre)[..., None]
        left = errors[:, None] - moves * effects[:, j]
        largest = abs(left).max(-1)
        largest[:, 1:][tried[:, 1:] == tried[:, :-1]] = np.inf
        best = np.unravel_index(np.argsort(largest, None)[:kept], largest.shape)
        chosen, errors = chosen[best[0]] + moves[best] * follow[:, j], left[best]
        chosen[:, j] = tried[best]
    return chosen


def _nearest(values: Any, dtype: np.dtype) -> Any:
    most = float(jnp.finfo(dtype).max)
    return np.clip(values, -most, most).astype(dtype).astype(float)


def _spacing(values: Any, dtype: np.dtype) -> Any:
    info = jnp.finfo(dtype)
    return np.ldexp(float(info.eps), np.frexp(np.maximum(abs(values), float(info.tiny)))[1] - 1)
