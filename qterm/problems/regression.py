"""Logistic regression and least squares, on a file of data or on data of scikit-learn's."""

import io
import math
import os
from collections import Counter
from collections.abc import Callable
from dataclasses import field
from functools import cache, cached_property
from pathlib import Path
from typing import TYPE_CHECKING, ClassVar

import numpy as np
from cachetools import LRUCache, cached
from scipy import sparse

from qterm.errors import InputError
from qterm.problems.base import Inputs, Problem, Traits
from qterm.problems.files.data_file import DataFile, Hints, Rows, Samples, check_decimal
from qterm.problems.instances import Smooth
from qterm.support.arrays import Vector
from qterm.support.files import user_path
from qterm.support.limits import naming
from qterm.terms import L1

if TYPE_CHECKING:
    from qterm.problems.curvature import Curvature

BUNDLED = ("breast_cancer", "diabetes", "digits", "iris", "wine")
_MOST_KEPT = 20_000_000  # numbers in data sets; a larger one is kept alone


class _DataSet:
    """The rows and the targets of a regression, which all its penalties share."""

    def __init__(self, rows: Rows, targets: Vector) -> None:
        self.rows, self.targets = rows, targets
        self.columns = rows.T  # which takes a sparse array as long as a small product

    @cached_property
    def gram(self) -> "Curvature":
        from qterm.problems.curvature import of_gram_matrix

        return of_gram_matrix(self.rows)


@cached(LRUCache(_MOST_KEPT, lambda data: min(data.rows.size, _MOST_KEPT)))
def _data_set(
    file: DataFile, hints: Hints, intercept: bool, prepare: Callable[[Rows, Samples], _DataSet]
) -> _DataSet:
    samples = file.samples(hints)
    rows = samples.features
    if intercept:
        parts = [rows, np.ones((rows.shape[0], 1))]
        rows = sparse.hstack(parts, "csr") if sparse.issparse(rows) else np.hstack(parts)
    with naming(file.label):
        return prepare(rows, samples)


class _Regression(Problem):
    """The mean over the rows a of a loss of a·w, plus (l2/2)·‖w‖² + l1·‖w‖₁, from w = 0."""

    _traits = Traits(is_smooth=True, needs_name=True)
    _most_curvature: ClassVar[float]  # of a row's loss
    _least_curvature: ClassVar[float]

    path: str | None = None
    l2: float = 0.0
    l1: float = 0.0
    intercept: bool = False
    target: str | None = None
    decimal: str | None = None
    header: bool | None = None
    drop: str | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        if isinstance(self.drop, list | tuple):
            self.drop = ",".join(map(str, self.drop))
        super().__post_init__()

    def check(self) -> None:
        self.require("l2", self.l2 >= 0, "at least 0")
        self.require("l1", self.l1 >= 0, "at least 0")
        check_decimal(self.decimal)
        self.path = self.path or self.name
        if not self.path:
            raise InputError(
                f"problem={self.kind} needs data: problem.path=FILE, a table or in LIBSVM's "
                f"format, or problem.name= one of {', '.join(BUNDLED)}."
            )
        file = Path(self.path)
        self.name = self.name or (file.stem if file.suffix in (".gz", ".bz2", ".xz") else file.name)

    def input_paths(self) -> dict[Path, str]:
        return dict.fromkeys(self._places(), f"the data {self.name}") | super().input_paths()

    def read_inputs(self) -> Inputs:
        return {"data": self._read_data(), **super().read_inputs()}

    def _places(self) -> list[Path]:
        path, folder = Path(str(self.path)), os.environ.get("QTERM_DATA_DIR")
        is_bare = path.name == self.path
        return [path, Path(folder) / path] if folder and is_bare else [path]

    def _read_data(self) -> DataFile:
        places = self._places()
        if found := [place for place in places if user_path(place).is_file()]:
            return DataFile.read(found[0])
        if self.path in BUNDLED:
            return _bundled(str(self.path))
        if places[0].name != self.path or places[0].exists():
            return DataFile.read(places[0])  # which says what is wrong
        folder = places[1].parent if places[1:] else "QTERM_DATA_DIR, which is not set"
        raise InputError(
            f"There is no file {self.path} in {Path.cwd()} or in {folder}. The data that needs no "
            f"file is {', '.join(BUNDLED)}."
        )

    def instance(self, rng: np.random.Generator) -> Smooth:
        instance = Smooth(
            self._value_and_gradient,
            np.zeros(self._data.rows.shape[1]),
            term=L1(self.l1) if self.l1 else None,
            minimum=lambda: self._minimum,
            L=self._find_L,
            mu=self._find_mu,
        )
        instance._data_size = self._data.rows.size
        return instance

    @staticmethod
    def _prepare(rows: Rows, samples: Samples) -> _DataSet:
        """Return the rows and the targets as `_loss` needs them."""
        raise NotImplementedError

    def _loss(self, products: Vector) -> tuple[float, Vector]:
        """Return the mean loss at the rows' products with w, and each row's derivative."""
        raise NotImplementedError

    def _curvatures(self, products: Vector) -> Vector:
        """Return each row's second derivative."""
        raise NotImplementedError

    def _floor(self) -> float:
        """Return a value that f falls below only if it has no minimum."""
        return -math.inf

    @cached_property
    def _data(self) -> _DataSet:
        drop = self.drop if isinstance(self.drop, str) else None  # a subclass may have a namesake
        hints = Hints(self.decimal, target=self.target, drop=drop, header=self.header)
        return _data_set(self.inputs["data"], hints, self.intercept, self._prepare)

    @np.errstate(all="ignore")
    def _value_and_gradient(self, w: Vector) -> tuple[float, Vector]:
        loss, slopes = self._loss(self._data.rows @ w)
        gradient = self.l2 * w + self._data.columns @ slopes / len(slopes)
        return loss + self.l2 / 2 * float(w @ w), gradient

    def _find_L(self) -> float | None:
        if (largest := self._data.gram.L) is None:
            return None
        return self._most_curvature * largest / self._data.rows.shape[0] + self.l2

    def _find_mu(self) -> float:
        m, n = self._data.rows.shape
        least = (self._data.gram.mu or 0.0) if self._least_curvature and m >= n else 0.0
        return self._least_curvature * least / m + self.l2

    @cached_property
    def _minimum(self) -> float | None:
        from qterm.problems.curvature import least_value

        rows = self._data.rows
        return least_value(
            self._value_and_gradient,
            rows,
            lambda products: self._curvatures(products) / rows.shape[0],
            self.l1,
            self.l2,
            self._floor(),
        )


class Logistic(_Regression):
    """Logistic regression on data with two labels, from w = 0.

    It is the mean of log(1 + exp(−y·a·w)) over the rows a, plus (l2/2)·‖w‖² + l1·‖w‖₁. The larger
    number or the later word is the label y = +1, and the other −1. The instance knows L and mu,
    and finds its minimum when asked.

    Args:
        path: A table such as CSV, or a LIBSVM, ARFF, MATLAB or NumPy file. It may be packed.
        name: Its label in tables. Without `path`, a file's name or data of scikit-learn's:
            breast_cancer, digits, iris or wine, each as its first class against the rest.
        l2, l1: The weights of the penalties. With l1, the instance has the term `L1(l1)`.
        intercept: Whether to add a last column of ones. Its weight is penalised like the others.
        target: A table's column of labels, by name or by number from 1. By default the last.
        drop: The columns to leave out, by name or by number, as a list or with commas between.
        decimal: "point" or "comma", for a table in which 1,234 could mean either.
        header: Whether a table's first line names its columns, where that is in doubt.
        minimum: f*, in place of the one that is found.
        x0: "ones", "random", a number or a file, in place of w = 0.

    >>> Logistic(name="iris", l2=0.1).draw(np.random.default_rng(0)).mu
    0.1
    """

    _least_curvature, _most_curvature = 0.0, 0.25

    l2: float = 1e-4

    @staticmethod
    def _prepare(rows: Rows, samples: Samples) -> _DataSet:
        labels = samples.targets.tolist()
        if len(counts := Counter(labels)) != 2:
            rarest = min(counts, key=counts.__getitem__)
            raise InputError(
                f"logistic regression needs two different labels, and it has {len(counts)}, such "
                f"as {rarest!r:.40} on {samples.unit} {samples.lines[labels.index(rarest)]}. "
                "problem.target chooses their column."
            )
        later = max(counts, key=lambda y: (y.casefold(), y) if isinstance(y, str) else y)
        positive = "+" if "+" in counts and {"-", "−"} & set(counts) else later
        signs = np.where(samples.targets == positive, 1.0, -1.0)
        return _DataSet(sparse.diags_array(signs) @ rows, signs)

    def _loss(self, products: Vector) -> tuple[float, Vector]:
        small = np.exp(-np.abs(products))  # so that nothing overflows
        losses = np.log1p(small) + np.maximum(-products, 0)
        return losses.mean(), np.where(products > 0, -small, -1) / (1 + small)

    def _curvatures(self, products: Vector) -> Vector:
        small = np.exp(-np.abs(products))
        return small / (1 + small) ** 2

    def _floor(self) -> float:
        # One row on the wrong side costs log 2. With none, a longer w is always better.
        return -math.inf if self.l1 or self.l2 else math.log(2) / self._data.rows.shape[0] / 2


class LeastSquares(_Regression):
    """Least squares, ridge regression and the lasso, from w = 0.

    It is ‖Xw − y‖²/(2m) + (l2/2)·‖w‖² + l1·‖w‖₁ for the m rows X of the data. The instance knows L
    and mu, and finds its minimum when asked.

    Args:
        path: A table such as CSV, or a LIBSVM, ARFF, MATLAB or NumPy file. It may be packed.
        name: Its label in tables. Without `path`, a file's name or data of scikit-learn's, such
            as diabetes.
        l2, l1: The weights of the penalties. With l1, the instance has the term `L1(l1)`.
        intercept: Whether to add a last column of ones. Its weight is penalised like the others.
        target: A table's column y, by name or by number from 1. By default the last.
        drop: The columns to leave out, by name or by number, as a list or with commas between.
        decimal: "point" or "comma", for a table in which 1,234 could mean either.
        header: Whether a table's first line names its columns, where that is in doubt.
        minimum: f*, in place of the one that is found.
        x0: "ones", "random", a number or a file, in place of w = 0.

    >>> lasso = LeastSquares(name="diabetes", l1=0.1).draw(np.random.default_rng(0))
    >>> round(lasso.minimum, 2)
    13201.35
    """

    _least_curvature = _most_curvature = 1.0

    @staticmethod
    def _prepare(rows: Rows, samples: Samples) -> _DataSet:
        if samples.targets.dtype == object:
            raise InputError(
                f"{samples.unit} {samples.lines[0]}: the target {samples.targets[0]!r:.40} is not "
                "a number. Choose another column with problem.target."
            )
        return _DataSet(rows, samples.targets)

    def _loss(self, products: Vector) -> tuple[float, Vector]:
        residuals = products - self._data.targets
        return float(residuals @ residuals) / (2 * len(residuals)), residuals

    def _curvatures(self, products: Vector) -> Vector:
        return np.ones(len(products))


@cache
def _bundled(name: str) -> DataFile:
    """Return scikit-learn's data as a file, which travels to workers and counts in the identity."""
    from sklearn import datasets  # slow to import

    rows, targets = getattr(datasets, f"load_{name}")(return_X_y=True)
    file = io.BytesIO()
    datasets.dump_svmlight_file(rows, targets if name == "diabetes" else targets.clip(0, 1), file)
    return DataFile(name, file.getvalue())
