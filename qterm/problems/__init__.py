"""Test problems: the paper's spectra, generated matrices, matrix files and the collection."""

from qterm.problems.collection import MatrixUnavailable
from qterm.problems.loading import load_matrix

__all__ = ["MatrixUnavailable", "load_matrix"]
