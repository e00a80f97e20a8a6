"""One contract for every solver that minimises a function, checked by the function itself."""

import itertools

import numpy as np
import pytest
import scipy.optimize
from scipy.optimize import rosen, rosen_der
from smooth.functions import Fista, Quadratic, Watched, fista_by_hand

import qterm
from qterm import Status
from qterm.lab.model.config import JobConfig, MethodConfig, ProblemConfig
from qterm.lab.solvers import solver_for
from qterm.problems import Function, Spectrum

METHODS = ["alg1", "spg", "lbfgsb", "scipy_cg"]
X0 = np.array([-1.2, 1, -1.2, 1])
MAX_NORM = {"stop": "gradient_max", "tol": 0, "atol": 1e-6}


def solver(method, instance, parameters=None, search=None, **keys):
    name, users = (method, None) if isinstance(method, str) else (method.name, method)
    config = JobConfig(
        method=MethodConfig(name, parameters or {}), problem=ProblemConfig("", "", {}), **keys
    )
    return solver_for(config, users, isinstance(instance, qterm.Smooth), search), config


def solve(method, instance, parameters=None, **keys):
    chosen, config = solver(method, instance, parameters, **keys)
    assert chosen.unsuited(instance) is None
    return chosen.run([instance], config)[0]


def rosenbrock(x):
    return rosen(x), rosen_der(x)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("stop", ["gradient", "gradient_max", "f", "error"])
def test_a_solve_ends_at_the_tolerance_and_every_call_is_counted(method, stop):
    calls, buffer = [], np.empty(4)

    def untidy(x):  # it overwrites its argument, and returns one array every time
        calls.append(x.copy())
        f, buffer[:] = rosenbrock(x)
        x[:] = np.nan
        return f, buffer

    remaining = {
        "gradient": lambda x: np.linalg.norm(rosen_der(x)),
        "gradient_max": lambda x: np.abs(rosen_der(x)).max(),
        "f": rosen,
        "error": lambda x: np.linalg.norm(x - 1),
    }[stop]
    x0 = np.array([0.5, 0.2, 0.0, 0.3])
    problem = qterm.Smooth(untidy, x0, minimum=0, solution=np.ones(4))
    found = solve(method, problem, stop=stop, tol=1e-5, curves=("f", "error"))
    values, curve = found.outcome.values, found.curve
    assert found.outcome.converged
    assert remaining(found.x) <= 1e-5 * remaining(x0)
    # One check beforehand and the two ends. A method's start is also tested apart from it.
    uncounted = 3 if method in ("alg1", "spg") else 4
    assert values["evaluations"] == len(calls) - uncounted
    assert (values["f"], values["f0"]) == (rosen(found.x), rosen(x0))
    assert values["residual"] == pytest.approx(
        np.linalg.norm(rosen_der(found.x)) / np.linalg.norm(rosen_der(x0))
    )
    assert len(curve.gradient_norms) == len(curve.seconds) == values["iterations"] + 1
    assert (curve.evaluations[0], curve.evaluations[-1]) == (4 - uncounted, values["evaluations"])
    assert curve.gradient_norms[-1] == pytest.approx(np.linalg.norm(rosen_der(found.x)))
    assert curve.f[-1] == rosen(found.x)
    assert curve.error[-1] == pytest.approx(np.linalg.norm(found.x - 1))
    assert (np.diff(curve.seconds) >= 0).all()
    before = calls[uncounted - 2 + int(curve.evaluations[-2])]
    assert remaining(before) > 1e-5 * remaining(x0)


@pytest.mark.parametrize(
    ("method", "theirs", "options"), [("lbfgsb", "L-BFGS-B", {"ftol": 0}), ("scipy_cg", "CG", {})]
)
def test_scipy_takes_the_steps_that_it_takes_alone(method, theirs, options):
    bounds = [(-2, 0.8)] * 4 if method == "lbfgsb" else None
    options = {"gtol": 1e-6, **options}
    alone = scipy.optimize.minimize(
        rosenbrock, X0, jac=True, bounds=bounds, method=theirs, options=options
    )
    found = solve(method, qterm.Smooth(rosen, X0, jac=rosen_der, bounds=bounds), **MAX_NORM)
    assert found.x.tolist() == alone.x.tolist()
    assert found.outcome.values["evaluations"] == alone.nfev
    assert found.outcome.values["iterations"] == alone.nit


def test_a_success_that_scipy_claims_is_not_believed():
    def offset(x):
        return rosen(x) + 1e15, rosen_der(x)

    assert scipy.optimize.minimize(offset, X0, jac=True, method="L-BFGS-B").success
    outcome = solve("lbfgsb", qterm.Smooth(offset, X0), **MAX_NORM).outcome
    assert outcome.status is Status.STAGNATED
    assert "SciPy gave up" in outcome.message


@pytest.mark.parametrize("method", METHODS)
def test_a_gradient_that_vanishes_only_once_is_no_convergence(method):
    seen = set()

    def fickle(x):
        is_new = x.tobytes() not in seen and (x != 1).any()
        seen.add(x.tobytes())
        return x @ x, 0 * x if is_new else 2 * x + 1

    assert not solve(method, qterm.Smooth(fickle, np.ones(3))).outcome.converged


@pytest.mark.parametrize("method", METHODS)
def test_limits_and_failures_end_a_solve_with_their_reason(method):
    problem = qterm.Smooth(rosenbrock, X0)
    outcome = solve(method, problem, max_evaluations=7).outcome
    assert (outcome.status, outcome.values["evaluations"]) == (Status.MAX_FEV, 7)
    assert "max_evaluations" in outcome.message
    assert outcome.values["f"] < outcome.values["f0"]
    outcome = solve(method, problem, max_iter=3).outcome
    assert (outcome.status, outcome.values["iterations"]) == (Status.MAX_ITER, 3)
    assert solve(method, problem, max_seconds=1e-9).outcome.status is Status.MAX_TIME
    undefined = qterm.Smooth(lambda x: (np.nan, 0 * x), X0)
    assert solve(method, undefined).outcome.status is Status.NON_FINITE
    solved = solve(method, qterm.Smooth(rosenbrock, np.ones(4))).outcome
    assert solved.converged and solved.values["evaluations"] == (method in ("alg1", "spg"))


@pytest.mark.parametrize("method", METHODS)
def test_finite_differences_are_counted_and_claim_no_more_than_they_show(method):
    def bowl(x):
        return np.cosh(x - 1).sum()

    found = solve(method, qterm.Smooth(bowl, X0, jac=None), **MAX_NORM)
    assert found.outcome.converged
    assert np.abs(np.sinh(found.x - 1)).max() <= 1e-6
    assert found.outcome.values["evaluations"] > 8 * found.outcome.values["iterations"]
    lost = qterm.Smooth(lambda x: bowl(x) + 1e18, X0, jac=None)
    assert not solve(method, lost, **MAX_NORM).outcome.converged
    short = solve(method, qterm.Smooth(bowl, X0, jac=None), max_evaluations=3).outcome
    assert short.status is Status.MAX_FEV


@pytest.mark.parametrize("method", ["spg", "lbfgsb", "scipy_cg"])
def test_ax_b_is_solved_as_a_function_at_one_product_an_evaluation(method):
    system = Spectrum(name="set1", n=50, kappa=100).draw(np.random.default_rng(0))
    found = solve(method, system, tol=1e-5)
    first, last = (np.linalg.norm(system.A @ x - system.b) for x in (system.x0, found.x))
    assert found.outcome.converged
    assert last <= 1e-5 * first
    assert found.outcome.values["matvecs"] == found.outcome.values["evaluations"]


@pytest.mark.parametrize("method", ["alg1", "spg", "lbfgsb"])
def test_a_quadratic_within_bounds_has_the_solution_of_an_active_set_method(method):
    rng = np.random.default_rng(0)
    C, d = rng.normal(size=(20, 8)), rng.normal(size=20)
    found = solve(method, qterm.Quadratic(C.T @ C, C.T @ d).within(lower=0), tol=1e-7)
    assert found.x == pytest.approx(scipy.optimize.nnls(C, d)[0], abs=1e-6)
    with pytest.raises(qterm.InputError, match="symmetric"):
        qterm.Quadratic(np.triu(C.T @ C), C.T @ d).within(lower=0)


def test_the_line_searchs_keys_reach_it():
    problem = qterm.Smooth(rosenbrock, X0)
    for keys, search in [
        ({}, "auto"),
        ({"line_search_memory": 2}, qterm.smooth.GLL(2)),
        ({"line_search": "zhang_hager", "line_search_eta": 0.1}, qterm.smooth.ZhangHager(0.1)),
    ]:
        for method in ("bb1", "spg"):
            alone = qterm.minimize(
                rosenbrock, X0, jac=True, method=method, line_search=search, maxiter=200
            )
            found = solve(method, problem, keys, max_iter=200, **MAX_NORM)
            assert found.curve.stepsizes.tolist() == alone.stepsizes.tolist()


@pytest.mark.parametrize(
    ("method", "name", "keys", "reason"),
    [
        ("cg", "rosenbrock", {}, "momentum"),
        ("scipy_cg", "nonscomp", {}, "takes no bounds"),
        ("lbfgsb", "rosenbrock", {"precond": "jacobi"}, "precond"),
        ("alg1", "rosenbrock", {"lockstep": True}, "lockstep"),
        ("alg1", "engval1", {"stop": "f"}, "minimum"),
        ("spg", "raydan1", {"components": (1,)}, "components"),
        ("spg", "cosine", {"stop": "error"}, "solution"),
    ],
)
def test_an_unsuited_pair_has_a_reason(method, name, keys, reason):
    instance = Function(name=name, n=4).draw(np.random.default_rng(0))
    assert reason in solver(method, instance, **keys)[0].unsuited(instance)


Q = Quadratic(n=8)
SYSTEM = qterm.Quadratic(Q.A, Q.b)
HIGH = np.linalg.eigvalsh(Q.A)[-1]
LEAST = Q.f(np.linalg.solve(Q.A, Q.b))


@pytest.mark.parametrize(
    "problem",
    [SYSTEM, qterm.Smooth(Q.both, Q.x0, L=HIGH), qterm.Smooth(Q.f, Q.x0, jac=Q.g, L=HIGH)],
)
def test_a_method_is_charged_for_its_own_calls_alone(problem):
    found = solve(Fista, problem, **MAX_NORM)
    gradient = Watched(Q.g)
    x = next(x for x in fista_by_hand(gradient, Q.x0, HIGH) if abs(Q.g(x)).max() <= 1e-6)
    values = found.outcome.values
    assert values["evaluations"] == values["iterations"] == len(gradient.points)
    assert values.get("matvecs") == (values["evaluations"] if problem is SYSTEM else None)
    np.testing.assert_allclose(found.x, x, atol=1e-9)


def test_a_known_point_is_free_and_a_product_is_an_evaluation():
    class Asks(qterm.Method):
        def iterates(self, oracle, x):
            a, b = x + 1, x + 2
            for ask in (
                lambda: oracle.gradient(x),  # though the start was tested
                lambda: oracle.value(x),
                lambda: oracle.value(a),  # though it is the iterate
                lambda: oracle.value_and_gradient(b),
                lambda: oracle.gradient(b),  # though another point was tested since
                lambda: oracle.gradient(a),  # the iterate, which it has asked about
                lambda: oracle.hessp(a, b),
            ):
                ask()
                yield a

    assert solve(Asks, SYSTEM).curve.evaluations.tolist() == [0, 1, 1, 2, 3, 3, 3, 4]


def test_the_clock_stands_still_for_tests_and_constants(monkeypatch):
    now = [1.0]

    def taking(seconds, function):
        def timed(*arguments):
            now[0] += seconds
            return function(*arguments)

        return timed

    for clock in ("perf_counter", "process_time"):
        monkeypatch.setattr(f"time.{clock}", lambda: now[0])
    problem = qterm.Smooth(taking(1, Q.both), Q.x0, L=taking(99, lambda: HIGH))
    problem.measures = {"slow": taking(7, np.sum)}
    curve = solve(Fista, problem, max_iter=5, curves=("slow",)).curve
    assert curve.seconds == pytest.approx([0, 1, 2, 3, 4, 5])
    assert curve.counts["cpu_seconds"] == pytest.approx([0, 1, 2, 3, 4, 5])


@pytest.mark.parametrize("limit", ["max_iter", "max_evaluations"])
@pytest.mark.parametrize("minimum", [None, LEAST])
def test_a_budget_ends_at_the_last_iterate(limit, minimum):
    expected = [Q.f(x) for x in itertools.islice(fista_by_hand(Q.g, Q.x0, HIGH), 45)]
    assert expected[-1] > min(expected)
    problem = qterm.Smooth(Q.both, Q.x0, L=HIGH, minimum=minimum)
    found = solve(Fista, problem, tol=0, curves=("f",), **{limit: 45})
    outcome = found.outcome
    assert (outcome.status, outcome.message) == (Status.BUDGET_USED, "")
    assert outcome.values["f"] == pytest.approx(expected[-1], rel=1e-12)
    assert outcome.values.get("f_gap") == (minimum and outcome.values["f"] - minimum)
    np.testing.assert_allclose(found.curve.f[1:] + (minimum or 0), expected)


@pytest.mark.parametrize("method", ["bb1", "spg", "lbfgsb", Fista])
def test_one_budget_serves_every_method_on_ax_b(method):
    system = qterm.Quadratic(Q.A, Q.b, np.ones(8))
    found = solve(method, system, tol=0, max_evaluations=12, compiled=False)
    values = found.outcome.values
    assert (found.outcome.status, values["matvecs"]) == (Status.BUDGET_USED, 12)
    assert (values["f"], values["f_gap"]) == pytest.approx((Q.f(found.x), Q.f(found.x) - LEAST))


@pytest.mark.parametrize("method", ["bb1", "lbfgsb", Fista])
def test_a_budget_that_rounding_cuts_short_is_no_failure(method):
    problem = qterm.Smooth(Q.both, Q.x0, L=HIGH)
    outcome = solve(method, problem, tol=0, max_evaluations=10**9).outcome
    assert outcome.status is Status.BUDGET_USED
    assert outcome.values["f"] == pytest.approx(LEAST, rel=1e-13)


def test_a_method_that_returns_or_fails_has_not_used_its_budget():
    class Quits(qterm.Method):
        fails: bool = False

        def iterates(self, oracle, x):
            yield x - 0.001 * oracle.gradient(x)
            assert not self.fails

    assert not solve(Quits, SYSTEM, tol=0, max_iter=9).outcome.succeeded
    with pytest.raises(qterm.InputError, match=r"(?s)quits raised AssertionError.*line \d+"):
        solve(Quits, SYSTEM, {"fails": True})


def test_a_method_is_random_once_it_draws_and_each_start_has_its_own_draws():
    class Jumps(qterm.Method):
        size: float = 1.0

        def iterates(self, oracle, x):
            rng = oracle.rng
            yield x + (rng.normal(size=len(x)) if self.size else 1)

    def ends(seed, size):
        chosen, config = solver(Jumps, SYSTEM, {"size": size}, seed=seed, tol=0, max_iter=1)
        return [found.x[0] for found in chosen.run([SYSTEM] * 2, config)], chosen.is_random

    assert ends(0, 0) == ([1, 1], False)
    assert ends(0, 1) == ends(0, 1) and ends(0, 1)[1]
    assert len({*ends(0, 1)[0], *ends(1, 1)[0]}) == 4


def test_a_users_line_search_and_the_first_step_are_keys():
    class Halving(qterm.LineSearch):
        depth: int = 1

        def reference(self, values):
            return max(values[-self.depth :])

        def shorten(self, trial):
            return trial.t / 2

    problem = Function(name="raydan2", n=100).draw(np.random.default_rng(0))
    for keys, search in [
        ({"line_search": "halving.py", "line_search_depth": 10}, Halving),
        ({"line_search_memory": 10, "line_search_shrink": 0.5}, None),
    ]:
        keys["first_step"] = 1.0
        values = solve("bb1", problem, keys, search=search).outcome.values
        assert (values["iterations"], values["evaluations"], values["restarts"]) == (72, 82, 0)
        assert solver("bb1", problem, keys, search)[0].parameters.items() >= keys.items()


def two_wells(x):  # the minimum at x = 1 is only a local one
    return (x[0] ** 2 - 1) ** 2 - x[0] ** 3 / 9 + x[0] / 3, 4 * x * (x**2 - 1) - x**2 / 3 + 1 / 3


@pytest.mark.parametrize(
    ("problem", "keys", "is_far"),
    [
        (Function(name="wood", n=100), {}, True),
        (Function(name="penalty1", n=100), {}, True),  # its minimum is not known
        (Function(name="penalty1", n=100), MAX_NORM, False),
        (Function(name="engval1", n=100), {}, False),
        (Function(name="tridia", n=100), {}, False),
        (qterm.Smooth(lambda x: (1e-9 * x @ x, 2e-9 * x), X0, minimum=0), MAX_NORM, True),
        (qterm.Smooth(two_wells, [1.2], minimum=-2 / 9), {}, False),
    ],
)
def test_convergence_far_from_a_minimum_has_a_caveat(problem, keys, is_far):
    instance = problem.draw(np.random.default_rng(0)) if hasattr(problem, "draw") else problem
    outcome = solve("lbfgsb", instance, **keys).outcome
    assert outcome.converged and ("far from a minimum" in outcome.message) == is_far


@pytest.mark.parametrize("stop", ["f", "gradient"])
def test_a_value_below_the_stated_minimum_is_no_convergence(stop):
    outcome = solve("lbfgsb", qterm.Smooth(rosenbrock, 0 * X0, minimum=1), stop=stop).outcome
    assert not outcome.converged and "below the stated minimum" in outcome.message
