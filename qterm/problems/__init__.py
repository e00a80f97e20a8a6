"""Test problems: the paper's spectra, generated matrices, matrix files and the collection."""

from qterm.problems.collection import MatrixUnavailable
from qterm.problems.loading import load_matrix
from qterm.problems.output import check_output, write_vector

__all__ = ["MatrixUnavailable", "check_output", "load_matrix", "write_vector"]
