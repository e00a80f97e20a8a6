"""What a rule on Ax = b is charged, and the measures of a user's own."""

import time

import numpy as np
import pytest
from quadratic.matrices import mesh, vector

import qterm
from qterm.lab.model.config import JobConfig, MethodConfig, ProblemConfig
from qterm.lab.solvers import solver_for
from qterm.methods import ALL

A, B = mesh(20), vector(60)
SOLUTION = np.linalg.solve(A.toarray(), B)
COUNTS = "matvecs", "f_calls", "gradient_calls", "prox_calls", "hessp_calls"


class PlainCG(qterm.Method):
    def iterates(self, oracle, x):
        direction = residual = -oracle.gradient(x)
        while True:
            image = oracle.hessp(x, direction)
            alpha = residual @ residual / (direction @ image)
            x, last, residual = x + alpha * direction, residual, residual - alpha * image
            yield x
            direction = residual + residual @ residual / (last @ last) * direction


class Counting(qterm.Rule):
    steps: int = qterm.state(0, record=True)

    def stepsize(self, now, past):
        self.steps += 1
        return now.sd if now.k == 0 else now.bb1


class HeavyBall(qterm.Rule):
    bounds = qterm.spectrum_bounds()

    def stepsize(self, now, past):
        low, high = np.sqrt(self.bounds[0]), np.sqrt(self.bounds[1])
        now.momentum = ((high - low) / (high + low)) ** 2
        return 4 / (high + low) ** 2


def solver_and_instances(method, starts=1, measures=None, **keys):
    kind = ALL.get(method, method)
    problem = ProblemConfig("file", "mesh", {})
    config = JobConfig(method=MethodConfig(kind.name, {}), problem=problem, **keys)
    x0s = np.random.default_rng(0).random((starts, 60))
    instances = [qterm.Quadratic(A, B, x0, SOLUTION, measures=measures) for x0 in x0s]
    return solver_for(config, kind), instances, config


def solves(method, **keys):
    solver, instances, config = solver_and_instances(method, **keys)
    assert solver.unsuited(instances[0]) is None
    return solver.run(instances, config)


@pytest.mark.parametrize(
    "keys", [{"tol": 0.02}, {"stop": "f", "tol": 1e-3}, {"tol": 0, "max_evaluations": 20}]
)
def test_the_same_steps_cost_the_same_as_a_rule_and_as_a_method(keys):
    """The solves are short, as rounding parts any two codes of CG after some 25 steps here."""
    both = [solves(kind, **keys)[0] for kind in ("cg", PlainCG)]
    np.testing.assert_allclose(*(solve.curve.gradient_norms for solve in both), rtol=1e-6)
    rule, method = (solve.outcome.values for solve in both)
    steps = 19 if "max_evaluations" in keys else method["iterations"]
    assert rule["iterations"] == method["iterations"] == steps
    assert [rule[key] for key in COUNTS] == [steps + 1, 0, steps + 1, 0, 0]
    assert method["matvecs"] == steps + 1


@pytest.mark.parametrize("method", ["alg1", HeavyBall])
@pytest.mark.parametrize("limit", [2, 30, 400])
def test_bounds_and_restarts_keep_within_a_limit_on_products(method, limit):
    [solve] = solves(method, tol=1e-30, max_evaluations=limit)
    outcome = solve.outcome
    assert outcome.values["iterations"] < outcome.values["matvecs"] <= limit
    if limit < 400:
        assert (outcome.status, outcome.values["matvecs"]) == ("max_fev", limit)
        assert "Raise max_evaluations" in outcome.message


@pytest.mark.parametrize("precond", ["none", "jacobi"])
@pytest.mark.parametrize("method", ["alg1", "cg", "cr", HeavyBall])
def test_reached_after_is_where_f_came_within_rounding_of_its_last_value(method, precond):
    [solve] = solves(method, tol=0, max_iter=5000, curves=("f",), precond=precond)
    values, gaps = solve.outcome.values, solve.curve.f
    first = np.argmax(abs(gaps - gaps[-1]) <= 32 * np.finfo(float).eps * abs(values["f"]))
    assert 0 < first < 0.9 * values["iterations"]
    [cut_short] = solves(method, tol=0, max_iter=int(first), precond=precond)
    assert values["reached_after"] == cut_short.outcome.values["matvecs"]
    [early] = solves(method, tol=0, max_iter=5, precond=precond)
    assert early.outcome.values["reached_after"] == early.outcome.values["matvecs"]


def distance(x):
    x -= SOLUTION  # which must not harm the solve
    return np.linalg.norm(x)


@pytest.mark.parametrize("lockstep", [False, True])
def test_own_measures_give_last_values_curves_and_a_stop(lockstep):
    own, keys = {"off": distance, "top": np.max}, {"starts": 9, "lockstep": lockstep, "tol": 1e-4}
    mine = solves(Counting, measures=own, stop="off", curves=("off", "steps", "absent"), **keys)
    built_in = solves(Counting, stop="error", curves=("error",), **keys)
    for solve, expected in zip(mine, built_in, strict=True):
        values, curves = solve.outcome.values, solve.curve.measures
        assert solve.outcome.converged and sorted(curves) == ["off", "steps"]
        np.testing.assert_allclose(curves["off"], expected.curve.error, rtol=1e-7)
        assert (values["off"], values["top"]) == (curves["off"][-1], solve.x.max())
        assert values["steps"] == values["iterations"] == len(curves["steps"]) - 1
        assert all(values[key] == expected.outcome.values[key] for key in COUNTS)
        assert not expected.curve.measures


def test_own_measures_are_off_both_clocks():
    def busy(x):
        until = time.process_time() + 0.01
        while time.process_time() < until:
            pass
        return 0

    keys = {"curves": ("busy",), "tol": 0, "max_iter": 20, "max_seconds": 0.15}
    values = solves("cg", measures={"busy": busy}, **keys)[0].outcome.values
    assert values["iterations"] == 20 and 0 < values["cpu_seconds"] < 0.1


def test_a_stop_that_a_measure_never_meets_is_no_success():
    [solve] = solves("cg", measures={"level": lambda x: 1 + distance(x)}, stop="level")
    assert solve.outcome.status == "stagnated" and "level went from" in solve.outcome.message


@pytest.mark.parametrize(
    ("measure", "message"),
    [
        (lambda x: x, "one real number"),
        (lambda x: -1, "-1 at the start"),
        (lambda x: np.inf, "inf"),
    ],
)
def test_a_measure_that_cannot_be_a_stop_is_refused(measure, message):
    with pytest.raises(qterm.InputError, match=message):
        solves("cg", measures={"gap": measure}, stop="gap")


def test_names_that_are_unknown_or_taken():
    def reason(**keys):
        solver, instances, _ = solver_and_instances(Counting, **keys)
        return solver.unsuited(instances[0])

    assert "stop=gab is no measure" in reason(measures={"gap": distance}, stop="gab")
    assert "steps is both" in reason(measures={"steps": distance})
    with pytest.raises(qterm.InputError, match="taken"):
        reason(measures={"residual": distance})
