import numpy as np
import pytest
from scipy.optimize import rosen, rosen_der
from smooth.functions import Watched, descend

import qterm
from qterm.errors import InputError
from qterm.problems import classics
from qterm.smooth import GLL, ZhangHager
from qterm.smooth.line_search import line_search_for
from qterm.smooth.stopping import Stopping

X0 = np.array([-1.2, 1, -1.2, 1])


def run(line_search, fun=rosen, **keywords):
    return qterm.minimize(fun, X0, jac=rosen_der, method="bb1", line_search=line_search, **keywords)


@pytest.mark.parametrize("memory", [1, 5])
def test_gll_stays_below_the_largest_recent_value(memory):
    values = run(GLL(memory)).function_values
    assert all(f <= values[max(0, k - memory) : k].max() for k, f in enumerate(values) if k)
    assert (np.diff(values) > 0).any() == (memory > 1)


def test_zhang_and_hagers_reference_is_a_mean_with_fading_weights():
    search, values = ZhangHager(), [5.0, 3.0, 4.0, 1.0]
    for k in range(1, 5):
        expected = np.average(values[:k], weights=0.85 ** np.arange(k)[::-1])
        assert search.reference(values[:k]) == pytest.approx(expected)
    first, again = run(search), run(search)
    assert first.success and first.nfev == again.nfev != run("gll").nfev


def test_no_search_takes_every_step():
    result = run("none", maxiter=30)
    assert result.nfev == 31 and result.function_values.max() > result.function_values[0]


def test_a_users_line_search():
    class Halving(qterm.LineSearch):
        factor: float = 0.5

        def reference(self, values):
            return values[-1]

        def shorten(self, trial):
            return self.factor * trial.t

    fun = Watched(rosen)
    x0 = np.array([1.01, 1])
    result = qterm.minimize(fun, x0, jac=rosen_der, line_search=Halving(factor=0.25), maxiter=1)
    lengths = np.abs(np.array(fun.points[1:]) - x0).max(axis=1)
    assert result.nfev > 2 and lengths[1:] / lengths[:-1] == pytest.approx(0.25)
    with pytest.raises(InputError, match="shorten must return between 0 and t"):
        run(Halving(factor=1))


def test_line_searches_by_name_with_parameters():
    assert line_search_for("gll", memory=7, decrease=0.1) == GLL(7, decrease=0.1)
    assert ZhangHager.defaults() == {"decrease": 1e-4, "shrink": 0, "eta": 0.85}
    for choice, parameters, message in [
        ("wolfe", {}, "one of gll, zhang_hager, none"),
        ("gll", {"memory": 0}, "at least 1"),
        ("gll", {"eta": 0.5}, "no parameter eta"),
        ("none", {"decrease": 0.1}, "no parameter decrease"),
        (qterm.LineSearch, {}, "needs a method reference"),
    ]:
        with pytest.raises(InputError, match=message):
            line_search_for(choice, **parameters)


@pytest.mark.parametrize(
    ("name", "iterations", "evaluations", "f"),
    [
        ("bdexp", 15, 16, 3.08289524e-04),
        ("mccormick", 17, 18, -4.56658055e03),
        ("nonscomp", 46, 47, 0),
    ],
)
def test_spg_gives_the_published_counts(name, iterations, evaluations, f):
    problem = classics.find(name).build(5000)
    result = qterm.minimize(problem.fun, problem.x0, jac=True, bounds=problem.bounds, method="spg")
    assert (result.nit, result.nfev) == (iterations, evaluations)
    assert result.fun == pytest.approx(f, rel=1e-8, abs=1e-11)


def spg_by_hand(f, g, x, lower, upper, count):
    x = np.clip(x, lower, upper)
    values, points = [f(x)], [x]
    alpha = 1 / np.abs(np.clip(x - g(x), lower, upper) - x).max()
    for _ in range(count):
        d = np.clip(x - alpha * g(x), lower, upper) - x
        t, slope = 1, g(x) @ d
        points.append(x + d)
        while (trial := f(points[-1])) > max(values[-100:]) + 1e-4 * t * slope:
            q = -(t**2) * slope / (2 * (trial - values[-1] - t * slope))
            t = q if t > 0.1 and 0.1 <= q <= 0.9 * t else t / 2
            points.append(x + t * d)
        s, y, x = points[-1] - x, g(points[-1]) - g(x), points[-1]
        values.append(trial)
        alpha = np.clip(s @ s / (s @ y), 1e-30, 1e30) if s @ y > 0 else 1e30
    return points


@pytest.mark.parametrize("limit", [1.5, np.inf])
def test_spg_tries_the_points_of_a_transcription(limit):
    fun, x0 = Watched(rosen), np.array([-1.2, 1.0])
    qterm.minimize(fun, x0, jac=rosen_der, bounds=[(-limit, limit)] * 2, method="spg", maxiter=12)
    expected = spg_by_hand(rosen, rosen_der, x0, -limit, limit, 12)
    assert len(expected) > 14
    np.testing.assert_allclose(fun.points, expected, rtol=1e-6)


class Cotangent(qterm.Rule):
    """Ferrandi, Hochstenbach and Krejić's harmonic step with the cotangent target."""

    def stepsize(self, now, past):
        if now.k == 0:
            return now.sd
        last, cos, sin = past[-1], now.rho**0.5, max(1 - now.rho, 0) ** 0.5
        return (cos * last.c0 + sin * last.c1) / (cos * last.c1 + sin * last.c2)


@pytest.mark.parametrize(
    ("n", "rule", "iterations", "evaluations"),  # from the authors' R package, tbbr
    [
        (20, "bb1", 31, 33),
        (20, "bb2", 31, 33),
        (20, Cotangent, 33, 35),
        (100, "bb1", 72, 82),
        (100, "bb2", 58, 62),
        (100, Cotangent, 102, 111),
    ],
)
def test_halving_and_a_first_step_give_published_counts(n, rule, iterations, evaluations):
    weights = np.arange(1, n + 1) / 10
    run = descend(
        qterm.Smooth(lambda x: (weights @ (np.exp(x) - x), weights * np.expm1(x)), np.ones(n)),
        Stopping(stop="gradient", tol=1e-6, atol=0),
        method=rule,
        line_search=GLL(memory=10, shrink=0.5),
        first_step=1,
    )
    assert (run.iterations, run.nfev) == (iterations, evaluations)
