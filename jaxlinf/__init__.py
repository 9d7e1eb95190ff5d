"""Fast, certified L∞ (Chebyshev, minimax) fitting in JAX."""

from jaxlinf.fitting import fit
from jaxlinf.interior.dual_affine import DualAffine
from jaxlinf.interior.predictor_corrector import PredictorCorrector
from jaxlinf.interior.primal_affine import PrimalAffine
from jaxlinf.interior.primal_dual import PrimalDual
from jaxlinf.interior.state import Primal, State
from jaxlinf.solution import FitError, Solution
from jaxlinf.status import Status

__version__ = "0.1.0"

__all__ = [
    "DualAffine",
    "FitError",
    "PredictorCorrector",
    "Primal",
    "PrimalAffine",
    "PrimalDual",
    "Solution",
    "State",
    "Status",
    "fit",
]
