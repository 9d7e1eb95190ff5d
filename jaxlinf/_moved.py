"""A pickle names the module of each class and function in it. These old names keep loading."""

import sys
import types

# The public names that each former module held.
FORMER_MODULES = {
    "approximating": ["approximate"],
    "batching": ["fit_batch", "polyfit_batch"],
    "constraints": [],
    "constraints.multipliers": ["Multipliers"],
    "constraints.points": ["PointConstraint"],
    "fitting": ["fit"],
    "history": ["History"],
    "numpy_methods": ["ColemanLi", "Simplex"],
    "paper": ["PaperPreset"],
    "polyfitting": ["polyfit"],
    "polynomial": ["Polynomial"],
    "solution": ["FitError", "Solution"],
    "status": ["Status"],
}


def keep_pickles_loading(package: types.ModuleType) -> None:
    """Old pickles find their modules, and new ones name only the package itself."""
    for former, names in FORMER_MODULES.items():
        module = types.ModuleType(f"{package.__name__}.{former}")
        vars(module).update({name: getattr(package, name) for name in names})
        sys.modules[module.__name__] = module
    for name in package.__all__:
        getattr(package, name).__module__ = package.__name__
