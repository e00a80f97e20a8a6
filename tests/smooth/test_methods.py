"""`qterm.Method` in `minimize`: it runs as it is written, and every ending has its reason."""

import itertools
import math

import numpy as np
import pyproximal
import pytest
import scipy.optimize
from scipy.optimize import rosen, rosen_der
from smooth.functions import Fista, Quadratic, Watched, fista_by_hand

import qterm

pytestmark = pytest.mark.filterwarnings("error")

Q = Quadratic(n=8)
L = np.linalg.eigvalsh(Q.A)[-1]
X0 = np.array([-1.2, 1, 0.5, 2])


def written(iterates, **declared):
    members = {"iterates": lambda self, oracle, x: iterates(oracle, x)}
    return type("Mine", (qterm.Method,), members | declared)


def solved(method, fun=Q.both, **keywords):
    return qterm.minimize(fun, Q.x0, **{"jac": True, "L": L, "method": method} | keywords)


def descent(oracle, x):
    while True:
        x = oracle.prox(x - oracle.gradient(x) / oracle.L, 1 / oracle.L)
        yield x, 1 / oracle.L


@pytest.mark.parametrize(
    ("keywords", "prox", "h"),
    [
        ({}, lambda v, step: v, lambda x: 0),
        ({"bounds": [(-0.05, 0.1)] * 8}, lambda v, step: np.clip(v, -0.05, 0.1), lambda x: 0),
        *[
            (
                {"term": term},
                lambda v, step: np.sign(v) * np.maximum(abs(v) - 0.5 * step, 0),
                lambda x: 0.5 * abs(x).sum(),
            )
            for term in (qterm.L1(0.5), qterm.L1([0.5] * 8), pyproximal.L1(sigma=0.5))
        ],
    ],
)
def test_fista_takes_the_steps_of_a_plain_loop(keywords, prox, h):
    fun, seen = Watched(Q.both), []
    result = solved(Fista, fun, callback=seen.append, **keywords)
    expected = list(itertools.islice(fista_by_hand(Q.g, Q.x0, L, prox), result.nit))
    np.testing.assert_allclose(seen, expected, atol=1e-13)
    sizes = [abs(x - prox(x - Q.g(x), 1)).max() for x in expected]
    assert result.success and sizes[-1] <= 1e-6 < min(sizes[:-1])
    np.testing.assert_allclose(result.gradient_norms[1:], sizes, atol=1e-12)
    np.testing.assert_allclose(result.function_values[1:], [Q.f(x) + h(x) for x in expected])
    assert fun.never_repeats() and result.nfev == len(fun.points)


def test_a_start_outside_a_terms_set_is_projected_and_the_solution_is_right():
    ball = pyproximal.EuclideanBall(np.ones(8), 1.0)
    result = solved(Fista, term=ball, gtol=1e-9)
    inside = {"type": "ineq", "fun": lambda x: 1 - ((x - 1) ** 2).sum()}
    expected = scipy.optimize.minimize(Q.both, np.ones(8), jac=True, constraints=inside, tol=1e-12)
    assert result.success and np.isfinite(result.function_values).all()
    np.testing.assert_allclose(result.x, expected.x, atol=1e-5)


@pytest.mark.parametrize("together", [True, False])
def test_arrays_may_be_overwritten_and_reused_on_both_sides(together):
    shared = np.empty(8)

    def jac(x):
        shared[:], x[:] = Q.g(x), np.nan
        return shared

    def fun(x):
        f, g = Q.f(x), jac(x)
        return (f, g) if together else f

    def in_place(oracle, x):
        while True:
            g, before = oracle.gradient(x), x.copy()
            g /= oracle.L
            x -= g
            yield x
            assert oracle.gradient(before).tolist() == Q.g(before).tolist()

    watched = Watched(fun)
    result = solved(written(in_place), watched, jac=together or jac, maxiter=50)
    expected = solved(written(descent), maxiter=50)
    assert result.x.tolist() == expected.x.tolist() and watched.never_repeats()
    assert result.nfev == result.njev == 51 and set(expected.stepsizes) == {1 / L}


def test_an_outside_solver_takes_the_steps_that_it_takes_alone():
    class BFGS(qterm.Method):
        def run(self, oracle, x, report):
            scipy.optimize.minimize(oracle.value_and_gradient, x, jac=True, tol=0, callback=report)

    alone = scipy.optimize.minimize(rosen, X0, jac=rosen_der, tol=1e-6)
    ours = scipy.optimize.minimize(rosen, X0, jac=rosen_der, method=qterm.scipy_method(BFGS))
    assert (ours.x.tolist(), ours.nit, ours.nfev) == (alone.x.tolist(), alone.nit, alone.nfev)


@pytest.mark.parametrize("hessp", [Q.hessp, None])
def test_the_hessians_product(hessp):
    def exact(oracle, x):
        while True:
            g = oracle.gradient(x)
            step = g @ g / (g @ oracle.hessp(x, g))
            x = x - step * g
            yield x, step

    expected = qterm.solve(Q.A, Q.b, method="sd", maxiter=9, compiled=False).stepsizes
    result = solved(written(exact), hessp=hessp, maxiter=9)
    np.testing.assert_allclose(result.stepsizes, expected, rtol=1e-5)
    assert (result.nfev, result.nhev) == ((10, 9) if hessp else (19, 0))


def after_three(then):
    def iterates(oracle, x):
        for x, _ in itertools.islice(descent(oracle, x), 3):  # noqa: B020
            yield x
        yield from then(oracle, x)

    return written(iterates, proximal=True)


@pytest.mark.parametrize(
    ("then", "keywords", "reason", "words"),
    [
        (lambda oracle, x: [], {}, "stagnated", "returned after 3"),
        (lambda oracle, x: [x * np.nan], {}, "non_finite", "diverged"),
        (lambda oracle, x: (x * 9.0**k for k in range(999)), {}, "non_finite", "diverged"),
        (lambda oracle, x: [x + 2], {"bounds": [(-1, 1)] * 8}, "failed", "left the bounds"),
        (lambda oracle, x: [x + 2], {"term": pyproximal.Box(-1, 1)}, "failed", "left the term"),
        (lambda oracle, x: [x[:, None]], {}, "failed", "shape (8, 1)"),
        (lambda oracle, x: [None], {}, "failed", "gave None"),
        (lambda oracle, x: [(x, x)], {}, "failed", "a vector and a number"),
        (lambda oracle, x: [oracle.gradient(x[1:])], {}, "failed", "test_methods.py, line"),
        (lambda oracle, x: [{}["key"]], {}, "failed", '[{}["key"]]'),
        (lambda oracle, x: [x * (1 / 0)], {}, "non_finite", "ZeroDivisionError"),
    ],
)
def test_a_method_that_goes_wrong_is_named_and_its_best_point_kept(then, keywords, reason, words):
    result = solved(after_three(then), **keywords)
    assert result.reason == reason and "mine" in result.message and words in result.message
    assert result.fun == Q.f(result.x) == result.function_values.min() < 0


@pytest.mark.parametrize(
    ("method", "keywords", "words"),
    [
        (written(descent), {"bounds": [(0, 1)] * 8}, "mine takes no bounds"),
        (written(descent), {"line_search": "gll"}, "takes no line_search"),
        (written(descent), {"first_step": 1}, "first_step is for rules"),
        (written(descent), {"L": None}, "mine needs L"),
        (written(descent), {"L": -1}, "L must be"),
        (after_three(lambda oracle, x: [x * oracle.mu]), {}, "mine needs mu"),
        (written(lambda oracle, x: x), {}, "must yield"),
        (qterm.Method, {}, "needs a method iterates"),
        ("lbfgsb", {"term": qterm.L1()}, "lbfgsb takes no term"),
        ("lbfgs", {"mask": False}, "mask is for rules"),
    ],
)
def test_what_does_not_suit_is_refused(method, keywords, words):
    with pytest.raises(qterm.InputError, match=words):
        solved(method, **keywords)


def test_solve_points_a_method_elsewhere():
    for method in ("spg", Fista):
        with pytest.raises(qterm.InputError, match=r"qterm\.minimize"):
            qterm.solve(Q.A, Q.b, method=method)


@pytest.mark.parametrize("method", [Fista, "lbfgsb", "lbfgs"])
def test_the_promises_of_minimize_hold(method):
    fun = Watched(Q.both)
    assert (solved(method, fun, maxfev=7).reason, len(fun.points)) == ("max_fev", 7)
    assert solved(method, callback=lambda x: True).reason == "stopped"
    rounded = solved(method, gtol=1e-30)
    assert rounded.reason == "stagnated" and "Rounding" in rounded.message
    assert solved(method, Q.f, jac=lambda x: Q.g(x) + 0.1).reason == "bad_gradient"
    differences = solved(method, Q.f, jac=None)
    assert differences.success and abs(Q.g(differences.x)).max() <= 1e-6
    assert not solved(method, lambda x: Q.f(x) + 1e13, jac=None).success
    cliff = np.errstate(all="ignore")(lambda x: (-np.exp(x).sum(), -np.exp(x)))
    assert solved(method, cliff).reason == "unbounded"


@pytest.mark.parametrize("error", [KeyError, StopIteration, ZeroDivisionError])
@pytest.mark.parametrize("method", [Fista, "lbfgsb", "lbfgs"])
def test_an_exception_in_the_function_is_not_the_methods(error, method):
    for fails_at in range(1, 6):
        calls = itertools.count(1)

        def fun(x, calls=calls, fails_at=fails_at):
            if next(calls) == fails_at:
                raise error("theirs")
            return Q.both(x)

        with pytest.raises(error, match="theirs"):
            solved(method, fun)


def test_a_method_may_stay_above_its_start_for_long():
    def detour(oracle, x):
        for k in range(5500):
            yield x + 3 + math.cos(k)
        yield np.linalg.solve(Q.A, Q.b)

    assert solved(written(detour)).success


def test_histories_keep_to_the_size_limit(monkeypatch):
    monkeypatch.setenv("QTERM_MAX_GB", "1e-4")
    for method in (Fista, "sd"):
        result = solved(method, gtol=0, maxiter=10**12)
        assert (result.reason, result.nit) == ("max_memory", 100)
        assert "QTERM_MAX_GB" in result.message
