"""A pickle names the module of each class and function in it. These old names keep loading."""

import sys
import types

FORMER_MODULES = """approximating batching constraints constraints.multipliers constraints.points
fitting history numpy_methods paper polyfitting polynomial solution status"""


def keep_pickles_loading(package: types.ModuleType) -> None:
    """Each former module stands for the package, and new pickles name only the package itself."""
    for former in FORMER_MODULES.split():
        sys.modules[f"{package.__name__}.{former}"] = package
    for name in package.__all__:
        getattr(package, name).__module__ = package.__name__
