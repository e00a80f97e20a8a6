"""Test problems: the paper's spectra, generated matrices, matrix files and the collection."""

from qterm.problems.loading import MatrixUnavailable, load_matrix
from qterm.problems.output import check_output, write_vector

__all__ = ["MatrixUnavailable", "check_output", "load_matrix", "write_vector"]
