import collections
import dataclasses
import enum
import math
import pickle
import runpy
import types

import numba
import numpy as np
import pytest
from methods import reference
from quadratic.matrices import mesh, rotated, vector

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
        return self.blend(long=past[-self.window :].sd.mean())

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


@pytest.mark.parametrize("compiled", [True, False])
def test_parameters_state_helpers_and_methods(compiled):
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


def test_an_edited_constant_or_helper_is_noticed(monkeypatch):
    def first_step():
        return qterm.solve(A, B, method=Averaged, maxiter=1).stepsizes[0]

    before, fingerprint = first_step(), Averaged.fingerprint()
    monkeypatch.setitem(globals(), "DAMPING", DAMPING / 2)
    assert first_step() == pytest.approx(before / 2) and Averaged.fingerprint() != fingerprint
    monkeypatch.setitem(globals(), "damped", lambda step: step * 0.09)
    assert first_step() == pytest.approx(before / 10)
    monkeypatch.undo()
    assert first_step() == before and Averaged.fingerprint() == fingerprint


def test_a_notebook_cell_run_again_with_a_helper_from_a_module():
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


class NegativePower(qterm.Rule):
    p: int = 2

    def stepsize(self, now, past):
        step = now.sd
        return step * 2**-self.p * 4


@pytest.mark.parametrize("rule", [UsesFractions, Truncates, NegativePower])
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
    assert f"iteration 7 the rule goes_wrong gave alpha = {shown}" in result.message


class LooksTooFarBack(qterm.Rule):
    after: int = 0
    calls: int = qterm.state(0)

    def stepsize(self, now, past):
        self.calls += 1
        return past[-5].sd if self.calls > self.after else now.sd


@pytest.mark.parametrize("after", [0, 3])
def test_an_exception_in_a_compiled_rule_is_told_with_its_line(after):
    result = qterm.solve(A, B, method=LooksTooFarBack(after))
    line = LooksTooFarBack.stepsize.__code__.co_firstlineno + 2
    assert (result.status, result.iterations) == ("non_finite", after)
    assert f"raised IndexError in line {line} of {__file__}" in result.message
    assert ("past is empty" in result.message) == (after == 0)


@pytest.mark.filterwarnings("error")  # which is how pytest tells of a printed exception
def test_a_rule_that_only_raises_ends_each_start_at_once_and_prints_nothing(capfd):
    class Unwritten(qterm.Rule):
        def stepsize(self, now, past):
            raise NotImplementedError("later")

    for result in qterm.solve_many(A, B, np.zeros((3, 30)), method=Unwritten):
        assert (result.status, result.iterations) == ("non_finite", 0)
        assert "raised NotImplementedError in line" in result.message
    assert "later" not in capfd.readouterr().err


def test_a_misspelt_field_is_told_with_its_line():
    class Misspelt(qterm.Rule):
        def stepsize(self, now, past):
            step = now.sd
            return min(step, now.bb3)

    with (
        pytest.warns(RuntimeWarning, match="there is no field 'bb3'") as caught,
        pytest.raises(AttributeError, match="bb3"),
    ):
        qterm.solve(A, B, method=Misspelt)
    assert caught[0].lineno == Misspelt.stepsize.__code__.co_firstlineno + 2


def test_momentum():
    class HeavyBall(qterm.Rule):
        def stepsize(self, now, past):
            now.momentum = (9 / 11) ** 2
            return 4 / 11**2

    x = previous = np.zeros(30)
    for _ in range(20):
        x, previous = x - 4 / 11**2 * (A @ x - B) + (9 / 11) ** 2 * (x - previous), x
    result = qterm.solve(A, B, method=HeavyBall, rtol=0, maxiter=20)
    np.testing.assert_allclose(result.x, x, rtol=1e-9)


def test_a_built_in_rule_can_be_subclassed():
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
    with pytest.raises(ValueError, match="must not define __init__"):
        type("Own", (qterm.Rule,), {"__init__": lambda self: None})
    with pytest.raises(ValueError, match=r"must take \(self, now, past\)"):
        type("Short", (qterm.Rule,), {"stepsize": lambda self, now: now.sd})


def test_a_rule_may_be_declared_a_dataclass():
    @dataclasses.dataclass
    class Counting(qterm.Rule):
        size: float = 0.001
        count: int = qterm.state(0)

        def stepsize(self, now, past):
            self.count += 1
            return self.size * self.count

    assert qterm.solve(A, B, method=Counting, maxiter=2).stepsizes.tolist() == [0.001, 0.002]


def in_a_long_array(step):
    values = np.zeros(2000)
    values[1000] = step
    return (values,)


@pytest.mark.parametrize(
    ("expression", "make"),
    [
        ("thing[0][1000]", in_a_long_array),
        ("thing.STEP.value", lambda step: enum.Enum("Steps", {"STEP": step})),
        ("thing(1.0)", lambda step: numba.vectorize(["f8(f8)"])(lambda x: step * x)),
    ],
)
def test_edits_inside_other_objects_are_noticed(expression, make):
    namespace = {"Rule": qterm.Rule, "__name__": "__main__"}
    exec(f"class Mine(Rule):\n  def stepsize(self, now, past): return {expression}", namespace)
    for step in (0.001, 0.002):
        namespace["thing"] = make(step)
        assert qterm.solve(A, B, method=namespace["Mine"], maxiter=1).stepsizes[0] == step


def test_a_random_rule_follows_numpys_seed():
    class Relaxed(qterm.Rule):
        def stepsize(self, now, past):
            return now.sd * np.random.uniform(0.1, 2)

    def steps(seed):
        np.random.seed(seed)
        return qterm.solve(A, B, method=Relaxed, maxiter=5).stepsizes.tolist()

    assert steps(0) == steps(0) != steps(1)


def test_method_names_hide_no_fields_elsewhere():
    class HasField(qterm.Rule):
        blend: float = 0.001

        def stepsize(self, now, past):
            return self.blend

    qterm.solve(A, B, method=Averaged, maxiter=1)  # whose blend is a method
    assert qterm.solve(A, B, method=HasField, maxiter=1).stepsizes[0] == 0.001
    settings = collections.namedtuple("Settings", "step advance")(2.0, 3.0)
    assert numba.njit(lambda settings: settings.step * settings.advance)(settings) == 6


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", ["sched", "numpy.mine"])
def test_a_rule_in_a_module_with_a_librarys_name_is_compiled_and_its_edits_noticed(name, tmp_path):
    file = tmp_path / "mine.py"
    for step in ("0.001", "0.0025"):
        file.write_text(
            f"import qterm\ndef step(): return {step}\n"
            "class Mine(qterm.Rule):\n  def stepsize(self, now, past): return step()"
        )
        rule = runpy.run_path(str(file), run_name=name)["Mine"]
        assert qterm.solve(A, B, method=rule, maxiter=1).stepsizes[0] == float(step)


@pytest.mark.parametrize("step", ["now.f", "past.f.min()", "now.sd * np.ones(30)"])
def test_a_rule_that_wants_more_than_a_stepsize_is_pointed_to_method(step):
    namespace = {**globals()}
    exec(f"class Mine(qterm.Rule):\n  def stepsize(self, now, past): return {step}", namespace)
    with pytest.raises(qterm.InputError, match=r"^mine .* write a qterm\.Method"):
        qterm.solve(A, B, method=namespace["Mine"], compiled=False)
