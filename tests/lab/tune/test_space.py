import pytest
from hypothesis import given
from hypothesis import strategies as st

from qterm.errors import InputError
from qterm.lab.analysis.study import Study, Trial, TrialState
from qterm.lab.model.measures import ITERATIONS
from qterm.lab.tune.sampling import propose
from qterm.lab.tune.search import grid, read_space

PARAMETERS = {"tau": 0.3, "r": 5, "psi": "I"}


def space(**search):
    return read_space(search, {key: type(value) for key, value in PARAMETERS.items()})


@pytest.mark.parametrize(
    ("search", "message"),
    [
        ({"rho": [1]}, "names no parameter"),
        ({"tau": 0.5}, "Cannot read"),
        ({"tau": {"low": 0.1, "hi": 0.5}}, "Cannot read"),
        ({"tau": {"low": 0.1}}, "neither a range"),
        ({"psi": {"low": 1, "high": 2}}, "neither a range"),
        ({"tau": {"low": 0.5, "high": 0.1}}, "low at most high"),
        ({"tau": {"low": 0, "high": 1, "log": True}}, "must be positive"),
        ({"r": {"low": 1.5, "high": 4}}, "low=1.5 has the wrong type: give a whole number"),
        ({"tau": {"low": "1/L", "high": "2/L"}}, "only as a list"),
        ({"r": []}, "not empty"),
    ],
)
def test_a_bad_space_is_refused_with_its_cause(search, message):
    with pytest.raises(InputError, match=message):
        space(**search)


@given(st.integers(6, 300), st.integers(2, 30))
def test_grid_spans_the_space_within_the_budget(budget, high):
    points = grid(space(tau={"low": 0, "high": 1}, r={"low": 1, "high": high}), budget)
    assert budget / 2 < len({tuple(point.values()) for point in points}) == len(points) <= budget
    assert (points[0], points[-1]) == ({"tau": 0, "r": 1}, {"tau": 1, "r": high})


def test_grid_keeps_every_listed_value_or_says_what_budget_that_takes():
    found = space(psi=["I", "A", "A**2"], tau={"low": 0.01, "high": 1, "log": True}, r=None)
    assert [point["tau"] for point in grid(found, 10)] == [0.01, 0.1, 1] * 3
    with pytest.raises(InputError, match=r"tune\.trials=7"):
        grid(found, 5)


def search(found, sampler, seed, objective, batches=10):
    history, study = [], Study("", "", "", "", [], sampler, ITERATIONS, 40, found, {})
    for _ in range(batches):
        for point in propose(study, seed, history, 4):
            value = objective(**point)
            history.append(
                Trial(len(history), point, TrialState("complete" if value else "failed"), value)
            )
    return history


def test_tpe_closes_in_on_a_minimum_and_keeps_away_from_failures():
    def objective(tau):
        return None if tau > 0.6 else 1 + abs(tau - 0.2)

    found = space(tau={"low": 0, "high": 1})
    late = {s: search(found, s, 0, objective)[20:] for s in ("tpe", "random")}
    near = {s: sum(abs(t.parameters["tau"] - 0.2) < 0.1 for t in late[s]) for s in late}
    assert near["tpe"] > 1.5 * near["random"]
    failed = {s: sum(trial.state == "failed" for trial in late[s]) for s in late}
    assert failed["tpe"] < failed["random"] / 2


def test_proposals_follow_the_seed_and_are_not_repeated():
    found = space(r={"low": 1, "high": 30})
    first, again, other = (search(found, "tpe", seed, lambda r: r, 5) for seed in (0, 0, 1))
    assert first == again != other
    assert len({trial.parameters["r"] for trial in first}) == 20
