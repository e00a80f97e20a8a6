"""L1, and PyProximal's operators as they are, against solutions that are found another way."""

import numpy as np
import pyproximal
import pytest
import scipy.optimize
from sklearn.datasets import load_diabetes
from sklearn.linear_model import Lasso
from smooth.functions import term_value

import qterm
from qterm.problems import LeastSquares

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

N = 12
RNG = np.random.default_rng(0)
X, Y = RNG.normal(size=(30, N)), RNG.normal(size=30)


def squares(w):
    r = X @ w - Y
    return r @ r / 2, X.T @ r


class Ista(qterm.Method):
    proximal = True

    def iterates(self, oracle, x):
        while True:
            x = oracle.prox(x - oracle.gradient(x) / oracle.L, 1 / oracle.L)
            yield x


@pytest.fixture(params=[{}, {"method": Ista, "L": np.linalg.norm(X, 2) ** 2}])
def solved(request):
    return lambda x0, term: qterm.minimize(squares, x0, jac=True, term=term, **request.param)


def test_l1s_prox_minimises_what_defines_it():
    weights, v, grid = (
        [0.0, 0.5, 2.0],
        np.array([1.0, -1.0, 1.0]),
        np.linspace(-2, 2, 4001)[:, None],
    )
    best = grid[(weights * np.abs(grid) + (grid - v) ** 2 / (2 * 0.7)).argmin(axis=0), 0]
    assert qterm.L1(weights).prox(v, 0.7) == pytest.approx(best, abs=1e-12)
    assert qterm.L1(weights)(v) == 2.5
    for weight in (-1, np.inf, "1", [[1.0]]):
        with pytest.raises(qterm.InputError, match="L1's weight"):
            qterm.L1(weight)


@pytest.mark.parametrize("term", [pyproximal.EuclideanBall(0.0, 0.3), pyproximal.Simplex(N, 1.0)])
def test_a_projection_is_inside_its_set_however_it_is_rounded(term):
    points = np.random.default_rng(1).normal(size=(100, N))
    projections = [term.prox(v, 1.0) for v in points]
    assert not all(map(term, projections))  # by the operator's own test
    assert {term_value(term, x) for x in projections} == {0}
    assert {term_value(term, 1.0001 * x) for x in projections} == {np.inf}


def test_the_lassos_solution_is_scikit_learns():
    lasso = LeastSquares(name="diabetes", l1=0.1).draw(RNG)
    ours = qterm.minimize(
        lasso.fun, lasso.x0, jac=True, method=Ista, term=lasso.term, L=lasso.L, gtol=1e-10
    )
    theirs = Lasso(0.1, fit_intercept=False, tol=1e-14).fit(*load_diabetes(return_X_y=True)).coef_
    assert ours.success and ours.x == pytest.approx(theirs, abs=1e-5)
    assert np.array_equal(ours.x == 0, theirs == 0)
    assert ours.fun == pytest.approx(lasso.minimum, rel=1e-13)


def test_the_simplex_gives_slsqps_solution(solved):
    ours = solved(np.zeros(N), pyproximal.Simplex(N, 1.0))
    theirs = scipy.optimize.minimize(
        squares,
        np.full(N, 1 / N),
        jac=True,
        method="SLSQP",
        bounds=[(0, None)] * N,
        constraints=scipy.optimize.LinearConstraint(np.ones(N), 1, 1),
        tol=1e-14,
    )
    assert ours.success and ours.x == pytest.approx(theirs.x, abs=1e-6)
    assert ours.fun == pytest.approx(theirs.fun, abs=1e-6)


def test_the_ball_gives_the_ridge_solution_of_that_length(solved):
    def ridge(weight):
        return np.linalg.solve(X.T @ X + weight * np.eye(N), X.T @ Y)

    weight = scipy.optimize.brentq(lambda w: np.linalg.norm(ridge(w)) - 0.3, 0, 1e4)
    ours = solved(np.ones(N), pyproximal.EuclideanBall(0.0, 0.3))
    assert ours.success and ours.x == pytest.approx(ridge(weight), abs=1e-6)


def test_the_l1_ball_gives_the_lassos_solution_as_exactly_as_its_prox_allows():
    theirs = Lasso(0.1, fit_intercept=False, tol=1e-14).fit(X, Y).coef_
    exact, rough = (
        qterm.minimize(squares, np.zeros(N), jac=True, term=pyproximal.L1Ball(N, radius, xtol=xtol))
        for radius, xtol in [(abs(theirs).sum(), 1e-12), (abs(theirs).sum(), 1e-3)]
    )
    assert exact.success and exact.x == pytest.approx(theirs, abs=1e-6)
    assert rough.reason == "stagnated" and "xtol" in rough.message
    assert rough.x == pytest.approx(theirs, abs=1e-2)


def test_the_nuclear_norm_gives_the_best_factorisation(solved):
    def factorised(z):  # ‖W‖_* is the least (‖U‖² + ‖V‖²)/2 with W = UV
        U, V = z[:12].reshape(4, 3), z[12:].reshape(3, 3)
        f, g = squares((U @ V).ravel())
        G = g.reshape(4, 3)
        return f + 5 * z @ z / 2, np.r_[(G @ V.T).ravel(), (U.T @ G).ravel()] + 5 * z

    theirs = scipy.optimize.minimize(factorised, np.cos(np.arange(21) ** 2), jac=True, tol=1e-10)
    W = theirs.x[:12].reshape(4, 3) @ theirs.x[12:].reshape(3, 3)
    ours = solved(np.zeros(N), pyproximal.Nuclear((4, 3), 5.0))
    assert ours.success and ours.x == pytest.approx(W.ravel(), abs=1e-6)
    assert ours.fun == pytest.approx(theirs.fun, abs=1e-6)
    assert 0 < np.linalg.matrix_rank(ours.x.reshape(4, 3)) < 3
