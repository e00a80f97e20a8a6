"""Gradient methods for symmetric positive definite Ax = b, and for smooth functions.

`solve` and `minimize` run one solve. Subclass `Rule` for a stepsize of your own, `Method` for a
whole iteration and `Problem` for a problem. `qterm.lab.run` compares them.
"""

import importlib
import importlib.util
from typing import TYPE_CHECKING

from qterm.version import __version__

# Each name is imported at its first use, since Numba and SciPy take a second to load.
_NAMES = {
    "errors": ("InputError",),
    "method": ("Method", "Oracle"),
    "problems": ("load_matrix",),
    "problems.base": ("Problem",),
    "problems.instances": ("Quadratic", "Smooth"),
    "quadratic.matrix": ("Prepared", "jacobi", "prepare"),
    "quadratic.solver": ("solve", "solve_many"),
    "quadratic.spectrum": ("EigenEstimate", "extreme_eigenpairs"),
    "result": ("Result", "Status"),
    "rule": ("History", "Rule", "Step", "gradients", "spectrum_bounds", "state"),
    "smooth": ("LineSearch", "minimize", "scipy_method"),
    "terms": ("L1",),
}

if TYPE_CHECKING:
    from qterm import methods, stepsizes
    from qterm.errors import InputError
    from qterm.method import Method, Oracle
    from qterm.problems import load_matrix
    from qterm.problems.base import Problem
    from qterm.problems.instances import Quadratic, Smooth
    from qterm.quadratic.matrix import Prepared, jacobi, prepare
    from qterm.quadratic.solver import solve, solve_many
    from qterm.quadratic.spectrum import EigenEstimate, extreme_eigenpairs
    from qterm.result import Result, Status
    from qterm.rule import History, Rule, Step, gradients, spectrum_bounds, state
    from qterm.smooth import LineSearch, minimize, scipy_method
    from qterm.terms import L1
else:

    def __getattr__(name: str) -> object:
        for module, names in _NAMES.items():
            if name in names:
                globals()[name] = getattr(importlib.import_module(f"qterm.{module}"), name)
                return globals()[name]
        if name.isalpha() and importlib.util.find_spec(f"qterm.{name}"):
            return importlib.import_module(f"qterm.{name}")
        raise AttributeError(f"module 'qterm' has no attribute {name!r}")

    def __dir__() -> list[str]:
        return sorted({*globals(), *__all__})


__all__ = [
    "L1",
    "EigenEstimate",
    "History",
    "InputError",
    "LineSearch",
    "Method",
    "Oracle",
    "Prepared",
    "Problem",
    "Quadratic",
    "Result",
    "Rule",
    "Smooth",
    "Status",
    "Step",
    "__version__",
    "extreme_eigenpairs",
    "gradients",
    "jacobi",
    "load_matrix",
    "methods",
    "minimize",
    "prepare",
    "scipy_method",
    "solve",
    "solve_many",
    "spectrum_bounds",
    "state",
    "stepsizes",
]
