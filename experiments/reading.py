"""Time `qterm.load_matrix` against SciPy's readers, each from the file to a CSR matrix.

python experiments/reading.py [FILE ...]

With no files it times the .mtx and .mat files in QTERM_MATRIX_DIR, and generated ones. A row sums
up the files of one format.
"""

import os
import statistics
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import scipy.io
from rivals import Table
from scipy import sparse
from threadpoolctl import threadpool_limits

from qterm.problems import load_matrix
from qterm.problems.generated import Structural

ROUNDS = 3


def with_scipy(path: Path) -> sparse.csr_array:
    if path.suffix == ".mat":
        variables = scipy.io.loadmat(path, simplify_cells=True)
        found = next(filter(sparse.issparse, variables.get("Problem", variables).values()))
    else:
        found = scipy.io.mmread(path)
    return sparse.csr_array(found)


def seconds(read: Callable[[Path], object], path: Path) -> float:
    began = time.perf_counter()
    read(path)
    return time.perf_counter() - began


def default_files(folder: Path) -> list[Path]:
    matrix = Structural().matrix
    scipy.io.mmwrite(folder / "structural.mtx", matrix, symmetry="symmetric")
    scipy.io.savemat(folder / "structural.mat", {"A": matrix}, do_compression=True)
    real = sorted(Path(os.environ.get("QTERM_MATRIX_DIR", folder)).glob("*.m[ta][xt]"))
    return list(dict.fromkeys([*real, *sorted(folder.iterdir())]))


def over_scipy(path: Path) -> float:
    assert (load_matrix(path) != with_scipy(path)).nnz == 0, path
    pairs = [(seconds(with_scipy, path), seconds(load_matrix, path)) for _ in range(ROUNDS)]
    theirs, ours = map(min, zip(*pairs, strict=True))
    return ours / theirs


def main() -> None:
    table = Table("Files")
    with tempfile.TemporaryDirectory() as folder, threadpool_limits(1):
        files = [Path(name) for name in sys.argv[1:]] or default_files(Path(folder))
        for suffix in sorted({path.suffix for path in files}):
            ratios = [over_scipy(path) for path in files if path.suffix == suffix]
            mean = statistics.geometric_mean(ratios)
            span = f"{min(ratios):.2f} to {max(ratios):.2f}"
            table.row(f"`{suffix}`", {"Time over SciPy's": mean, "Range": span})


if __name__ == "__main__":
    main()
