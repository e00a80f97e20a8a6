import math
import pickle
import types
import warnings

import numpy as np
import pytest
from core import reference
from core.matrices import mesh, rotated, vector

import qterm
from qterm.methods import Alg1

A, B = rotated(np.geomspace(1, 100, 30)), vector(30)
DAMPING = 0.9


def damped(step):
    return DAMPING * step


class Averaged(qterm.Rule):
    window = 3
    weight: float = 1.0
    calls = qterm.state(0)
    last_two = qterm.state(np.zeros(2))

    def stepsize(self, now, past):
        self.calls += 1
        self.last_two[now.k % 2] = now.mg
        if self.calls <= self.window:
            return damped(now.sd)
        return self.blend(past[-self.window :].sd.mean())

    def blend(self, long):
        return self.weight * math.sqrt(long * self.last_two.min())


def averaged_by_hand(count, window, weight, damping):
    g, sd, mg, alphas = -B, [], [], []
    for k in range(count):
        c = reference.moments(A, g)
        sd, mg = [*sd, c[0] / c[1]], [*mg, c[1] / c[2]]
        if k < window:
            alphas.append(damping * sd[k])
        else:
            alphas.append(weight * np.sqrt(np.mean(sd[k - window : k]) * min(mg[-2:])))
        g = g - alphas[-1] * (A @ g)
    return alphas


@pytest.fixture
def no_warnings():
    with warnings.catch_warnings():
        warnings.simplefilter("error", RuntimeWarning)
        yield


@pytest.mark.parametrize("compiled", [True, False])
def test_parameters_state_helpers_and_methods(compiled, no_warnings):
    rule, expected = Averaged(window=2, weight=0.8), averaged_by_hand(10, 2, 0.8, DAMPING)
    results = [
        qterm.solve(A, B, method=rule, maxiter=10, compiled=compiled),
        *qterm.solve_many(A, B, np.zeros((9, 30)), method=rule, maxiter=10, compiled=compiled),
    ]
    for result in results:
        np.testing.assert_allclose(result.stepsizes, expected, rtol=1e-9)
    assert rule.calls == 0 and not rule.last_two.any()


def test_a_rule_describes_itself():
    assert (Averaged.name, Averaged.label) == ("averaged", "Averaged")
    assert Averaged.defaults() == {"window": 3, "weight": 1.0}
    assert pickle.loads(pickle.dumps(Averaged(4))) == Averaged(window=4)


def test_an_edited_constant_or_helper_is_noticed(monkeypatch, no_warnings):
    def first_step():
        return qterm.solve(A, B, method=Averaged, maxiter=1).stepsizes[0]

    before, fingerprint = first_step(), Averaged.fingerprint()
    monkeypatch.setitem(globals(), "DAMPING", DAMPING / 2)
    assert first_step() == pytest.approx(before / 2) and Averaged.fingerprint() != fingerprint
    monkeypatch.setitem(globals(), "damped", lambda step: step * 0.09)
    assert first_step() == pytest.approx(before / 10)
    monkeypatch.undo()
    assert first_step() == before and Averaged.fingerprint() == fingerprint


def test_a_notebook_cell_run_again_with_a_helper_from_a_module(no_warnings):
    cell = "class Fixed(Rule):\n  def stepsize(self, now, past): return mine.step() * %r"
    mine = types.ModuleType("mine")
    for factor, step in [(1.0, 0.001), (2.0, 0.001), (2.0, 0.003)]:
        exec(f"def step(): return {step}", vars(mine))
        namespace = {"Rule": qterm.Rule, "mine": mine, "__name__": "__main__"}
        exec(cell % factor, namespace)
        result = qterm.solve(A, B, method=namespace["Fixed"], maxiter=2)
        assert result.stepsizes.tolist() == [factor * step] * 2


def test_the_higher_moments_of_the_last_gradient():
    seen = []

    class Watcher(qterm.Rule):
        def stepsize(self, now, past):
            if now.k:
                seen.append([past[-1][f"c{j}"] for j in range(5)])
            return now.mg

    iterates = [np.zeros(30)]
    qterm.solve(A, B, method=Watcher, maxiter=6, compiled=False, callback=iterates.append)
    expected = [reference.moments(A, A @ x - B) for x in iterates[:5]]
    np.testing.assert_allclose(seen, expected, rtol=1e-9)


class UsesFractions(qterm.Rule):
    def stepsize(self, now, past):
        step = now.sd
        return float(__import__("fractions").Fraction(step))


class Truncates(qterm.Rule):
    kept: int = qterm.state(0)

    def stepsize(self, now, past):
        step = now.sd
        self.kept = step
        return self.kept


@pytest.mark.parametrize("rule", [UsesFractions, Truncates])
def test_a_rule_that_cannot_be_compiled_runs_with_one_warning_at_its_line(rule):
    with pytest.warns(RuntimeWarning, match="runs uncompiled") as caught:
        results = [qterm.solve(A, B, method=rule) for _ in range(2)]
    line = rule.stepsize.__code__.co_firstlineno + 2
    assert [(warning.filename, warning.lineno) for warning in caught] == [(__file__, line)]
    np.testing.assert_array_equal(results[1].x, qterm.solve(A, B, method="sd").x)


class GoesWrong(qterm.Rule):
    sign: float = 1.0
    divisor: float = 1.0

    def stepsize(self, now, past):
        return now.sd if now.k < 7 else self.sign * now.sd / self.divisor


@pytest.mark.parametrize("compiled", [True, False])
@pytest.mark.parametrize(("sign", "divisor", "shown"), [(-1, 1, "-0."), (0, 1, "0"), (0, 0, "nan")])
def test_a_bad_step_is_told_with_its_iteration(sign, divisor, shown, compiled):
    result = qterm.solve(A, B, method=GoesWrong(sign, divisor), compiled=compiled)
    assert (result.status, result.iterations) == ("non_finite", 7)
    assert f"goes_wrong gave alpha = {shown}" in result.message and "iteration 7" in result.message


def test_momentum(no_warnings):
    class HeavyBall(qterm.Rule):
        def stepsize(self, now, past):
            now.momentum = (9 / 11) ** 2
            return 4 / 11**2

    x = previous = np.zeros(30)
    for _ in range(20):
        x, previous = x - 4 / 11**2 * (A @ x - B) + (9 / 11) ** 2 * (x - previous), x
    np.testing.assert_allclose(qterm.solve(A, B, method=HeavyBall, maxiter=20).x, x, rtol=1e-9)


def test_a_built_in_rule_can_be_subclassed(no_warnings):
    class Cautious(Alg1):
        tau = 0.5

    A, b = mesh(20), vector(60)
    expected = qterm.solve(A, b, method=Alg1(tau=0.5)).x
    np.testing.assert_array_equal(qterm.solve(A, b, method=Cautious()).x, expected)


def test_mistakes_in_a_rule_class():
    with pytest.raises(ValueError, match="needs a method stepsize"):
        qterm.solve(A, B, method=type("Empty", (qterm.Rule,), {}))
    with pytest.raises(ValueError, match="tau needs a default"):
        type("Bare", (qterm.Rule,), {"__annotations__": {"tau": float}})
    with pytest.raises(ValueError, match="State may also be a NumPy array"):
        type("Odd", (qterm.Rule,), {"memory": qterm.state(None)})
