"""What the saved views hold, read with MLflow's own client. test_ui.py has the browser."""

import json
import re
import time

import numpy as np
import pytest
from lab.support import client, runs, view

import qterm.lab
from qterm.lab import Curve
from qterm.lab.analysis.medians import median_curve
from qterm.lab.analysis.samples import Case
from qterm.lab.analysis.study import Study, Trial, TrialState
from qterm.lab.analysis.trial_scale import scale_of
from qterm.lab.model.labels import setting_text, sweep_name
from qterm.lab.model.measures import F_GAP, ITERATIONS, F
from qterm.lab.solvers.quadratic import QuadraticSolver
from qterm.lab.store import StoreUnavailable, open_store, views
from qterm.lab.store.embedded import EmbeddedBackend
from qterm.lab.views.pages import stored_pages
from qterm.lab.views.sections import titles_of

SMALL = "problem.n=30 starts=3"
BOWL = """
import numpy as np, qterm

class Bowl(qterm.Problem):
    shift: float = 0.9

    def instance(self, rng):
        d = np.array([1.0, 30.0])
        own = {"first": lambda x: x[0] - self.shift, "size": lambda x: x @ x}
        return qterm.Smooth(lambda x: (d @ x**2 / 2, d * x), [1, 1], L=30, minimum=0, measures=own)
"""


def pages(run=None):
    with open_store() as store:
        return stored_pages(store, store.parent(run and run.info.run_id, ("sweep", "study")))


def saved(folder):
    tags = client(folder).get_experiment_by_name("qterm").tags
    return {key.rpartition(".")[2]: text for key, text in tags.items() if "ViewState" in key}


def assert_is_median(folder, run, key, curves):
    points = client(folder).get_metric_history(run.info.run_id, key)
    assert len(points) > 10
    for point in points:
        least = [min(c.gradient_norms[: point.step + 1]) / c.gradient_norms[0] for c in curves]
        assert point.value == pytest.approx(np.median(np.log10(least)))


def test_a_reused_job_is_in_each_of_its_sweeps_under_a_name_that_tells_it_apart(qterm_, folder):
    qterm_(f"method=alg1 problem=set1,set3 {SMALL}")
    assert "2 reused" in qterm_(f"method=alg1 method.tau=0.3,0.5 problem=set1,set3 {SMALL}").out
    assert len(saved(folder)) == 4
    first, second = (view(folder, pages(run)[1]) for run in runs(folder, "sweep"))
    names = [f"alg1 {name} tau={tau}" for name in ("set1", "set3") for tau in (0.3, 0.5)]
    assert [run.info.run_name for run in second.runs] == names
    assert [run.info.run_name for run in first.runs] == names[::2]
    assert {"params.`method.tau`", "metrics.`iterations`"} < set(second.state["selectedColumns"])
    assert len({run.data.tags["mlflow.runColor"] for run in second.runs}) == 2
    for run in second.runs:
        problem, curves = run.data.params["problem.name"], qterm.lab.curves(run.info.run_id)
        assert [used.dataset.name for used in run.inputs.dataset_inputs] == [problem]
        for key in (f"curve/{problem}", "log10_least_gradient"):
            assert_is_median(folder, run, key, curves)
    methods = view(folder, pages()[0])
    [scatter] = [chart for chart in methods.charts if chart["type"] == "SCATTER"]
    assert sorted(run.data.params[scatter["xaxis"]["key"]] for run in methods.runs) == [
        "0.3",
        "0.5",
    ]


def history(folder, run, key):
    points = client(folder).get_metric_history(run.info.run_id, key)
    return {point.step: point.value for point in points}


def drawn(shown, kind):
    return [chart["metricKey"] for chart in shown.charts if chart["type"] == kind]


def test_the_jobs_on_one_problem_are_drawn_themselves_and_a_breakdown_has_no_bar(qterm_, folder):
    qterm_(f"method=cr,sd problem=set3 max_iter=60 {SMALL}")
    shown = view(folder, *pages())
    assert not runs(folder, "method") and drawn(shown, "BAR") == ["iterations/set3", "converged"]
    good, bad = shown.runs
    assert good.data.metrics["iterations/set3"] == good.data.metrics["iterations"]
    assert bad.data.metrics["converged"] == 0 and "iterations/set3" not in bad.data.metrics
    assert_is_median(folder, bad, "curve/set3", qterm.lab.curves(bad.info.run_id))


@pytest.mark.parametrize(
    ("swept", "axis", "steps"),
    [
        ("problem.kappa=10,1e3,250", "kappa", [10, 1000, 250]),
        ("tol=1e-2,1e-7", "-log10 tol", [2, 7]),
        ("problem.kappa=2.5,3.75", "kappa times 1e2", [250, 375]),
    ],
)
def test_the_cost_is_drawn_against_a_swept_number(qterm_, folder, swept, axis, steps):
    qterm_(f"method=alg1,bb1 problem=set3 {swept} {SMALL}")
    shown, key = view(folder, pages()[0]), f"iterations by {axis}/set3"
    assert drawn(shown, "LINE")[0] == key
    for name, jobs in qterm.lab.results().groupby("method.name"):
        [run] = [run for run in shown.runs if run.info.run_name == name]
        assert history(folder, run, key) == dict(zip(steps, jobs["iterations"], strict=True))


def test_a_users_measure_is_shown_as_ours_are(qterm_, folder):
    (folder / "bowl.py").write_text(BOWL)
    qterm_("method=gd,fista problem=bowl.py tol=0 max_iter=8 curves=[f,first] starts=1")
    methods, jobs = (view(folder, page) for page in pages())
    assert "metrics.`first`" in jobs.state["selectedColumns"]
    assert "first/bowl" in drawn(methods, "BAR")
    for run in methods.runs:
        [job] = [job for job in jobs.runs if job.data.params["method.name"] == run.info.run_name]
        [curve] = qterm.lab.curves(job.info.run_id)
        assert run.data.metrics["first/bowl"] == curve.measures["first"][-1]
        line = history(folder, run, "first by iterations/bowl")
        assert line == dict(enumerate(curve.measures["first"]))
        gaps = history(folder, run, "log10 f_gap by iterations/bowl")
        assert gaps == pytest.approx(dict(enumerate(np.log10(curve.f))))


def test_a_users_measure_is_drawn_against_a_setting_and_by_decades(qterm_, folder):
    (folder / "bowl.py").write_text(BOWL)
    qterm_("method=gd problem=bowl.py problem.shift=1,2 curves=[size] starts=1")
    shown, table = view(folder, pages()[0]), qterm.lab.results()
    [run], keys = shown.runs, ["first by shift/bowl", "log10 size by iterations/bowl shift 1"]
    assert set(keys) < set(drawn(shown, "LINE"))
    assert history(folder, run, keys[0]) == dict(enumerate(table["first"], 1))
    sizes = qterm.lab.curves(table["run_id"][0])[0].measures["size"]
    line = history(folder, run, keys[1])
    assert [*line.values()] == pytest.approx(np.log10(sizes[[*line]])) and len(line) > 40


def test_what_a_user_typed_stays_and_a_deleted_method_comes_back(qterm_, folder):
    sweep, mlflow = f"method=alg1,bb1 problem=set1,set3 {SMALL}", client(folder)
    qterm_(sweep)
    job, (mine, deleted) = runs(folder)[0], runs(folder, "method")
    words = {"mlflow.note.content": "Why?", "mlflow.runColor": "#123456", "paper": "yes"}
    for run in (job, mine):
        mlflow.update_run(run.info.run_id, name="Baseline")
        for key, value in words.items():
            mlflow.set_tag(run.info.run_id, key, value)
    mlflow.delete_run(deleted.info.run_id)
    [key, _] = sorted(saved(folder))
    theirs = json.dumps(json.loads(saved(folder)[key]) | {"name": "Mine", "updatedAt": 1})
    mlflow.set_experiment_tag("1", f"mlflow.sharedViewState.{key}", theirs)
    names = {run.info.run_name for run in view(folder, pages()[0]).runs}
    assert names == {"Baseline", deleted.info.run_name} and saved(folder)[key] == theirs
    qterm_(sweep)
    qterm_(f"{sweep} tol=1e-6,1e-3")
    for run in (mlflow.get_run(run.info.run_id) for run in (job, mine)):
        assert run.info.run_name == "Baseline" and words.items() < run.data.tags.items()

    mlflow.delete_run(runs(folder)[1].info.run_id)  # so the methods are summed up anew
    shown = view(folder, pages(runs(folder, "sweep")[0])[0]).runs
    [renewed] = [run for run in shown if run.info.run_name == "Baseline"]
    assert len(shown) == 2 and renewed.info.run_id != mine.info.run_id
    assert renewed.data.tags["paper"] == "yes"


def test_the_views_follow_a_deleted_job_and_a_deleted_sweep(qterm_, folder):
    qterm_(f"method=alg1,bb1 {SMALL}")
    [first], [sweep] = pages(), runs(folder, "sweep")
    client(folder).delete_run(runs(folder)[0].info.run_id)
    assert "deleted" in qterm_("report plots=none").err
    assert "1 run, 1 reused" in qterm_(f"method=alg1,bb1 {SMALL}").out
    assert [run.info.run_name for run in view(folder, first).runs] == ["alg1 set1", "bb1 set1"]
    client(folder).delete_run(sweep.info.run_id)
    assert [page.count(key) for page in pages() for key in saved(folder)] == [1]


def test_a_large_sweep_is_shown_by_method_and_its_jobs_are_not_disturbed(qterm_, folder):
    sweep = f"method=bb1,alg1 problem=set1,set3 tol=1e-3,1e-6 seed=0,1,2 {SMALL}"
    qterm_(sweep)
    assert "24 reused" in qterm_(sweep).out
    assert len(runs(folder, "method")) == 2  # the repeat added none
    methods, jobs = (view(folder, page) for page in pages())
    table = qterm.lab.results()
    assert sorted(run.info.run_id for run in jobs.runs) == sorted(table["run_id"])
    assert drawn(methods, "LINE")[-2:] == ["curve/set1", "curve/set3"]

    means = table.pivot_table("iterations", ["problem.name", "tol"], "method.name")
    ratios = np.exp(np.log(means.div(means.min(axis=1), axis=0)).mean()).sort_values()
    assert [run.info.run_name for run in methods.runs] == list(ratios.index)
    for run, (name, ratio) in zip(methods.runs, ratios.items(), strict=True):
        assert run.data.metrics["iterations over the best"] == pytest.approx(ratio)
        own = table.query(f"`method.name` == '{name}' and `problem.name` == 'set3' and tol < 1e-4")
        curves = [curve for job in own["run_id"] for curve in qterm.lab.curves(job)]
        assert_is_median(folder, run, "curve/set3", curves)


def test_a_job_that_did_not_converge_wins_no_bar(qterm_, folder):
    qterm_(f"method=cr,sd problem=set3 max_iter=60 seed=range(11) {SMALL}")
    shown = view(folder, pages()[0])
    solved = {run.info.run_name: run.data.metrics["share solved"] for run in shown.runs}
    assert solved == {"cr": 1, "sd": 0}
    assert "iterations over the best" not in shown.runs[1].data.metrics
    assert "share solved" in [chart["metricKey"] for chart in shown.charts]


def test_a_study_pairs_no_default_with_its_best_objective(qterm_, folder):
    ran = qterm_(f"method=alg1,bb1 tune=random tune.trials=4 {SMALL}")
    study = runs(folder, "study")[0]
    assert f"qterm ui sweep={study.info.run_id[:8]}" in ran.out  # bb1 has nothing to tune
    assert len(saved(folder)) == 2
    best = view(folder, *pages(study)).runs[0]
    assert study.data.params["method.tau"] == "from 0.01 to 0.99"
    assert study.data.metrics["best.tau"] == float(best.data.params["method.tau"])
    assert study.data.metrics["best_objective"] == best.data.metrics["objective"]
    verdict = study.data.tags["mlflow.note.content"]
    assert verdict in " ".join(ran.out.split()) and best.data.tags["qterm.verdict"] == verdict
    assert verdict.startswith(view(folder, *pages(study)).state["compareRunSections"][0]["name"])


def test_views_are_bounded_and_a_dropped_one_comes_back(qterm_, folder, monkeypatch):
    monkeypatch.setattr(views, "MOST_VIEWS", 2)
    qterm_(SMALL)
    client(folder).set_experiment_tag("1", "mlflow.sharedViewState.mine", "{}")
    qterm_(SMALL)
    qterm_(SMALL)
    oldest, *keys = (f"qterm-{run.info.run_id[:8]}" for run in runs(folder, "sweep"))
    assert saved(folder).keys() == {"mine", *keys}
    assert len(view(folder, *pages(runs(folder, "sweep")[0])).runs) == 1
    assert saved(folder).keys() == {"mine", oldest, keys[1]}
    assert "holds no sweep or study with the id zz" in qterm_("ui sweep=zz", status=2).err


def test_a_view_of_hundreds_of_problems_fits_in_a_tag(qterm_, folder):
    qterm_(SMALL)
    lines = [views.line(f"curve/problem {number}") for number in range(500)]
    large = views.View(runs="", order="", columns=[], sections={"all": lines})
    with open_store() as store:
        views.save(store, store.parent(), [large])
    [text] = saved(folder).values()
    assert len(text) <= 20_000
    assert len(json.loads(json.loads(text)["state"])["compareRunCharts"]) > 80


def test_a_refused_view_or_report_page_fails_no_command(qterm_, folder, monkeypatch):
    def refuse(*_):
        raise StoreUnavailable("No.")

    monkeypatch.setattr(EmbeddedBackend, "set_experiment_tags", refuse)
    assert "without charts" in qterm_(SMALL).err
    assert pages() == [views.plain_page("1")]
    qterm_("report output=page")
    [page], [attached] = folder.glob("page/*.html"), folder.glob("mlruns/1/*/*/report.html")
    tables = (
        re.findall(rb"<table.*?</table>", path.read_bytes(), re.S) for path in (attached, page)
    )
    assert next(tables) == next(tables) != []
    assert runs(folder, "sweep")[0].info.run_id in attached.parts
    monkeypatch.setattr(EmbeddedBackend, "attach", refuse)
    qterm_("report output=page")


def test_a_jobs_duration_is_the_time_of_its_solves(qterm_, folder, monkeypatch):
    run = QuadraticSolver.run
    monkeypatch.setattr(QuadraticSolver, "run", lambda *args: time.sleep(0.1) or run(*args))
    qterm_(SMALL)
    [job] = runs(folder)
    duration = job.info.end_time - job.info.start_time
    assert duration == pytest.approx(3000 * job.data.metrics["seconds"], abs=1)


def test_a_curve_survives_zeros_and_breakdowns_and_follows_the_evaluations():
    def curve(*norms):
        return median_curve([Curve(np.array(norms), np.ones(len(norms) - 1))], 1e-6)

    assert curve(10.0, 1.0, 5.0, np.nan) == [(0, 0), (1, -1), (2, -1), (3, -1)]
    assert curve(1.0, 0.0) == [(0, 0), (1, -16)]
    counted = Curve(np.array([1, 0.1, 0.01]), np.ones(2), evaluations=np.array([1, 2, 5]))
    assert median_curve([counted], 1e-6) == [(0, 0), (1, 0), (2, -1), (3, -1), (4, -1), (5, -2)]
    assert curve(0.0) == curve(np.inf, 1.0) == []


def test_names_are_short_and_different_values_never_read_the_same():
    values = [1e4, 1e-9, 0.25, 100.0, 12345.0, 0.12345671, 0.12345672, 7]
    assert " ".join(map(setting_text, values)) == "1e4 1e-9 0.25 100 12345 0.12345671 0.12345672 7"
    line = "qterm -m method=alg1,bb1 problem=set3 problem.kappa=1e5 workers=2 tracking.uri=a"
    assert sweep_name(line) == "alg1,bb1 set3 kappa=1e5"


def test_problems_whose_names_lose_signs_or_differ_in_case_get_their_own_charts():
    names = ["shift+", "shift*", "a", "A", "a 2", "HB/ex1", "caf\udce9", "caf\udce8", ""]
    titles = list(titles_of([Case(name, ()) for name in names], []).values())
    assert titles[:2] == ["shift plus sign", "shift asterisk"] and titles[5] == "HB_ex1"
    assert len({title.lower().encode() for title in titles} - {b""}) == len(names)


@pytest.mark.parametrize(
    ("objective", "good"),
    [
        (ITERATIONS, np.linspace(860, 900, 9)),
        (F_GAP, np.geomspace(1e-14, 1e-3, 9)),
        (F, np.geomspace(1e-9, 1e-2, 9) - 5),
    ],
)
def test_one_bad_trial_leaves_the_good_ones_apart(objective, good):
    values = [*good, 1e60]
    trials = [Trial(n, {}, TrialState.COMPLETE, v, 1.0, scores=[v]) for n, v in enumerate(values)]
    scale = scale_of(Study("", "", "", "", [], "", objective, 10, {}, {}, trials))
    heights = np.array([scale.height(value) for value in values])
    heights = np.log(heights) if scale.is_wide else heights
    assert np.diff(heights).min() > 0.05 * np.ptp(heights)
