"""The options that every entry point shares, checked once."""

import dataclasses
import math
import operator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlinf.history import History, blank_history
from jaxlinf.interior.dual_affine import DualAffine
from jaxlinf.interior.method import InteriorMethod
from jaxlinf.interior.path_following import PathFollowing
from jaxlinf.interior.predictor_corrector import PredictorCorrector
from jaxlinf.interior.primal_affine import PrimalAffine
from jaxlinf.interior.primal_dual import PrimalDual
from jaxlinf.numpy_methods import ColemanLi, NumpyMethod, Simplex
from jaxlinf.paper import PAPER_METHODS, PaperPreset

Method = InteriorMethod | NumpyMethod

NAMED_METHODS: dict[str, Method | None] = {
    "auto": None,
    "primal_affine": PrimalAffine(),
    "dual_affine": DualAffine(),
    "primal_dual": PrimalDual(),
    "predictor_corrector": PredictorCorrector(),
    "coleman_li": ColemanLi(),
    "simplex": Simplex(),
}

DEFAULT_TOL = {"float64": 1e-9, "float32": 1e-4}
MOST_ITERATIONS = 2**31 - 1
LONGEST_HISTORY = 100_000

STATIC = {"static": True}


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Options:
    """The static fields shape the program, and the rest is data. A method of None is "auto"."""

    method: Method | None = dataclasses.field(metadata=STATIC)
    crossover: bool = dataclasses.field(metadata=STATIC)
    tol: Any
    max_iter: Any
    smoothing: Any
    init: Any = None
    history: bool = dataclasses.field(default=False, metadata=STATIC)
    history_limit: int | None = dataclasses.field(default=None, metadata=STATIC)
    stop_as_paper: bool = dataclasses.field(default=False, metadata=STATIC)
    first_attempt_only: bool = dataclasses.field(default=False, metadata=STATIC)

    @property
    def makes_attempts(self) -> bool:
        """Whether the route is that of "auto" to a vertex."""
        return self.method is None and self.smoothing is None

    @property
    def on_few_rows(self) -> bool:
        return isinstance(self.method, PredictorCorrector) and self.method.working_set

    def limit(self, default: int) -> Array | int:
        return default if self.max_iter is None else self.max_iter

    def blank_history(self, default_limit: int, dtype: np.dtype) -> History | None:
        """Room for the start and for each iteration, if a history is asked for."""
        longest = default_limit if self.history_limit is None else self.history_limit
        return blank_history(longest + 1, dtype) if self.history else None

    def method_tol(self, dtype: np.dtype) -> Array:
        """The gap at which a named method stops: by default the paper's √ε."""
        default = float(np.finfo(dtype).eps) ** 0.5
        if self.crossover:
            # Ties can defeat a crossover in float32, and the method's own answer must then do.
            default = min(default, DEFAULT_TOL["float32"])
        return jnp.asarray(default if self.tol is None else self.tol, dtype)

    def final_tol(self, dtype: np.dtype) -> Array:
        """The gap that the certificate asks for."""
        if self.tol is None and self.crossover:
            return jnp.asarray(DEFAULT_TOL[dtype.name], dtype)
        return self.method_tol(dtype)


def read_options(
    method: Any, tol: Any, max_iter: Any, crossover: Any, smoothing: Any, history: Any
) -> Options:
    """Check the keywords. Traced values are checked for shape and type only."""
    crossover, history = read_flag(crossover, "crossover"), read_flag(history, "history")
    as_paper, given = isinstance(method, PaperPreset), method
    method = PAPER_METHODS[method.name] if as_paper else _read_method(method)
    smoothing = _read_smoothing(smoothing)
    if smoothing is not None and (as_paper or not isinstance(method, PathFollowing | None)):
        raise ValueError(
            f"smoothing asks for a point of the central path, which method={given!r} does not "
            "follow. Use 'auto', 'predictor_corrector' or 'primal_dual'."
        )
    if history and method is None:
        raise ValueError(
            "history needs a named method: the steps of method='auto' see only a few rows, "
            "so they have no beta to record."
        )
    tol = _read_scalar(tol, "tol", "iuf", "a number")
    if isinstance(tol, int | float):
        if not (math.isfinite(tol) and 0 <= tol < 1):
            raise ValueError(f"tol is a relative gap, and must lie in [0, 1), not {tol}.")
        tol = float(tol)
    max_iter = _read_scalar(max_iter, "max_iter", "iu", "an integer")
    if isinstance(max_iter, int):
        if max_iter < 0:
            raise ValueError(f"max_iter must be 0 or more, not {max_iter}.")
        max_iter = min(max_iter, MOST_ITERATIONS)
    # Only a history's length makes the program depend on the limit.
    limit = min(max_iter, LONGEST_HISTORY) if history and isinstance(max_iter, int) else None
    crossover = crossover and not as_paper
    options = Options(method, crossover, tol, max_iter, smoothing, None, history, limit, as_paper)
    if options.on_few_rows and (history or smoothing is not None):
        raise ValueError("history and smoothing need all rows at each step: set working_set=False.")
    return options


def read_flag(value: Any, name: str) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, not {value!r}.")
    return bool(value)


def read_count(value: Any, name: str, least: int) -> int:
    """An integer that shapes the program."""
    if isinstance(value, bool | jax.core.Tracer) or not hasattr(value, "__index__"):
        raise TypeError(f"{name} must be an integer, and static under jit, not {value!r}.")
    if value < least:
        raise ValueError(f"{name} must be {least} or more, not {value}.")
    return operator.index(value)


def _read_method(method: Any) -> Method | None:
    if isinstance(method, Method):
        return method
    if isinstance(method, str) and method in NAMED_METHODS:
        return NAMED_METHODS[method]
    error = ValueError if isinstance(method, str) else TypeError
    raise error(
        f"method must be one of {', '.join(map(repr, NAMED_METHODS))}, or an object such as "
        f"jaxlinf.PrimalDual(tau=0.9), not {method!r}."
    )


def _read_smoothing(smoothing: Any) -> Any:
    smoothing = _read_scalar(smoothing, "smoothing", "iuf", "a number")
    if not isinstance(smoothing, int | float):
        return smoothing
    if not 0 < smoothing < math.inf:
        raise ValueError(
            f"smoothing must be a positive gap in the units of b, or None for the exact fit, "
            f"not {smoothing}."
        )
    return float(smoothing)


def _read_scalar(value: Any, name: str, kinds: str, description: str) -> Any:
    """None, a Python number, or a traced scalar."""
    if value is None:
        return None
    traced = isinstance(value, jax.core.Tracer)
    array = value if traced else np.asarray(value)
    if array.dtype.kind not in kinds:
        raise TypeError(f"{name} must be {description} or None, not {value!r}.")
    if array.ndim:
        raise ValueError(f"{name} must be a scalar, not an array of shape {array.shape}.")
    return value if traced else array.item()
