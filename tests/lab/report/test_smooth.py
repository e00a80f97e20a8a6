import dataclasses
import math

import numpy as np
import pytest
from lab.report.made_up import outcome, run, sweep

from qterm.lab.analysis.charts import instance_costs
from qterm.lab.analysis.results import Results
from qterm.lab.model.measures import EVALUATIONS
from qterm.lab.model.records import Curve
from qterm.lab.report.document import Plot
from qterm.lab.report.plotting import in_style
from qterm.lab.report.ranking import ranking_table
from qterm.lab.report.sweep import sweep_document


def solve(method, name, evaluations, f=0.0, family=""):
    """A negative count is a solve that stopped there without converging."""
    made = run(method, [1], {"kind": "function", "name": name, "n": 10})
    start = outcome(evaluations // 2, evaluations=abs(evaluations), f=f, f0=10.0)
    del start.values["matvecs"]
    return dataclasses.replace(made, starts=[start], one_start=True, family=family or name)


def curves(run_id):
    spent = np.array([1.0, 3, 4])
    return [Curve(np.array([2.0, 4, 1e-7]), np.ones(2), evaluations=spent, seconds=spent / 1e3)]


def blocks(runs):
    with in_style():
        found = sweep_document(sweep(runs), curves, "bb1").blocks()
    return {block.name: block for block in found if not isinstance(block, str)}


def ranking(runs):
    results = Results(runs)
    baseline = results.baseline("bb1")
    table = ranking_table(results, baseline)
    return table, next(record for record in table.records if record["method"] == "alg1")


def suite(factors, families):
    pairs = zip(factors, families, strict=True)
    return [
        solve(method, f"p{i}", round(100 * cost), family=family)
        for i, (factor, family) in enumerate(pairs)
        for method, cost in (("bb1", 1), ("alg1", factor))
    ]


def test_with_one_start_a_problem_the_interval_is_over_problems_and_says_so():
    factors = [0.5, 0.52, 0.48, 0.5, 0.54, 0.46, 0.5, 0.5, 1.1, 1.2]
    table, apart = ranking(suite(factors, "abcdefghij"))
    assert apart["evaluations_ratio"] == pytest.approx(math.prod(factors) ** 0.1)
    assert apart["verdict"] == "fewer evaluations" and apart["interval_over"] == "problems"
    assert "resample the problems." in table.caption
    table, copies = ranking(suite(factors, "aaaaaaaabc"))
    assert copies["verdict"] == "within noise" and "in 3 families" in table.caption


def test_a_lone_start_on_one_family_claims_no_interval():
    runs = suite([0.5], "a")
    assert "gives no interval" in ranking(runs)[0].caption
    with in_style():
        assert "starts = 1," in sweep_document(sweep(runs), curves, "bb1").facts["Settings"]


def test_solves_at_different_minima_are_marked_and_never_paired():
    runs = [*suite([0.5, 0.5], "ab"), solve("bb1", "wells", 100), solve("alg1", "wells", 2, f=1.0)]
    _, record = ranking(runs)
    assert (record["evaluations_ratio"], record["different_minima"]) == (pytest.approx(0.5), 1)
    found = blocks(runs)
    lower, higher = found["evaluations"].rows[-1][1:]
    assert (lower.bold, higher.bold, higher.detail) == (True, False, "§")
    assert [cell.text for cell in found["f"].rows[-1]] == ["wells", "0", "1"]
    results = Results(runs)
    cases = [[*results.on(case).values()] for case in results.cases]
    assert instance_costs(cases, EVALUATIONS).tolist() == [[100, 50]] * 2
    assert "leaves out 1 instance with different minima" in found["data-profile"].caption


def test_the_data_profile_counts_what_a_budget_solves():
    runs = [
        solve("bb1", name, cost) for name, cost in zip("abcd", (10, 100, 1000, -50), strict=True)
    ]
    plot = blocks(runs)["data-profile"]
    budgets, shares = plot.figure.axes[0].lines[0].get_data()
    assert np.interp([9, 11, 120, 1100], budgets, shares).tolist() == [0, 0.25, 0.5, 0.75]


def test_curves_are_drawn_against_evaluations_and_time():
    found = blocks(suite([0.5], "a"))
    assert isinstance(found["time-p0"], Plot)
    assert found["evaluations-p0"].figure.axes[0].lines[0].get_xydata().tolist() == [
        [1, 1],
        [3, 1],
        [4, 1e-6],
    ]


def test_a_method_that_skips_problems_does_not_hide_them_from_every_profile():
    found = blocks([*suite([0.5, 2, 2, 2], "abcd"), solve("scipy_cg", "p0", 25)])
    assert "over 1 instance:" in found["profile-evaluations"].caption
    whole = found["profile-evaluations-all-problems"]
    assert "over 4 instances" in whole.caption and "leaves out" not in whole.caption
    fewest = sorted(line.get_ydata()[0] for line in whole.figure.axes[0].lines)
    assert fewest == [0.25, 0.75]
    assert "data-profile-all-problems" not in blocks(suite([0.5, 2], "ab"))


def test_a_method_without_stepsizes_gets_no_panel_of_them():
    runs = [solve("bb1", "p0", 10), solve("lbfgsb", "p0", 5)]

    def read(run_id):
        [curve] = curves(run_id)
        nan = dataclasses.replace(curve, stepsizes=np.full(2, math.nan))
        return [nan if run_id == runs[1].id else curve]

    with in_style():
        found = sweep_document(sweep(runs), read, "bb1").blocks()
    [plot] = [block for block in found if getattr(block, "name", "") == "stepsizes-p0"]
    assert [axes.get_title() for axes in plot.figure.axes] == ["BB1"]


def test_a_random_method_is_compared_over_all_its_seeds():
    fixed, random = solve("bb1", "p", 100), [solve("alg1", "p", n) for n in (50, 200, 400)]
    seeds = [
        dataclasses.replace(own, config=dataclasses.replace(own.config, seed=seed))
        for seed, own in enumerate(random)
    ]
    _, record = ranking([fixed, *seeds])
    assert record["evaluations_ratio"] == pytest.approx((0.5 * 2 * 4) ** (1 / 3))
    assert record["evaluations_pairs"] == 3
