"""Test problems: the paper's spectra, generated and stored matrices, and smooth functions."""

from qterm.problems.base import Problem
from qterm.problems.classics import Function
from qterm.problems.cutest import Cutest
from qterm.problems.generated import Poisson, Spectrum, Structural
from qterm.problems.regression import LeastSquares, Logistic
from qterm.problems.stored import File, SuiteSparse, load_matrix
from qterm.problems.suitesparse import MatrixUnavailable

__all__ = [
    "Cutest",
    "File",
    "Function",
    "LeastSquares",
    "Logistic",
    "MatrixUnavailable",
    "Poisson",
    "Spectrum",
    "Structural",
    "SuiteSparse",
    "load_matrix",
]

_SYSTEMS = (Spectrum, SuiteSparse, File, Poisson, Structural)
_FUNCTIONS = (Function, Logistic, LeastSquares, Cutest)
KINDS: dict[str, type[Problem]] = {problem.kind: problem for problem in _SYSTEMS + _FUNCTIONS}
