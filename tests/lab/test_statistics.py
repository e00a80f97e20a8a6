import math

import numpy as np
import pytest
from scipy import stats

from qterm import Status
from qterm.lab.analysis.charts import performance_ratios
from qterm.lab.analysis.statistics import Ratio, median_ratio, paired_ratio, same_minimum
from qterm.lab.model.records import Outcome


def ratio_of(costs, baselines):
    return paired_ratio(zip(range(len(costs)), costs, baselines, strict=True))


def test_pairing_removes_the_spread_that_both_methods_share():
    difficulty = np.geomspace(10, 1e5, 10)
    ratio = ratio_of(0.9 * difficulty, difficulty)
    assert (ratio.low, ratio.value, ratio.high) == pytest.approx((0.9, 0.9, 0.9))
    assert not ratio.within_noise


def test_interval_is_close_to_students():
    logs = np.random.default_rng(1).normal(0.1, 0.2, 20)
    ratio = ratio_of(np.exp(logs), np.ones(20))
    expected = stats.ttest_1samp(logs, 0).confidence_interval()
    assert np.log([ratio.low, ratio.high]) == pytest.approx(expected, abs=0.01)


@pytest.mark.parametrize("starts", [3, 10])
def test_equal_methods_differ_about_one_time_in_twenty(starts):
    rng = np.random.default_rng(starts)
    alarms = [not ratio_of(*rng.lognormal(5, 0.3, (2, starts))).within_noise for _ in range(800)]
    assert 0.03 < np.mean(alarms) < 0.08


def test_repeating_a_start_at_several_tolerances_adds_no_evidence():
    pairs = list(zip(range(6), [90, 120, 80, 100, 95, 70], [100] * 6, strict=True))
    once, thrice = paired_ratio(pairs), paired_ratio(pairs * 3)
    assert (thrice.low, thrice.high) == pytest.approx((once.low, once.high))


def test_one_start_gives_no_interval_and_no_win():
    ratio = ratio_of([10], [100])
    assert ratio.value == pytest.approx(0.1)
    assert math.isnan(ratio.low) and ratio.within_noise


@pytest.mark.parametrize(
    ("ratio", "shown", "noise"),
    [
        ((0.93, 0.86, 0.998), "0.930 [0.860, 0.998]", False),
        ((1.05, 1.0004, 1.1), "1.0500 [1.0004, 1.1000]", False),
        ((0.93, 0.86, 0.999999), "0.93 [0.86, 1.00]", True),
        ((0.93, 0.86, 1.002), "0.93 [0.86, 1.00]", True),
    ],
)
def test_a_verdict_agrees_with_the_digits_shown(ratio, shown, noise):
    found = Ratio(*ratio, pairs=10)
    assert (" ".join(found.texts()), found.within_noise) == (shown, noise)


def test_a_small_saving_is_not_shown_as_none():
    assert Ratio(0.996, 0.993, 0.999, pairs=10).saving() == "0.4%"


def test_median_ratio_is_that_of_a_plain_bootstrap():
    logs = np.random.default_rng(2).normal(0.1, 0.2, (4, 30))
    ratio = median_ratio([{d: (math.exp(x), 1) for d, x in enumerate(row)} for row in logs])
    picks = np.random.default_rng(3).integers(30, size=(4000, 30))
    ends = np.quantile(np.median(logs[:, picks], axis=2).mean(axis=0), [0.025, 0.975])
    assert math.log(ratio.value) == pytest.approx(np.median(logs, axis=1).mean())
    assert np.log([ratio.low, ratio.high]) == pytest.approx(ends, abs=0.008)


@pytest.mark.parametrize("starts", [3, 10])
def test_equal_times_seldom_differ(starts):
    costs = np.random.default_rng(starts).lognormal(0, 0.3, (400, starts, 2))
    assert np.mean([not median_ratio([dict(enumerate(c))]).within_noise for c in costs]) < 0.1


def test_performance_ratios_of_unsolved_and_trivial_instances():
    costs = np.array([[10, 25], [np.inf, 7], [np.inf, np.inf], [0, 0]])
    assert performance_ratios(costs).tolist() == [[1, 2.5], [np.inf, 1], [np.inf] * 2, [1, 1]]


def stopped_at(x, fun, x0, status=Status.CONVERGED):
    (f, g), f0 = fun(x), fun(x0)[0]
    return Outcome(status, {"f": f, "f0": f0, "gradient": abs(g), "distance": abs(x - x0)})


def test_two_wells_are_different_minima_and_early_stops_in_one_are_not():
    def flat(x):
        return 1e-3 * x**4, 4e-3 * x**3

    def wells(x):  # the left one is deeper by 0.02, and f is 1e8 at the start
        return (x**2 - 1) ** 2 + 0.01 * x, 4 * x * (x**2 - 1) + 0.01

    assert same_minimum(stopped_at(0.0, flat, 100.0), stopped_at(10.0, flat, 100.0))
    left, right = stopped_at(-1.00125, wells, 100.0), stopped_at(0.99875, wells, 100.0)
    assert not same_minimum(left, right)
    assert not same_minimum(right, left)
    assert same_minimum(left, stopped_at(-1.0012, wells, 100.0))
    assert same_minimum(left, stopped_at(0.99875, wells, 100.0, Status.MAX_ITER))


@pytest.mark.parametrize("x", [1e-3, 0.5, -2.0])
def test_an_early_stop_beside_a_kink_is_no_other_minimum(x):
    def stopped(x):  # (x − 1)²/2 + 100|x|, which is least at 0
        g, v = x - 1, x - (x - 1)
        p = np.sign(v) * max(abs(v) - 100, 0)
        error = 100 * (abs(x) - abs(p)) + g * (x - p) - (x - p) ** 2
        values = {"f": g**2 / 2 + 100 * abs(x), "f0": 302.0, "distance": abs(x - 3)}
        return Outcome(
            Status.CONVERGED, values | {"gradient": abs(x - p), "subgradient_error": error}
        )

    assert same_minimum(stopped(0.0), stopped(x))
    higher = Outcome(Status.CONVERGED, stopped(0.0).values | {"f": 0.51})
    assert not same_minimum(stopped(0.0), higher)


def test_ax_b_has_one_minimum_however_early_a_solve_stops():
    early, late = (Outcome(Status.CONVERGED, {"f": f, "f0": 0, "matvecs": 9}) for f in (-1, -2))
    assert same_minimum(early, late)
