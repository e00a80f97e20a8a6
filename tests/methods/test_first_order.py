"""The adaptive, accelerated and proximal methods, against their authors' code and other sources."""

import json
import math
import os
from pathlib import Path

import numpy as np
import pytest
from scipy.optimize import rosen, rosen_der
from smooth.functions import descend

import qterm
from qterm import L1, Status
from qterm.methods import (
    ALL,
    FISTA,
    GD,
    Adam,
    AdaPGM,
    AdGD,
    AdProxGD,
    Armijo,
    Polyak,
    Silver,
    SpaRSA,
)
from qterm.problems import LeastSquares, Logistic
from qterm.smooth.stopping import Stopping

AUTHORS = json.loads(Path(__file__).with_name("authors.json").read_text("utf-8"))
LOSS_L = 2.586214233904432  # of the logistic loss on mushrooms, without l2
PROXIMAL = ["gd", "armijo", "fista", "adproxgd", "adapgm", "sparsa"]
NAMES = [*PROXIMAL, "silver", "polyak", "heavy_ball", "adam", "adgd"]

RNG = np.random.default_rng(0)
A, B = RNG.normal(size=(30, 12)) * np.geomspace(1, 0.2, 12), RNG.normal(size=30)
MU, L = np.linalg.eigvalsh(A.T @ A)[[0, -1]]
X0, BEST = np.zeros(12), np.linalg.lstsq(A, B)[0]


def squares(x):
    r = A @ x - B
    return r @ r / 2, A.T @ r


def valley(x):
    return rosen(x), rosen_der(x)


def soft(v, by):
    return np.sign(v) * np.maximum(abs(v) - by, 0)


def run(method, steps, fun=squares, x0=X0, **keys):
    return qterm.minimize(fun, x0, jac=True, method=method, gtol=0, maxiter=steps, **keys)


def budget(method, problem, **limits):
    """As the lab runs it, so that the counts are the method's own."""
    stopping = Stopping(atol=0, has_tolerance=False, **{"maxiter": math.inf, **limits})
    return descend(problem, stopping, method, charged=True)


def known(**keys):
    return qterm.Smooth(squares, X0, L=L, mu=MU, **keys)


def drawn(kind, **keys):
    if keys.get("path") and not os.environ.get("QTERM_DATA_DIR"):
        pytest.skip("QTERM_DATA_DIR is not set, so the real data is missing")
    return kind(**keys).draw(np.random.default_rng(0))


def assert_as_authors(key, method, problem, upto, rel=1e-8):
    wanted = {int(k): f for k, f in AUTHORS[key].items() if int(k) <= upto}
    values = budget(method, problem, maxiter=upto).function_values
    assert {k: values[k] for k in wanted} == pytest.approx(wanted, rel=rel, abs=0)


@pytest.mark.parametrize(
    ("key", "method", "upto"),
    [  # Later, AdGD and Polyak's step have magnified the rounding errors.
        ("adgd_first_0.1", AdGD(first_step=0.1), 100),
        ("gd", GD(step=1 / LOSS_L), 200),
        ("nesterov", FISTA(step=1 / LOSS_L, extrapolated=True), 200),
        ("polyak", Polyak(), 20),
    ],
)
def test_mushrooms_as_malitsky_and_mishchenko(key, method, upto):
    problem = drawn(Logistic, path="mushrooms", l2=LOSS_L / 81240)
    assert_as_authors(f"mushrooms/{key}", method, problem, upto)


def test_rosenbrock_as_malitsky_and_mishchenko():
    problem = qterm.Smooth(valley, np.array([-1.2, 1]))
    assert_as_authors("rosenbrock2/adgd_first_1e-4", AdGD(1e-4), problem, 50, rel=1e-6)


def test_nesterovs_worst_quadratic_as_latafat_and_others():
    matrix = 25 * (2 * np.eye(100) - np.eye(100, k=1) - np.eye(100, k=-1))
    problem = qterm.Quadratic(matrix, 25 * np.eye(100)[0], np.zeros(100)).within()
    assert_as_authors("adapgm_worst", AdaPGM(first_step=0.01), problem, 100)


def test_sparse_mushrooms_as_latafat_and_others():
    problem = drawn(Logistic, path="mushrooms", l2=0, l1=0.01, intercept=True)
    assert_as_authors("adapgm_l1", AdaPGM(first_step=0.1), problem, 50)


@pytest.mark.slow
@pytest.mark.filterwarnings(
    "ignore:minimize_proximal_gradient did not", "ignore::DeprecationWarning"
)
@pytest.mark.parametrize("accelerated", [False, True])
def test_gd_and_fista_equal_pyproximals_and_copts(accelerated):
    copt, pyproximal = pytest.importorskip("copt"), pytest.importorskip("pyproximal")
    from pylops import MatrixMult

    ours = run((FISTA if accelerated else GD)(step=1 / 64), 25, term=L1(0.5)).x
    theirs = pyproximal.optimization.primal.ProximalGradient(
        pyproximal.L2(MatrixMult(A), B),
        pyproximal.L1(0.5),
        X0,
        tau=1 / 64,  # which it rounds to single precision
        niter=25,
        acceleration="fista" if accelerated else None,
    )
    assert ours == pytest.approx(theirs, abs=1e-13)
    keys = {"jac": True, "step": lambda _: 1 / 64, "tol": 0, "accelerated": accelerated}
    theirs = copt.minimize_proximal_gradient(
        squares, X0, lambda v, step: soft(v, step / 2), max_iter=24, **keys
    )
    assert ours == pytest.approx(theirs.x, abs=1e-13)


def backtracked(x, step, shrink=0.5):
    f, g = squares(x)
    while True:
        d = soft(x - step * g, step / 2) - x
        if squares(x + d)[0] <= f + g @ d + d @ d / step / 2:
            return x + d, step
        step *= shrink


def test_armijo_equals_a_transcription():
    x, step = X0, 3 / 1.5
    for _ in range(20):
        x, step = backtracked(x, 1.5 * step, 0.7)
    assert run(Armijo(3, 1.5, 0.7), 20, term=L1(0.5)).x == pytest.approx(x, abs=1e-12)


@pytest.mark.parametrize("restart", [False, True])
def test_fista_backtracks_without_l_or_when_asked(restart):
    x, y, t, step, restarts = X0, X0, 1, 1, 0
    for _ in range(40):
        new, step = backtracked(y, step)
        if restart and (y - new) @ (new - x) > 0:
            t, restarts = 1, restarts + 1
        t, old = 0.5 + (0.25 + t * t) ** 0.5, t
        x, y = new, new + (old - 1) / t * (new - x)
    assert bool(restarts) == restart
    for method, constant in (FISTA(restart=restart), None), (FISTA(None, 1, restart), L):
        problem = qterm.Smooth(squares, X0, term=L1(0.5), L=constant)
        assert budget(method, problem, maxiter=40).x == pytest.approx(x, abs=1e-12)


def test_adproxgd_equals_a_transcription():
    steps, points = [3e-3, 1e-3], [X0, soft(-1e-3 * squares(X0)[1], 5e-4)]
    for _ in range(24):
        (a0, a1), (x0, x1) = steps[-2:], points[-2:]
        local = np.linalg.norm(squares(x1)[1] - squares(x0)[1]) / np.linalg.norm(x1 - x0)
        a = min(a1 * (2 / 3 + a1 / a0) ** 0.5, a1 / max(2 * (a1 * local) ** 2 - 1, 1e-99) ** 0.5)
        steps.append(a)
        points.append(soft(x1 - a * squares(x1)[1], a / 2))
    assert run(AdProxGD(), 25, term=L1(0.5)).stepsizes == pytest.approx(steps[1:], rel=1e-9)


@pytest.mark.parametrize("growth", [None, 10])
def test_sparsa_equals_a_transcription_where_f_is_not_convex(growth):
    def total(x):
        return rosen(x) + abs(x).sum() / 10

    x, alpha, concave = np.array([-1.2, 1]), 1, 0  # the paper's α is one over the step
    values = [total(x)]
    for _ in range(30):
        while True:
            s = soft(x - rosen_der(x) / alpha, 0.1 / alpha) - x
            if total(x + s) <= max(values[-6:]) - 0.005 * alpha * (s @ s):
                break
            alpha *= 2
        curvature = s @ (rosen_der(x + s) - rosen_der(x)) / (s @ s)
        alpha = curvature if curvature > 0 else alpha / growth if growth else 1e-30
        x, concave = x + s, concave + (curvature <= 0)
        values.append(total(x))
    ours = run(SpaRSA(growth=growth), 30, valley, [-1.2, 1], term=L1(0.1))
    assert concave and ours.function_values == pytest.approx(values, rel=1e-6)


def test_adam_equals_scikit_learns():
    from sklearn.neural_network._stochastic_optimizers import AdamOptimizer

    x = X0.copy()
    theirs = AdamOptimizer([x], 0.05, 0.8, 0.99, epsilon=1e-14)  # whose ε is not corrected
    for _ in range(30):
        theirs.update_params([x], [squares(x)[1]])
    assert budget(Adam(0.05, 0.8, 0.99, 1e-14), known(), maxiter=30).x == pytest.approx(
        x, abs=1e-10
    )
    assert run(Adam(1, epsilon=6), 1, lambda x: (x @ x, 2 * x), [3.0]).x == pytest.approx([2.5])


def test_the_heavy_ball_has_polyaks_rate():
    # At each end of the spectrum, the recurrence has the double root ±q.
    q, k, ends = 9 / 11, 30, np.array([1.0, 100])
    problem = qterm.Smooth(lambda x: (ends @ x**2 / 2, ends * x), np.ones(2), L=100, mu=1)
    expected = [(1 + k * (1 - q)) * q**k, (1 + k * (1 + q)) * (-q) ** k]
    assert budget("heavy_ball", problem, maxiter=k).x == pytest.approx(expected, rel=1e-9)


@pytest.mark.parametrize("k", [1, 3, 6])
def test_the_silver_schedule_attains_its_worst_case(k):
    # Huber's function is the worst: f − f* = L·‖x0 − x*‖²/(4ρ^k − 2) after 2^k − 1 steps.
    rho = 1 + math.sqrt(2)
    edge = 1 / (2 * rho**k - 1)

    def huber(x):
        slope = x.clip(-edge, edge)
        return 3 * slope @ (x - slope / 2), 3 * slope

    ours = run(Silver(), 2**k - 1, huber, [1.0], L=3)
    assert ours.fun == pytest.approx(3 / (4 * rho**k - 2), rel=1e-12)
    assert 3 * ours.stepsizes[:4] == pytest.approx([2**0.5, 2, 2**0.5, 1 + rho][: 2**k - 1])


@pytest.mark.parametrize("name", PROXIMAL)
def test_the_lasso_equals_scikit_learns(name):
    from sklearn import datasets, linear_model

    problem = drawn(LeastSquares, name="diabetes", l1=0.1)
    lasso = linear_model.Lasso(0.1, fit_intercept=False, tol=1e-14, max_iter=10**5)
    theirs = lasso.fit(*datasets.load_diabetes(return_X_y=True)).coef_
    keys = {"term": problem.term, "L": problem.L, "gtol": 1e-7 if name == "armijo" else 1e-11}
    ours = qterm.minimize(problem.fun, problem.x0, jac=True, method=name, **keys)
    assert ours.success and ours.x == pytest.approx(theirs, abs=1e4 * keys["gtol"])
    assert ((ours.x == 0) == (theirs == 0)).all() and (theirs == 0).any()


@pytest.mark.parametrize("name", PROXIMAL)
def test_bounds_give_scipys_solution(name):
    from scipy.optimize import lsq_linear

    theirs = lsq_linear(A, B, (0, 0.3), method="bvls").x
    ours = qterm.minimize(squares, X0, jac=True, method=name, bounds=[(0, 0.3)] * 12, L=L)
    assert ours.success and ours.x == pytest.approx(theirs, abs=1e-5)


def factorisation(seed):
    rng = np.random.default_rng(seed)
    matrix = rng.normal(size=(30, 3)) @ rng.normal(size=(3, 20))

    def fun(x):
        U, V = x[:90].reshape(30, 3), x[90:].reshape(20, 3)
        R = U @ V.T - matrix
        return (R * R).sum() / 2, np.vstack([R @ V, R.T @ U]).ravel()

    return fun, rng.normal(size=150)


@pytest.mark.parametrize("seed", range(5))
def test_adgd_factorises_a_matrix(seed):
    ours = qterm.minimize(*factorisation(seed), jac=True, method="adgd")
    assert ours.success and ours.nit < 100 and ours.fun < 1e-12


@pytest.mark.parametrize("name", NAMES)
def test_a_method_pays_for_its_papers_calls_alone(name):
    problem = known(minimum=squares(BEST)[0])
    problem.fun, problem.jac = lambda x: squares(x)[0], lambda x: squares(x)[1]
    ours = budget(name, problem, maxiter=15)
    # A search needs f at x0, and at each trial: one more for each halving.
    starts = {"armijo": [1, *2 * ours.stepsizes[:-1]]}.get(name, ours.stepsizes)
    halvings = round(np.log2(starts / ours.stepsizes).sum())
    assert ours.njev == 15
    if name == "sparsa":
        assert 16 <= ours.nfev < 30
    else:
        assert ours.nfev == {"armijo": 16 + halvings, "polyak": 15}.get(name, 0)


@pytest.mark.parametrize("limit", ["maxiter", "maxfev"])
@pytest.mark.parametrize(
    ("method", "term"),
    [(name, None) for name in NAMES if name != "adam"]
    + [(name, L1(0.5)) for name in PROXIMAL]
    + [(FISTA(first_step=1), L1(0.5))],
)
def test_a_budget_may_run_to_rounding_level(method, term, limit):
    def fun(x):
        return 7 + 3 * np.cosh(x - [0.3, -0.7]).sum(), 3 * np.sinh(x - [0.3, -0.7])

    best = np.array([0.3, -0.7]) - (np.arcsinh(1 / 6) * np.array([1, -1]) if term else 0)
    least = fun(best)[0] + (term(best) if term else 0)
    problem = qterm.Smooth(fun, np.zeros(2), minimum=least, term=term, L=5, mu=3)
    ours = budget(method, problem, **{limit: 600})
    assert ours.reason in (Status.BUDGET_USED, Status.CONVERGED), ours.message
    assert ours.f == pytest.approx(least, rel=1e-13)


@pytest.mark.parametrize("method", [AdGD, AdProxGD, AdaPGM])
def test_steps_grow_while_they_change_neither_x_nor_the_gradient(method):
    def huber(x):
        slope = (x - 1e3).clip(-1, 1)
        return slope @ (x - 1e3 - slope / 2), slope

    ours = qterm.minimize(huber, [900.0], jac=True, method=method(first_step=1e-20))
    assert ours.success and ours.x == pytest.approx([1e3])


@pytest.mark.parametrize("beyond", [math.nan, math.inf])
@pytest.mark.parametrize("method", [Armijo, FISTA, SpaRSA])
def test_a_search_comes_back_from_where_f_is_not_finite(method, beyond):
    def fun(x):
        return (x[0] - math.log(x[0]), 1 - 1 / x) if x[0] > 0 else (beyond, x * math.nan)

    ours = qterm.minimize(fun, [2.0], jac=True, method=method(first_step=100))
    assert ours.success and ours.x == pytest.approx([1], abs=1e-5)
    wall = run(method, 1000, lambda x: (x[0] if x[0] >= 1 else beyond, np.ones(1)), [2.0])
    assert wall.x == [1] and "not finite" in wall.message


@pytest.mark.parametrize(
    ("method", "keys", "reason"),
    [
        ("gd", {}, "gd needs L"),
        ("silver", {}, "silver needs L"),
        ("polyak", {}, "polyak needs minimum"),
        ("heavy_ball", {"L": L}, "heavy_ball needs mu"),
        ("heavy_ball", {"L": L, "mu": 0}, "mu is 0. Give it a step and a momentum"),
        (FISTA(extrapolated=True), {"bounds": [(0, 0.3)] * 12}, "leave the bounds"),
        *((name, {"term": L1(1)}, "takes no term") for name in NAMES if name not in PROXIMAL),
    ],
)
def test_what_a_method_lacks_is_named(method, keys, reason):
    with pytest.raises(qterm.InputError, match=reason):
        run(method, 50, **keys)


@pytest.mark.parametrize("name", NAMES)
def test_no_parameter_may_be_negative(name):
    for key, default in ALL[name].defaults().items():
        if not isinstance(default, bool):
            with pytest.raises(qterm.InputError, match=f"{name}: {key} must be"):
                ALL[name](**{key: -1})
