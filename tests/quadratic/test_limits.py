"""Budgets, and the size limit of histories."""

import numpy as np
import pytest
import scipy.sparse as sp
from quadratic.matrices import rotated, true_residual, vector

import qterm
from qterm.quadratic.driver import PreparedRule
from qterm.quadratic.readings import Start
from qterm.quadratic.solver import clocks, solve_starts
from qterm.quadratic.stopping import Stopping

HARD = sp.diags_array(np.geomspace(1, 1e12, 10))


def from_zero(A, b, prepared, stopping):
    system = prepared.system(A, None)
    return solve_starts(system, [Start(b, 0 * b, None, {})], prepared, stopping, clocks())[0][0]


def budget(A, b, method, maxiter=None, max_seconds=None):
    limits = {"maxiter": maxiter, "max_seconds": max_seconds, "runs_to_limit": True}
    rest = {"stop": "gradient", "relative_to": "g0", "curves": (), "components": ()}
    stopping = Stopping(rtol=0, atol=0, **limits, **rest)
    return from_zero(A, b, PreparedRule(method, compiled=True), stopping)


def test_a_budget_ends_at_the_last_iterate_even_on_a_spike():
    A, b = rotated(np.geomspace(1, 1e3, 20)), vector(20)
    x, step, norms = 0 * b, None, []
    for count in range(1, 15):
        g = A @ x - b
        exact = g @ g / (g @ A @ g)
        x, step = x - (step or exact) * g, exact
        norms.append(np.linalg.norm(A @ x - b))
        result = budget(A, b, "bb1", count)
        assert (result.status, result.iterations, result.caveat) == ("budget_used", count, "")
        np.testing.assert_allclose(result.x, x, rtol=1e-6)
    assert (np.diff(norms) > 0).any()


@pytest.mark.parametrize("method", ["alg1", "bb1", "cg"])
@pytest.mark.parametrize("kappa", [1, 10, 1e5])
def test_a_budget_that_reaches_rounding_level_has_not_failed(method, kappa):
    A, b = rotated(np.geomspace(1, kappa, 20)), vector(20)
    result = budget(A, b, method, 10**7)
    assert result.status == "budget_used" and "rounding level" in result.message
    assert result.iterations < 10**6 and true_residual(A, b, result.x) < 1e-13 * kappa


def test_a_budget_of_time_and_budgets_that_fail():
    timed = budget(HARD, np.ones(10), "sd", max_seconds=1e-3)
    assert timed.status == "budget_used" and timed.iterations == len(timed.stepsizes)
    indefinite = rotated(np.array([-0.1, *range(1, 20)]))
    assert budget(indefinite, vector(20), "bb1", 500).status == "not_positive_definite"
    inconsistent = budget(sp.diags_array([0.0, 1, 2]), np.ones(3), "bb1", 10**5)
    assert inconsistent.residual > 0.5 and "rounding level" not in inconsistent.message


@pytest.mark.parametrize(
    "options", [{}, {"lockstep": True}, {"curves": ["f", "error"], "components": range(1, 11)}]
)
def test_the_histories_of_all_starts_together_keep_to_the_size_limit(options, monkeypatch):
    def run(**more):
        return qterm.solve_many(HARD, np.ones(10), np.zeros((100, 10)), method="sd", **more)

    short = run(maxiter=20, **options)
    monkeypatch.setenv("QTERM_MAX_GB", "0.001")
    for limited, free in zip(run(maxiter=20, **options)[:5], short, strict=False):
        assert limited.status == "max_iter" and (limited.x == free.x).all()
    results = run(maxiter=1e12, **options)
    histories = ("gradient_norms", "stepsizes", "f", "error", "components")
    held = [getattr(result, name) for result in results for name in histories]
    assert 1e5 < sum(array.nbytes for array in held if array is not None) <= 1e6
    for result in results:
        assert result.status == "max_memory" and "QTERM_MAX_GB" in result.message
        assert len(result.gradient_norms) == result.iterations + 1


def test_a_solve_with_no_room_at_all_stops_at_its_start(monkeypatch):
    monkeypatch.setenv("QTERM_MAX_GB", "1e-9")
    result = qterm.solve(HARD, np.ones(10))
    assert (result.status, result.iterations, result.residual) == ("max_memory", 0, 1)


@pytest.mark.parametrize("method", ["alg1", "leja"])
def test_a_prepared_rule_carries_nothing_from_one_system_to_the_next(method):
    prepared, b = PreparedRule(method, compiled=True), vector(20)
    rest = {"stop": "gradient", "relative_to": "g0", "curves": (), "components": ()}
    stopping = Stopping(rtol=1e-6, atol=0, maxiter=None, max_seconds=None, **rest)
    for kappa in (1e2, 1e4):
        A = sp.diags_array(np.geomspace(1, kappa, 20))
        steps = from_zero(A, b, prepared, stopping).stepsizes
        np.testing.assert_array_equal(steps, qterm.solve(A, b, method=method).stepsizes)
