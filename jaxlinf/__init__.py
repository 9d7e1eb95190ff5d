"""Fast, certified L∞ (Chebyshev, minimax) fitting in JAX."""

import importlib as _importlib
from types import ModuleType as _Module

from jaxlinf.approximating import approximate
from jaxlinf.batching import fit_batch, polyfit_batch
from jaxlinf.constraints.multipliers import Multipliers
from jaxlinf.constraints.points import PointConstraint
from jaxlinf.fitting import fit
from jaxlinf.history import History
from jaxlinf.interior.dual_affine import DualAffine
from jaxlinf.interior.predictor_corrector import PredictorCorrector
from jaxlinf.interior.primal_affine import PrimalAffine
from jaxlinf.interior.primal_dual import PrimalDual
from jaxlinf.interior.state import Primal, State
from jaxlinf.numpy_methods import ColemanLi, Simplex
from jaxlinf.paper import PaperPreset
from jaxlinf.polyfitting import polyfit
from jaxlinf.polynomial import Polynomial
from jaxlinf.solution import FitError, Solution
from jaxlinf.status import Status

__version__ = "0.1.0"

__all__ = [
    "ColemanLi",
    "DualAffine",
    "FitError",
    "History",
    "Multipliers",
    "PaperPreset",
    "PointConstraint",
    "Polynomial",
    "PredictorCorrector",
    "Primal",
    "PrimalAffine",
    "PrimalDual",
    "Simplex",
    "Solution",
    "State",
    "Status",
    "approximate",
    "fit",
    "fit_batch",
    "polyfit",
    "polyfit_batch",
]


def __getattr__(name: str) -> _Module:
    """The extras are imported when they are first used."""
    if name not in ("plot", "sklearn"):
        raise AttributeError(f"module 'jaxlinf' has no attribute {name!r}")
    return _importlib.import_module(f"jaxlinf.{name}")
