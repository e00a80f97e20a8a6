"""A study minimises any measure or cost that its solves record."""

import numpy as np
import pytest

import qterm
import qterm.lab

D = np.arange(1.0, 4)
STEPS = [0.05, 0.2, 0.4]


class Bowl(qterm.Problem):
    def instance(self, rng):
        measures = {"off": lambda x: abs(x[0] - 0.5)}
        x0 = np.array([1, *rng.uniform(0.5, 1, 2)])
        return qterm.Smooth(lambda x: (x @ (D * x) / 2, D * x), x0, measures=measures)


class Descent(qterm.Method):
    step: float = STEPS[0]

    def iterates(self, oracle, x):
        for k in range(1, 999):
            if k > 2:  # so that one step does not show it
                oracle.record(late=(self.step - 0.4) ** 2 - 1)
            oracle.value(x)
            x = x - self.step * oracle.gradient(x)
            yield x


def study(objective, **keys):
    settings = {"tune.objective": objective, "tune.validation_starts": 2}
    settings["method.search.step.values"] = STEPS
    return qterm.lab.run(Descent, Bowl, tune="grid", starts=1, workers=1, settings=settings, **keys)


@pytest.mark.parametrize(
    ("objective", "expected"),
    [("off", lambda a: abs((1 - a) ** 3 - 0.5)), ("late", lambda a: (a - 0.4) ** 2 - 1)],
)
def test_a_users_measure_is_the_objective(folder, objective, expected):
    found = study(objective, tol=0, max_iter=3)
    assert found.results()["objective"].tolist() == pytest.approx([*map(expected, STEPS)])


def test_a_weighted_sum_of_counts_is_the_objective(folder):
    iterations = study("iterations", tol=0.1).results()["objective"]
    both = study("f_calls + 10*gradient_calls", tol=0.1).results()["objective"]
    assert both.tolist() == pytest.approx((11 * iterations).tolist()) and both.nunique() == 3


@pytest.mark.parametrize("objective", ["test_eror", "error", "f_gap", "f0"])
def test_what_is_not_recorded_is_refused_with_what_there_is(folder, objective):
    with pytest.raises(qterm.InputError, match=f"no {objective}, only iterations, .*off"):
        study(objective, tol=0.1)
    assert not (folder / "mlflow.db").exists()


def test_a_study_may_start_from_a_multiple_of_1_over_l(qterm_, folder):
    problem = "problem=logistic problem.name=iris problem.x0=random tol=0 max_evaluations=5"
    few = "tune.trials=3 tune.validation_starts=2 starts=1 workers=1"
    ran = qterm_(f"tune=tpe method=gd method.step=1/L {problem} {few}")
    assert "default  step=1/L" in ran.out and "view" not in ran.err
    first, *others = qterm.lab.results()["method.step"]
    assert first == "1/L" and all(1e-6 <= step <= 100 for step in others)
    qterm_("report output=report")
    assert list(folder.glob("report/**/*-parameters.png"))
