"""State that a rule records."""

import math

import numpy as np
import pytest
import scipy.sparse as sp
from methods import reference
from quadratic.matrices import mesh, rotated, vector

import qterm
from qterm.stepsizes import alpha_tilde

pytestmark = pytest.mark.filterwarnings("error")  # so a rule that runs uncompiled fails


class Switching(qterm.Rule):
    shorts: int = qterm.state(0, record=True)
    is_short: bool = qterm.state(False, record=True)
    calls: int = qterm.state(0)
    ratio: float = qterm.state(0.0, record=True)
    steps: int = qterm.state(0, record=True)

    def stepsize(self, now, past):
        self.calls, self.steps, self.ratio = self.calls + 1, self.steps + 1, now.mg / now.sd
        self.is_short = self.calls % 3 == 0
        self.shorts += self.is_short
        return now.mg if self.is_short else now.sd


def by_hand(A, g, count):
    rows, shorts = [[math.nan] * 4], 0
    for k in range(1, count + 1):
        c = reference.moments(A, g)
        sd, mg, shorts = c[0] / c[1], c[1] / c[2], shorts + (k % 3 == 0)
        rows.append([shorts, k % 3 == 0, mg / sd, k])
        g = g - (mg if k % 3 == 0 else sd) * (A @ g)
    return np.array(rows)


@pytest.mark.parametrize("compiled", [True, False])
def test_each_start_has_the_values_after_each_of_its_steps(compiled):
    A, b, starts = mesh(20), vector(60), np.random.default_rng(0).random((10, 60))
    options = {"method": Switching, "maxiter": 10, "compiled": compiled, "lockstep": True}
    for result, x0 in zip(qterm.solve_many(A, b, starts, **options), starts, strict=True):
        assert [*result.measures] == ["shorts", "is_short", "ratio", "steps"]
        found = np.column_stack([*result.measures.values()])
        np.testing.assert_allclose(found, by_hand(A.toarray(), A @ x0 - b, 10), rtol=1e-8)


@pytest.mark.parametrize("compiled", [True, False])
def test_a_counter_goes_on_when_the_rule_starts_afresh(compiled):
    A, b = rotated(np.geomspace(1, 10, 30)), vector(30)
    result = qterm.solve(A, b, method=Switching, rtol=1e-18, compiled=compiled)
    assert result.matvecs > result.iterations + 3  # so there were several cycles
    np.testing.assert_array_equal(result.measures["steps"][1:], 1 + np.arange(result.iterations))


@pytest.mark.parametrize(
    "limit",
    [{"maxiter": 0}, {"maxiter": 40_000}, {"max_seconds": 1e-3}, {"callback": lambda x: True}],
)
def test_only_steps_that_were_taken_are_recorded(limit):
    A = sp.diags_array(np.geomspace(1, 1e14, 30))
    result = qterm.solve(A, np.ones(30), method=Switching, rtol=1e-14, **limit)
    assert result.iterations == limit.get("maxiter", result.iterations)
    np.testing.assert_array_equal(result.measures["steps"][1:], 1 + np.arange(result.iterations))


def test_the_papers_figure_1_is_a_recorded_state():
    class Watched(qterm.Rule):
        distance: float = qterm.state(math.nan, record=True)

        def stepsize(self, now, past):
            if now.k > 0:
                last = past[-1]
                self.distance = abs(alpha_tilde(last.c0, last.c1, last.c2, last.c3, last.c4) - 0.01)
            return now.mg

    eigenvalues = np.linspace(1, 100, 30)
    A, g, expected = np.diag(eigenvalues), eigenvalues, []
    for _ in range(59):
        c = reference.moments(A, g)
        expected.append(abs(alpha_tilde(*c) - 0.01))
        g = g - c[1] / c[2] * (A @ g)
    result = qterm.solve(A, 0 * g, np.ones(30), method=Watched, rtol=0, maxiter=60)
    np.testing.assert_allclose(result.measures["distance"][2:], expected, rtol=1e-6)
    assert expected[-1] < expected[0] / 100


@pytest.mark.parametrize("default", [np.zeros(2), "text", None])
def test_only_a_number_can_be_recorded(default):
    with pytest.raises(qterm.InputError, match="Only a number can be recorded"):
        qterm.state(default, record=True)
