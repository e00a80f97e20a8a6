"""Sweeps with a budget, and what a style chooses of their plots."""

import dataclasses
import math

import numpy as np
import pytest
from lab.report.made_up import outcome, run, sweep

from qterm import Status
from qterm.lab.analysis.ranking import ranking
from qterm.lab.analysis.results import Results
from qterm.lab.analysis.style import HouseStyle
from qterm.lab.model.records import Curve, Outcome
from qterm.lab.report.plotting import in_style
from qterm.lab.report.sweep import sweep_document

SHAPE = np.array([64.0, 8, 16, 1])  # of f − f*, which rises once


def spent(method, gaps, name="p", known=True, status=Status.BUDGET_USED, **limits):
    """f* is 2."""
    problem = {"kind": "function", "name": name, "n": 10}
    made = run(method, [3] * len(gaps), problem, **{"tol": 0.0, "max_iter": 3, **limits})
    starts = [
        outcome(3, evaluations=7, f=2 + gap, f0=66.0, **({"f_gap": gap} if known else {}))
        for gap in gaps
    ]
    for start in starts:
        del start.values["matvecs"]
    return dataclasses.replace(made, starts=[Outcome(status, start.values) for start in starts])


def report(runs, steps=(1.0, 1.0, 1.0), **style):
    def read(run_id):
        [found] = (run for run in runs if run.id == run_id)
        curves = []
        for start in found.starts:
            f = np.append(SHAPE[:-1], start.values.get("f", 3) - 2)
            counts, f = np.array([1.0, 2, 5, 7]), f if "f_gap" in start.values else f + 2
            curves.append(Curve(SHAPE, np.array(steps), counts, counts / 1e3, f))
        return curves

    house = HouseStyle(**style)
    with in_style(house):
        document = sweep_document(sweep(runs), read, house=house)
    return document, {b.name: b for b in document.blocks() if not isinstance(b, str)}


def texts(table):
    return [[cell.text for cell in row] for row in table.rows]


def test_a_budget_is_ranked_by_the_end_with_digits_that_tell_methods_apart():
    runs = [spent("bb1", [1.00002e-3]), spent("dy", [1.00001e-3]), spent("sl", [-4e-16])]
    document, found = report([*runs, spent("sd", [1e-9], status=Status.STAGNATED)])
    assert [row[:4] for row in texts(found["ranking"])] == [
        ["SL", "1/1", "0", "1/1"],
        ["DY", "1/1", "1.00001e-3", "1/1"],
        ["BB1", "1/1", "1.00002e-3", "baseline"],
        ["SD", "0/1", "–", "0/0"],
    ]
    assert [cell.bold for cell in found["f_gap"].rows[0][1:]] == [False, False, True, False]
    assert not any(cell.bold for cell in found["evaluations"].rows[0])
    assert document.warnings == ["1 of 4 starts ended before their budget did."]
    assert not any("profile" in name or "ratios" in name for name in found)


def test_the_least_f_of_each_instance_stands_in_and_is_said_to():
    runs = [spent("bb1", [0.5, 4.0], known=False), spent("dy", [1.5, 1.0], known=False)]
    document, found = report(runs)
    assert texts(found["f_gap"]) == [["p", "1.50e0", "5.00e-1"]]
    for text in (document.warnings[0], found["f_gap"].caption, found["f-p"].caption):
        assert "least f found" in text
    assert found["f-p"].figure.axes[0].lines[0].get_ydata()[0] == 64 - (0.5 + 1) / 2


def test_several_problems_are_ranked_by_ratios_and_apart_from_those_with_a_tolerance():
    gaps = {"bb1": (1e-8, 1.0), "dy": (1e-4, 0.01)}
    runs = [spent(m, [gap], name) for m in gaps for name, gap in zip("pq", gaps[m], strict=True)]
    document, found = report([*runs, run("bb1", [9]), run("dy", [3])])
    ratios = {row["method"]: row["over_the_best"] for row in found["ranking-budget"].records}
    assert list(ratios.items()) == [("bb1", pytest.approx(10)), ("dy", pytest.approx(100))]
    assert [row[:2] for row in texts(document.blocks()[0])] == [["DY", "1/1"], ["BB1", "1/1"]]


def test_the_usual_plot_is_the_raw_gap_against_what_the_budget_limits():
    for limits, costs in (({}, [0, 1, 2, 3]), ({"max_evaluations": 7}, [1, 2, 5, 7])):
        [axes] = report([spent("bb1", [1.0], **limits)])[0].lead.figure.axes
        assert axes.lines[0].get_xydata().T.tolist() == [costs, SHAPE.tolist()]
        assert (axes.get_xscale(), axes.get_yscale()) == ("linear", "log")


def test_a_style_chooses_the_curves_the_axes_and_the_scales():
    style = {"curve": ["least", "raw"], "against": ["time"], "x_scale": "log", "y_scale": "linear"}
    _, found = report([spent("bb1", [1.0])], relative=True, **style)
    assert "f-p" not in found and {"time-p", "raw_time-p"} < set(found)
    for name, values in (("f_time-p", [64, 8, 8, 1]), ("raw_f_time-p", SHAPE)):
        [axes] = found[name].figure.axes
        seconds = [0.001, 0.002, 0.005, 0.007]
        assert axes.lines[0].get_xydata().T.tolist() == [seconds, list(np.divide(values, 64))]
        assert (axes.get_xscale(), axes.get_yscale()) == ("log", "linear")


@pytest.mark.parametrize("end", [1e250, math.inf, math.nan])
def test_a_solve_that_diverges_flattens_no_other(end):
    _, found = report([spent("bb1", [1.0]), spent("dy", [end], status=Status.STAGNATED)])
    low, high = found["f-p"].figure.axes[0].get_ylim()
    assert 0.1 < low < 1 and 64 < high < 1e6


def test_the_stepsizes_cover_the_run_and_one_tiny_step_leaves_the_scale_alone():
    steps = np.append(1e-10, 1 + np.arange(5000) % 7)
    plot = report([spent("bb1", [1.0])], steps)[1]["stepsizes-p"]
    line, marked = plot.figure.axes[0].lines
    assert line.get_xdata()[-1] == len(steps) and marked.get_xdata().tolist() == [1]
    assert plot.figure.axes[0].get_ylim()[0] > 0.5 and "triangle" in plot.caption


def test_methods_that_tie_are_ordered_by_when_they_got_there():
    runs = [spent("bb1", [0.0]), spent("dy", [0.0]), spent("sd", [1.0])]
    for own, when, total in zip(runs, (6, 3, 1), (6, 7, 7), strict=True):
        own.starts[0].values.update(reached_after=when, evaluations=total)
    assert [method.name for method in ranking(Results(runs))] == ["dy", "bb1", "sd"]
