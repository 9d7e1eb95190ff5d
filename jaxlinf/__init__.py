"""Fast, certified L∞ (Chebyshev, minimax) fitting in JAX."""

from jaxlinf.batching import fit_batch, polyfit_batch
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
    "PaperPreset",
    "Polynomial",
    "PredictorCorrector",
    "Primal",
    "PrimalAffine",
    "PrimalDual",
    "Simplex",
    "Solution",
    "State",
    "Status",
    "fit",
    "fit_batch",
    "polyfit",
    "polyfit_batch",
]
