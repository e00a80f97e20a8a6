"""What the lab charges and measures on a function, against plain loops."""

import numpy as np
import pytest
from lab.solvers.test_smooth import HIGH, Q, solve, solver
from scipy.optimize import rosen, rosen_der
from smooth.functions import Fista

import qterm

COUNTS = ("evaluations", "f_calls", "gradient_calls", "prox_calls", "hessp_calls")
each_coding = pytest.mark.parametrize("together", [True, False])


def bowl(together=True, **keys):
    keys = {"L": HIGH} | keys
    if together:
        return qterm.Smooth(Q.both, Q.x0, **keys)
    return qterm.Smooth(Q.f, Q.x0, jac=Q.g, **keys)


def counts(found):
    return [found.outcome.values[key] for key in COUNTS]


class MonotoneFista(qterm.Method):
    proximal = True

    def iterates(self, oracle, x):
        y, t, f = x, 1.0, oracle.value(x) + oracle.term(x)
        while True:
            z = oracle.prox(y - oracle.gradient(y) / oracle.L, 1 / oracle.L)
            fz, s = oracle.value(z) + oracle.term(z), (1 + (1 + 4 * t * t) ** 0.5) / 2
            new, f = (z, fz) if fz <= f else (x, f)
            y, x, t = new + t / s * (z - new) + (t - 1) / s * (new - x), new, s
            yield x


@each_coding
def test_counts_do_not_depend_on_whether_f_and_g_come_together(together):
    found = solve(MonotoneFista, bowl(together, term=qterm.L1(0.1)), tol=0, max_iter=20)
    # The first two points y are the start and the first z. After that a step has two new points.
    assert counts(found) == [39, 21, 20, 20, 0]
    assert found.curve.evaluations.tolist() == [0, 2, *range(3, 40, 2)]
    assert found.curve.counts["f_calls"].tolist() == [0, *range(2, 22)]
    assert found.curve.counts["prox_calls"].tolist() == [*range(21)]
    assert "hessp_calls" not in found.curve.counts


class Halving(qterm.Method):
    """BB1 under Armijo's search, with f(x) in the loop's test as textbooks have it."""

    searches: bool = True

    def iterates(self, oracle, x):
        g, alpha = oracle.gradient(x), 1e-3
        while True:
            t = alpha
            while self.searches and oracle.value(x - t * g) > oracle.value(x) - 1e-4 * t * (g @ g):
                t /= 2
            s, x = -t * g, x - t * g
            yield x
            y, g = oracle.gradient(x) - g, oracle.gradient(x)
            alpha = s @ s / (s @ y)


@each_coding
@pytest.mark.parametrize("searches", [True, False])
def test_the_same_steps_cost_the_same_as_a_rule_a_method_and_a_plain_loop(searches, together):
    x, g, f, alpha, trials = Q.x0, Q.g(Q.x0), Q.f(Q.x0), 1e-3, 0
    for _ in range(15):
        t, trials = alpha, trials + 1
        while searches and Q.f(x - t * g) > f - 1e-4 * t * (g @ g):
            t, trials = t / 2, trials + 1
        x, alpha = x - t * g, g @ g / (g @ Q.A @ g)
        f, g = Q.f(x), Q.g(x)
    expected = [1 + trials, 1 + trials, 15, 0, 0] if searches else [15, 0, 15, 0, 0]
    assert trials > 15 or not searches

    armijo = {"line_search_memory": 1, "line_search_shrink": 0.5}
    keys = {"first_step": 1e-3} | (armijo if searches else {"line_search": "none"})
    for method, parameters in (("bb1", keys), (Halving, {"searches": searches})):
        found = solve(method, bowl(together), parameters, tol=0, max_iter=15)
        assert counts(found) == expected and found.x == pytest.approx(x)
        found = solve(method, bowl(together), parameters, tol=0, max_evaluations=expected[0])
        assert found.outcome.values["iterations"] == 15


@each_coding
def test_a_product_costs_the_same_in_a_rule_and_in_a_method(together):
    class Exact(qterm.Method):
        def iterates(self, oracle, x):
            x = x - 1e-3 * oracle.gradient(x)
            while True:
                yield x
                g = oracle.gradient(x)
                x = x - g @ g / (g @ oracle.hessp(x, g)) * g

    for method, keys in (("sd", {"first_step": 1e-3, "line_search": "none"}), (Exact, {})):
        assert counts(solve(method, bowl(together), keys, tol=0, max_iter=6)) == [11, 0, 6, 0, 5]


@pytest.mark.parametrize(
    ("method", "keys"), [("gd", {"step": 0.002}), ("sd", {"line_search": "none"})]
)
def test_no_diagnosis_ends_a_run_under_a_budget(method, keys):
    rng = np.random.default_rng(0)
    noisy = qterm.Smooth(Q.f, Q.x0, jac=lambda x: Q.g(x) + 0.1 * rng.normal(size=len(x)))
    outcome = solve(method, noisy, keys, tol=0, max_evaluations=900).outcome
    assert (outcome.status, outcome.values["evaluations"]) == ("budget_used", 900)


def test_a_method_that_searches_in_vain_uses_up_its_budget():
    class Searches(qterm.Method):
        def iterates(self, oracle, x):
            while True:
                oracle.value(oracle.rng.normal(size=len(x)))
                yield x

    assert counts(solve(Searches, bowl(), tol=0, max_evaluations=900))[0] == 900


def test_a_budget_says_when_f_reached_its_last_value():
    class Arrives(qterm.Method):
        def iterates(self, oracle, x):
            for k in range(99):
                oracle.value(x + k)
                yield np.linalg.solve(Q.A, Q.b) * min(k / 6, 1 + 1e-12 * k)

    assert solve(Arrives, bowl(), tol=0, max_iter=30).outcome.values["reached_after"] == 7
    assert "reached_after" not in solve(Fista, bowl()).outcome.values


def test_a_replaced_step_is_no_restart():
    class Breaks(qterm.Rule):
        def stepsize(self, now, past):
            return np.nan if now.k else now.sd

    values = solve(Breaks, bowl(), tol=0, max_iter=12).outcome.values
    assert (values["fallbacks"], values["restarts"]) == (11, 0)


@pytest.mark.parametrize("method", ["bb1", "lbfgs", Fista])
def test_a_problems_measures_are_free_and_can_stop_a_run(method):
    seen = []

    def gap(x):
        seen.append(x.copy())
        x[:] = np.nan
        return np.abs(Q.g(seen[-1])).sum()

    problem = bowl(measures={"gap": gap, "first": lambda x: x[0]})
    found = solve(method, problem, stop="gap", tol=1e-3, curves=("gap",))
    curve, values = found.curve.measures["gap"], found.outcome.values
    assert found.outcome.converged and curve[-1] <= 1e-3 * curve[0] < curve[:-1].min()
    assert (values["gap"], values["first"]) == (np.abs(Q.g(found.x)).sum(), found.x[0])
    assert [*found.curve.measures] == ["gap"] and len(curve) == values["iterations"] + 1

    seen.clear()
    unwatched = solve(method, problem, tol=0, max_iter=values["iterations"])
    assert counts(unwatched) == counts(found) and len(seen) == 1
    assert "no measure" in solver(method, problem, stop="gpa")[0].unsuited(problem)


class Records(qterm.Method):
    key: str = "beta"

    def iterates(self, oracle, x):
        for k in range(99):
            if k in (1, 3, 4):
                oracle.record(**{self.key: k})
            yield (x := x - oracle.gradient(x) / oracle.L)


def test_a_recorded_value_belongs_to_the_next_iterate():
    found = solve(Records, bowl(), tol=0, max_evaluations=4, curves=("beta", "other"))
    np.testing.assert_equal(dict(found.curve.measures), {"beta": [np.nan, np.nan, 1, 1, 3]})
    assert found.outcome.values["beta"] == 3
    assert qterm.minimize(Q.both, Q.x0, jac=True, method=Records, L=HIGH, maxiter=5).nit == 5


@pytest.mark.parametrize("key", ["iterations", "gap"])
def test_a_name_that_is_taken_is_refused(key):
    with pytest.raises(qterm.InputError, match=key):
        solve(Records, bowl(measures={"gap": np.sum}), {"key": key}, tol=0, max_iter=3)


def test_a_rules_recorded_state_counts_across_restarts():
    class Counts(qterm.Rule):
        calls: int = qterm.state(0, record=True)

        def stepsize(self, now, past):
            self.calls += 1
            return now.bb1 if now.k else now.sd

    problem = qterm.Smooth(rosen, [-1.2, 1], jac=rosen_der)
    found = solve(Counts, problem, tol=0, max_iter=40, curves=("calls",))
    np.testing.assert_equal(found.curve.measures["calls"], [np.nan, *range(1, 41)])
    assert found.outcome.values["calls"] == 40 and found.outcome.values["restarts"] > 0


@pytest.mark.parametrize(("method", "key"), [("gd", "step"), ("bb1", "first_step")])
def test_a_step_in_units_of_one_over_l_is_worked_out_for_each_instance(method, key):
    chosen, config = solver(method, bowl(), {key: "0.5/L"}, tol=0, max_iter=1)
    solves = chosen.run([bowl(L=200), bowl(L=400)], config)
    assert [found.curve.stepsizes[0] for found in solves] == [0.5 / 200, 0.5 / 400]
    assert chosen.parameters[key] == "0.5/L"
    assert f"{key}=0.5/L needs L" in chosen.unsuited(bowl(L=None))
    with pytest.raises(qterm.InputError, match=f"{key} must be"):
        solve(method, bowl(), {key: "-1/L"})
