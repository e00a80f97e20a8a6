import bz2
import os

import numpy as np
import pytest
import scipy.optimize
from scipy import sparse
from sklearn.datasets import (
    dump_svmlight_file,
    load_breast_cancer,
    load_diabetes,
    load_svmlight_file,
)
from sklearn.linear_model import ElasticNet, LogisticRegression

import qterm
from qterm.problems import LeastSquares, Logistic, curvature
from qterm.problems.files.data_file import DataFile

TEXT = b"7 1:0.5 3:-2\n3 2:1\n7 1:1 2:1 3:1\n"
ROWS, SIGNS = np.array([[0.5, 0, -2], [0, 1, 0], [1, 1, 1]]), np.array([1, -1, 1])


def drawn(kind=Logistic, **parameters):
    return kind(**parameters).draw(np.random.default_rng(0))


@pytest.mark.parametrize("scale", [1, 1e4])
def test_the_loss_is_its_formula_for_any_two_labels_and_never_overflows(tmp_path, scale):
    (tmp_path / "data.bz2").write_bytes(bz2.compress(TEXT))
    problem, x = drawn(path=tmp_path / "data.bz2", l2=0.3), scale * np.array([0.3, -1, 2])

    def loss(x):
        return np.logaddexp(0, -SIGNS * (ROWS @ x)).mean() + 0.15 * x @ x

    f, g = problem.fun(x)
    differences = [(loss(x + h) - loss(x - h)) / (2e-5 * scale) for h in 1e-5 * scale * np.eye(3)]
    assert f == pytest.approx(loss(x), rel=1e-14)
    assert g == pytest.approx(differences, rel=1e-7)
    assert problem.x0.tolist() == [0, 0, 0]


def test_bundled_data_is_scikit_learns():
    rows, classes = load_breast_cancer(return_X_y=True)
    _, g = drawn(name="breast_cancer").fun(np.zeros(30))
    assert g == pytest.approx(rows.T @ (0.5 - classes) / len(rows), rel=1e-12)


def test_mushrooms_is_found_by_name_and_has_scikit_learns_minimiser():
    if not (folder := os.environ.get("QTERM_DATA_DIR")):
        pytest.skip("QTERM_DATA_DIR is not set, so the real data is not at hand")
    problem = drawn(path="mushrooms", l2=1e-2)
    rows, labels = load_svmlight_file(os.path.join(folder, "mushrooms"))
    theirs = LogisticRegression(C=100 / len(labels), fit_intercept=False, tol=1e-10)
    ours = qterm.minimize(problem.fun, problem.x0, jac=True, gtol=1e-9)
    assert ours.x == pytest.approx(theirs.fit(rows, labels).coef_[0], abs=1e-5)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (b"\xff\xfe\x00", "damaged"),
        (b"1 99999999999999:1\n2 1:1\n", "not in LIBSVM's format|over the limit"),
        (b"", "empty"),
        (TEXT + b"5 1:1\n", "two different labels, and it has 3"),
        (b"1\n2\n", "no features"),
        (b"1 1:nan\n2 1:1\n", "finite"),
        (b"1 2000000000:1\n2 1:1\n", "over the limit"),
    ],
)
def test_a_bad_file_is_named_with_its_fault(tmp_path, text, message):
    (tmp_path / "bad").write_bytes(text)
    with pytest.raises(qterm.InputError, match=f"bad: .*({message})"):
        drawn(path=tmp_path / "bad")


def test_missing_data_says_where_it_was_looked_for(monkeypatch, tmp_path):
    monkeypatch.setenv("QTERM_DATA_DIR", str(tmp_path))
    with pytest.raises(qterm.InputError, match=f"no file a9a .*{tmp_path.name}.*breast_cancer"):
        drawn(name="a9a")


def table(folder, X, y):
    np.savetxt(folder / "data.csv", np.column_stack([X, y]), delimiter=",", fmt="%.17e")
    return folder / "data.csv"


def total(problem, w):
    return problem.fun(w)[0] + (problem.term(w) if problem.term else 0)


def test_least_squares_is_its_formula_and_penalises_the_intercept(tmp_path):
    path, w = table(tmp_path, ROWS, [1, 2, 4]), np.array([0.3, -1, 2, 5])
    problem = drawn(LeastSquares, path=path, l1=0.2, l2=0.3, intercept=True)
    X = np.column_stack([ROWS, np.ones(3)])
    r = X @ w - [1, 2, 4]
    assert total(problem, w) == pytest.approx(r @ r / 6 + 0.15 * w @ w + 0.2 * 8.3, rel=1e-14)
    assert problem.fun(w)[1] == pytest.approx(X.T @ r / 3 + 0.3 * w, rel=1e-14)


@pytest.mark.parametrize("shape", [(30, 4), (4, 30)])
def test_l_and_mu_are_tight_bounds_on_the_hessian(tmp_path, shape):
    X = np.random.default_rng(0).normal(size=shape)
    path = table(tmp_path, X, np.arange(len(X)) % 2)
    values = np.linalg.eigvalsh(X.T @ X / len(X))
    squares, logistic = (drawn(kind, path=path, l2=0.5) for kind in (LeastSquares, Logistic))
    assert 0 <= squares.L - (values[-1] + 0.5) < 1e-12
    assert squares.mu == pytest.approx(values[0] + 0.5, abs=1e-12)
    assert 0 <= logistic.L - (values[-1] / 4 + 0.5) < 1e-12 and logistic.mu == 0.5


def test_mushrooms_has_the_constants_that_its_papers_use():
    if not os.environ.get("QTERM_DATA_DIR"):
        pytest.skip("QTERM_DATA_DIR is not set, so the real data is missing")
    separable = drawn(path="mushrooms", l2=0)
    assert 0 <= separable.L - 2.586214233904432 < 1e-13 and separable.minimum is None
    ridge = drawn(path="mushrooms", l2=2.586214233904432 / 81240)
    assert ridge.minimum == pytest.approx(0.005825988496714854, rel=1e-13)
    # The last value of Latafat, Themelis, Stella and Patrinos' code, which stops just short.
    sparse_fit = drawn(path="mushrooms", l2=0, l1=0.01, intercept=True)
    assert 0 <= 0.22872348506633422 - sparse_fit.minimum < 1e-10


@pytest.mark.parametrize(("l1", "l2"), [(0.1, 0), (1e-3, 0), (0.1, 0.01), (1e3, 0)])
def test_the_lassos_minimum_is_scikit_learns(l1, l2):
    problem = drawn(LeastSquares, name="diabetes", l1=l1, l2=l2)
    theirs = ElasticNet(l1 + l2, l1_ratio=l1 / (l1 + l2), fit_intercept=False, tol=1e-15)
    w = theirs.set_params(max_iter=10**5).fit(*load_diabetes(return_X_y=True)).coef_
    assert problem.minimum == pytest.approx(total(problem, w), rel=1e-13)


def awkward(kind, rng):
    X = rng.normal(size=(12, 40) if kind == "wide" else (60, 8))
    if kind == "units":
        X *= 10.0 ** rng.uniform(-4, 5, 8)
    return X[:, [0, 1, 1, 2, 2, 2, 3]] if kind == "repeated" else X + 1000 * (kind == "offset")


@pytest.mark.parametrize("kind", ["wide", "units", "repeated", "offset"])
def test_the_least_squares_minimum_is_that_of_a_direct_solve(tmp_path, kind):
    X = awkward(kind, rng := np.random.default_rng(0))
    y = rng.normal(size=len(X))
    problem = drawn(LeastSquares, path=table(tmp_path, X, y))
    least = total(problem, np.linalg.lstsq(X, y)[0])
    assert problem.minimum == pytest.approx(least, rel=1e-12, abs=1e-25)


@pytest.mark.parametrize("problem_class", [Logistic, LeastSquares])
@pytest.mark.parametrize("kind", ["wide", "units", "repeated"])
def test_the_minimum_with_l1_is_that_of_the_split_problem(tmp_path, kind, problem_class):
    X = awkward(kind, rng := np.random.default_rng(1))
    problem = drawn(problem_class, path=table(tmp_path, X, rng.random(len(X)) < 0.5), l1=0.01, l2=0)
    n, units = X.shape[1], 1 / X.std(axis=0)

    def split(z):  # w is the difference of two vectors that are at least 0
        f, g = problem.fun(units * (z[:n] - z[n:]))
        return f + 0.01 * units @ (z[:n] + z[n:]), np.r_[units * (0.01 + g), units * (0.01 - g)]

    theirs = scipy.optimize.minimize(
        split, np.zeros(2 * n), jac=True, bounds=[(0, None)] * (2 * n), tol=0, method="L-BFGS-B"
    )
    assert -1e-15 <= theirs.fun - problem.minimum < 1e-11


def test_sparse_data_with_many_features_needs_no_dense_matrix(tmp_path):
    rng = np.random.default_rng(0)
    X, y = sparse.random_array((1100, 2100), density=3e-3, rng=rng).tocsr(), rng.normal(size=1100)
    dump_svmlight_file(X, y, str(tmp_path / "data"))
    problem = drawn(LeastSquares, path=tmp_path / "data", l2=1e-3)
    gram = (X @ X.T).toarray() / 1100
    assert 0 <= problem.L / (np.linalg.eigvalsh(gram)[-1] + 1e-3) - 1 < 1e-10
    least = 1e-3 / 2 * y @ np.linalg.solve(gram + 1e-3 * np.eye(1100), y) / 1100
    assert problem.minimum == pytest.approx(least, rel=1e-12)


def test_a_minimum_that_does_not_exist_or_costs_too_much_is_unknown(monkeypatch):
    assert drawn(name="iris", l2=0).minimum is None  # a plane separates the classes
    monkeypatch.setattr(curvature, "_MOST_WORK", 1)
    assert drawn(name="iris").minimum is None


def test_features_whose_squares_overflow_leave_the_constants_unknown(tmp_path):
    problem = drawn(LeastSquares, path=table(tmp_path, 1e200 * ROWS, SIGNS))
    assert (problem.L, problem.mu, problem.minimum) == (None, 0, None)


def test_the_minimum_is_found_once_and_only_when_it_is_read(monkeypatch):
    calls, search = [], curvature.least_value
    monkeypatch.setattr(curvature, "least_value", lambda *given: calls.append(1) or search(*given))
    problem = Logistic(name="iris", x0="random")
    instances = [problem.draw(np.random.default_rng(start)) for start in range(3)]
    instances[0].probe()
    assert not calls and instances[0].stated_minimum is None
    assert len({instance.minimum for instance in instances}) == len(calls) == 1


def test_text_labels_are_for_logistic_and_the_later_word_is_positive(tmp_path):
    (tmp_path / "t.csv").write_text("kind,a\nYes,1\nno,3\n")
    assert drawn(path=tmp_path / "t.csv", target="kind").fun(np.zeros(1))[1] == [(3 - 1) / 4]
    with pytest.raises(qterm.InputError, match="line 2: the target 'Yes' is not a number"):
        drawn(LeastSquares, path=tmp_path / "t.csv", target=1)


def test_plus_is_the_positive_label_and_drop_takes_a_list(tmp_path):
    (tmp_path / "t.csv").write_text("key,zip,a,y\n17,B1,1,+\n12,C2,3,-\n")
    problem = drawn(path=tmp_path / "t.csv", drop=["key", 2])
    assert problem.fun(np.zeros(1))[1] == [(3 - 1) / 4]


def test_penalties_share_one_reading_of_the_data(tmp_path, monkeypatch):
    calls, samples = [], DataFile.samples
    monkeypatch.setattr(DataFile, "samples", lambda *given: calls.append(1) or samples(*given))
    path = table(tmp_path, ROWS, SIGNS)
    sweep = [LeastSquares(path=path, l1=l1) for l1 in (0.1, 0.2, 0.3)]
    instances = [problem.draw(np.random.default_rng(0)) for problem in sweep]
    assert len(calls) == len({id(problem.inputs["data"]) for problem in sweep}) == 1
    assert instances[0].size > ROWS.size and instances[0].minimum < instances[2].minimum

    changed = drawn(LeastSquares, path=table(tmp_path, ROWS, 2 * SIGNS))
    assert changed.fun(changed.x0)[0] == 2
