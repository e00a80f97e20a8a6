import numpy as np
import pytest
from scipy.optimize import rosen, rosen_der
from smooth.functions import Quadratic, Watched

import qterm
from qterm.problems import classics
from qterm.smooth import GLL

pytestmark = pytest.mark.filterwarnings("error")

Q = Quadratic(n=10)
X0 = np.array([-1.2, 1, 0.5, 2])
each_method = pytest.mark.parametrize("method", [None, "abbbon", "spg", "alg1", "lmsd", "sdc"])
each_search = pytest.mark.parametrize("line_search", ["auto", GLL(1), "zhang_hager"])


@pytest.mark.parametrize("jac", [rosen_der, None])
def test_at_a_limit_the_best_point_comes_back(jac):
    rises = 0
    for limit in range(10, 200, 7):
        fun = Watched(rosen)
        by_calls = qterm.minimize(fun, X0, jac=jac, method="bb1", maxfev=limit)
        assert (by_calls.reason, by_calls.status, len(fun.points)) == ("max_fev", 1, limit)
        by_steps = qterm.minimize(rosen, X0, jac=jac, method="bb1", maxiter=limit // 5)
        assert (by_steps.reason, by_steps.status, by_steps.nit) == ("max_iter", 1, limit // 5)
        for result in (by_calls, by_steps):
            assert result.fun == rosen(result.x) == result.function_values.min()
            np.testing.assert_allclose(result.jac, rosen_der(result.x), atol=1e-5)
            rises += result.fun < result.function_values[-1]
    assert rises


@each_method
@pytest.mark.parametrize(
    ("fun", "x0"),
    [
        (lambda x: (-x.sum(), -np.ones(2)), [0, 0]),
        (lambda x: (-x.sum(), -np.ones(2)), [1e17, 1e20]),
        (lambda x: (-(x @ x), -2 * x), [1, 2]),
        (lambda x: (x[0] ** 2 - x[1], np.array([2 * x[0], -1])), [1, 1]),
        (lambda x: (-np.exp(x).sum(), -np.exp(x)), [0, 1]),
        (lambda x: ((x**3).sum(), 3 * x**2), [-1, -2]),
    ],
)
def test_an_unbounded_function(fun, x0, method):
    quiet = np.errstate(all="ignore")(fun)
    for bounds in (None, [(None, None), (-1e3, None)]):
        result = qterm.minimize(quiet, x0, jac=True, method=method, bounds=bounds)
        assert (result.reason, result.status) == ("unbounded", 2) and np.isfinite(result.fun)
        assert result.nfev < 2000


@each_method
@pytest.mark.parametrize("line_search", ["auto", GLL(1), "none"])
@pytest.mark.parametrize(
    ("f", "g", "x0"),
    [
        (rosen, lambda x: -rosen_der(x), X0),
        (rosen, lambda x: rosen_der(x) * [1, -1, 1, 1], X0),
        (rosen, lambda x: rosen_der(x)[::-1], X0),
        (rosen, lambda x: rosen_der(x) + 1, X0),
        (Q.f, lambda x: -Q.g(x), Q.x0),
        (Q.f, lambda x: Q.g(x) + 0.1, Q.x0),
        (Q.f, lambda x: Q.A @ x, Q.b),
        (lambda x: x @ x, lambda x: 2 * x + 1, X0),
    ],
)
def test_a_wrong_gradient_is_found(f, g, x0, method, line_search):
    with np.errstate(over="ignore", invalid="ignore"):
        result = qterm.minimize(f, x0, jac=g, method=method, line_search=line_search)
    assert (result.reason, result.status) == ("bad_gradient", 2) and "Check jac" in result.message
    assert result.nfev < 400 and result.fun == f(result.x) <= f(x0)


@pytest.mark.parametrize("name", [name for name in classics.CLASSICS if name != "nonscomp"])
def test_a_right_gradient_is_never_blamed(name):
    problem = classics.find(name).build(8)
    for line_search in ("auto", GLL(1)):
        result = qterm.minimize(
            problem.fun,
            problem.x0,
            jac=True,
            bounds=problem.bounds,
            line_search=line_search,
            gtol=0,
            maxiter=1500,
        )
        assert result.reason in ("converged", "stagnated", "max_iter")


@each_method
@each_search
def test_changes_in_f_below_its_rounding_are_judged_by_the_slope(method, line_search):
    for f in (
        lambda x: Q.f(x) + 1e12,
        lambda x: (Q.f(x) + 1e6) - 1e6,
        lambda x: np.float32(Q.f(x)),
    ):
        result = qterm.minimize(
            f, Q.x0, jac=Q.g, method=method, line_search=line_search, gtol=1e-10
        )
        assert result.success and result.nfev < 1500


@each_method
def test_a_tolerance_out_of_reach(method):
    fun = Watched(Q.both)
    result = qterm.minimize(fun, Q.x0, jac=True, method=method, gtol=1e-30)
    assert result.reason == "stagnated" and result.nfev < 5000 and fun.never_repeats()
    assert np.abs(result.jac).max() < 1e-13


@each_method
@pytest.mark.parametrize("line_search", ["auto", "none"])
@pytest.mark.parametrize(
    "outside", [(np.nan, 1.0), (np.inf, 1.0), (-np.inf, 1.0), (-99.0, np.nan), (-99.0, np.inf)]
)
def test_a_value_that_is_not_finite_is_a_backtrack(outside, method, line_search):
    def barrier(x):
        if x.min() <= 0:
            return outside[0], np.full(2, outside[1])
        return (x - 0.01 * np.log(x)).sum(), 1 - 0.01 / x

    fun = Watched(barrier)
    result = qterm.minimize(fun, [0.5, 3], jac=True, method=method, line_search=line_search)
    assert result.success and not fun.stays_within(1e-300, np.inf)


def test_a_wall_and_a_bad_start():
    result = qterm.minimize(lambda x: x[0] if x[0] > 1 else np.nan, [3.0], jac=lambda x: 1)
    assert result.reason == "stagnated" and "as bounds" in result.message
    assert result.fun == pytest.approx(1)
    for fun in (lambda x: (np.nan, x), lambda x: (1.0, x * np.inf)):
        result = qterm.minimize(fun, X0, jac=True)
        assert (result.reason, result.nfev, result.x.tolist()) == ("non_finite", 1, X0.tolist())


@pytest.mark.parametrize("error", [KeyError, StopIteration, ZeroDivisionError, AttributeError])
@pytest.mark.parametrize("method", ["alg1", "sd"])
def test_an_exception_in_the_function_propagates(error, method):
    for fails_at in range(1, 6):
        calls = []

        def fun(x, calls=calls, fails_at=fails_at):
            calls.append(x)
            if len(calls) == fails_at:
                raise error("mine")
            return Q.both(x)

        with pytest.raises(error, match="mine"):
            qterm.minimize(fun, Q.x0, jac=True, method=method)
