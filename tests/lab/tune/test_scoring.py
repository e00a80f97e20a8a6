import pytest
from lab.report.made_up import run

from qterm.lab.analysis.study import Study, Trial, TrialState, Validation, score
from qterm.lab.model.measures import ITERATIONS, SECONDS


def verdict(default, best):
    trials = [
        Trial(0, {"m": 1}, TrialState.COMPLETE, 100.0),
        Trial(1, {"m": 2}, TrialState.COMPLETE, 50.0),
    ]
    validation = Validation([run("sl", default)], [run("sl", best)])
    space = {"m": None}
    return Study(
        "", "", "sl", "SL", [], "tpe", ITERATIONS, 2, space, {}, trials, validation
    ).verdict()


@pytest.mark.parametrize(
    ("best", "expected"),
    [
        ([50, 100, 150, 200], "The gain is real: 50% fewer iterations"),
        ([80, 230, 250, 420], "The gain is within noise"),
        ([200, 400, 600, 800], "loses on fresh starts"),
        ([50, 100, 150, -3], "1 of 4 starts did not converge"),
    ],
)
def test_verdict_goes_by_the_fresh_starts(best, expected):
    assert expected in verdict([100, 200, 300, 400], best)


def test_an_early_breakdown_costs_as_much_as_reaching_the_limit():
    early, late = (run("sl", [100, stop], max_iter=1000) for stop in (-3, -1000))
    assert score([early], ITERATIONS) == pytest.approx((100 * 10_000) ** 0.5)
    assert score([early], SECONDS) == pytest.approx(score([late], SECONDS))
