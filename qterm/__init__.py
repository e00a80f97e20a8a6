"""Gradient methods for Ax = b, where A is symmetric positive definite."""

from qterm import methods, stepsizes
from qterm.matrix import Prepared, jacobi, prepare
from qterm.problems import load_matrix
from qterm.result import Result, Status
from qterm.rule import Rule, state
from qterm.solver import solve, solve_many
from qterm.spectrum import EigenEstimate, extreme_eigenpairs
from qterm.version import __version__

__all__ = [
    "EigenEstimate",
    "Prepared",
    "Result",
    "Rule",
    "Status",
    "__version__",
    "extreme_eigenpairs",
    "jacobi",
    "load_matrix",
    "methods",
    "prepare",
    "solve",
    "solve_many",
    "state",
    "stepsizes",
]
