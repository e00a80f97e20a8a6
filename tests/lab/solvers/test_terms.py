"""Terms and the mask in the lab."""

import numpy as np
import pyproximal
import pytest
from lab.solvers.test_smooth import MAX_NORM, solve

import qterm
import qterm.lab
from qterm.methods import BB2

RNG = np.random.default_rng(0)
X, Y = RNG.normal(size=(20, 30)), RNG.normal(size=20)


def squares(w):
    r = X @ w - Y
    return r @ r / 2, X.T @ r


def lasso(term=None, **known):
    return qterm.Smooth(squares, np.zeros(30), term=term or qterm.L1(1.0), **known)


class Bounded(qterm.Problem):
    def instance(self, rng):
        return qterm.Smooth(squares, np.zeros(30), bounds=[(0, 0.2)] * 30)


@pytest.mark.parametrize("problem", [lasso(), Bounded().instance(RNG)])
def test_masked_steps_are_counted_unless_the_mask_is_off(problem):
    masked, plain = (solve("bb2", problem, {"mask": mask}, **MAX_NORM) for mask in (None, False))
    assert 0 < masked.outcome.values["masked_steps"] <= masked.outcome.values["iterations"]
    assert plain.outcome.converged and plain.outcome.values["masked_steps"] == 0
    given = {"term": problem.term, "bounds": problem.bounds, "method": "bb2", "mask": False}
    textbook = qterm.minimize(squares, problem.x0, jac=True, **given)
    assert np.array_equal(plain.curve.stepsizes, textbook.stepsizes)


def test_a_rules_own_parameter_may_be_called_mask():
    class Own(BB2):
        mask: int = 3

    found = solve(Own, lasso(), {"mask": 0}, **MAX_NORM)
    assert found.outcome.converged and found.outcome.values["masked_steps"] > 0


def test_a_rule_and_a_method_pay_for_their_own_proxes_and_meet_one_test():
    term = pyproximal.L1(1.0)
    rule = solve("bb1", lasso(term), {"line_search": "none"}, tol=0, max_iter=9)
    method = solve("gd", lasso(term), {"step": 0.01}, tol=0, max_iter=9)
    assert rule.outcome.values["prox_calls"] == method.outcome.values["prox_calls"] == 9
    assert rule.curve.gradient_norms[0] == method.curve.gradient_norms[0]


@pytest.mark.parametrize("weight, is_marked", [(1e-8, True), (1.0, False)])
def test_a_success_far_above_the_minimum_is_marked(weight, is_marked):
    least = qterm.minimize(squares, np.zeros(30), jac=True, term=qterm.L1(1e-4), gtol=1e-10).x
    if not is_marked:
        least = qterm.minimize(squares, least, jac=True, term=qterm.L1(weight), gtol=1e-10).x
    minimum = weight * np.abs(least).sum() + (0 if is_marked else squares(least)[0])
    outcome = solve("bb1", lasso(qterm.L1(weight), minimum=minimum), **MAX_NORM).outcome
    assert outcome.converged and ("its minimum is" in str(outcome)) == is_marked
