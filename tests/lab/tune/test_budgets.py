import math
from statistics import geometric_mean

import numpy as np
import pytest

import qterm
import qterm.lab
from qterm.errors import InputError
from qterm.lab.analysis.study import Trial, TrialState, ranked
from qterm.lab.model.measures import F_GAP, F

STEPS, CURVATURES = 20, np.array([1.0, 3.0])


class Descent(qterm.Method):
    step: float | None = None

    def iterates(self, oracle, x):
        while True:
            yield (x := x - (self.step or 0.01) * oracle.gradient(x))


class Bowl(qterm.Problem):
    """Every start has the entries ±1, so all end at the same f."""

    shift: float = 0.0

    def instance(self, rng):
        def fun(x):
            return x @ (CURVATURES * x) / 2 + self.shift, CURVATURES * x

        return qterm.Smooth(fun, rng.choice([-1.0, 1.0], 2) * (1 + 1e-12 * rng.random()))


def gap(step):
    return float(CURVATURES @ (1 - step * CURVATURES) ** (2 * STEPS)) / 2


def study(problem, steps, method=Descent, fresh=6, **keys):
    settings = {"method.search.step.values": steps, "tune.validation_starts": fresh}
    keys = {"tol": 0, "max_iter": STEPS, "starts": 2, "workers": 1} | keys
    return qterm.lab.run(method, problem, tune="grid", settings=settings, **keys)


def test_f_less_its_minimum_is_minimised_and_a_used_budget_bears_no_penalty(folder):
    steps = [0.1, 0.5, 0.7, 1e30]
    found = study([Bowl(shift=-1, minimum=-1), Bowl(minimum=0)], steps)
    trials = found.results()
    expected = [gap(step) for step in (0.01, *steps[:3])]
    assert trials["objective"][:4].tolist() == pytest.approx(expected, rel=1e-3)
    assert trials["converged"].tolist() == [1, 1, 1, 1, 0]
    assert trials["objective"][4] >= 10 * gap(0) * 0.999
    assert set(trials["state"]) == {"complete"} and found.best == {"descent": {"step": 0.5}}
    assert "The gain is real: f − f* is" in found.summary["verdict"][0]


def test_a_negative_f_with_no_known_minimum(folder):
    found = study(Bowl(shift=-5), [0.1, 0.5, 1e30])
    expected = [gap(step) - 5 for step in (0.01, 0.1, 0.5)]
    assert found.results()["objective"][:3].tolist() == pytest.approx(expected, rel=1e-9)
    assert found.best == {"descent": {"step": 0.5}}
    assert "The gain is real" in found.summary["verdict"][0]
    assert found.report().is_file()
    # Five wins out of five come by chance once in 16 times, either way.
    assert "within noise" in study(Bowl(shift=-5), [0.1, 0.5, 1e30], fresh=5).summary["verdict"][0]


def test_neither_a_problems_scale_nor_lucky_starts_choose_the_best():
    def order(objective, *trials):
        made = [
            Trial(number, {}, TrialState.COMPLETE, sum(scores), share, scores=scores)
            for number, (share, scores) in enumerate(trials)
        ]
        return [trial.number for trial in ranked(made, objective)]

    assert order(F, (1, [-1.1e9, 5, 0]), (1, [-1e9, 1e-9, -1e-9])) == [1, 0]
    assert order(F_GAP, (0.9, [1e-14]), (1, [1e-3]), (1, [1e-6])) == [2, 1, 0]


def test_on_ax_b_rules_and_methods_are_compared_by_products(folder):
    problem, keys = qterm.problems.Spectrum(n=10, kappa=5), {"compiled": False, "fresh": 2}
    found = study(problem, [0.1], [Descent, "bb1"], tol=1e-3, max_iter=500, **keys)
    fresh = found.results(per_start=True).query("parameters == 'best'")
    products = fresh.groupby("method.name", sort=False)["matvecs"].apply(geometric_mean)
    assert found.summary["matvecs, best"].tolist() == pytest.approx(products.tolist())
    gaps = study(problem, [0.1], [Descent, "bb1"], max_iter=5, **keys).summary["f_gap, best"]
    assert all(0 < value < math.inf for value in gaps)


@pytest.mark.parametrize(
    ("given", "words"),
    [
        ({"tune.objective": "f"}, "Add tol=0 with max_iter"),
        ({"tune.objective": "iterations", "tol": 0, "max_iter": 5}, "Use tune.objective=f"),
        ({"tol": [0, 1e-3], "max_iter": 5}, "cannot mix"),
        ({"tune.trials": 10**12}, "tune.trials must be at most 1,000,000"),
        ({"tune.batch": 10**12}, "tune.batch must be at most"),
        ({"tune.validation_starts": 10**6}, "tune.validation_starts=1000000 needs"),
        ({"tune.trials": 10**6, "seed": [1, 2]}, "more than 1,000,000 jobs in all"),
    ],
)
def test_a_study_that_cannot_work_is_refused_before_it_makes_a_store(folder, given, words):
    with pytest.raises(InputError, match=words):
        qterm.lab.run("abb", tune="grid", settings=given | {"problem.n": 10}, compiled=False)
    assert not list(folder.iterdir())
