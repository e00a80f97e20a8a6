"""`qterm plot` and `qterm table`, whose numbers pandas computes again from the solves."""

import shlex
import xml.etree.ElementTree as ElementTree
from contextlib import chdir

import numpy as np
import pandas as pd
import pytest
from scipy.stats import gmean, linregress
from scipy.stats import t as student

import qterm.lab
from qterm.errors import InputError
from qterm.lab.cli import main

SWEEPS = {
    "kappa": "method=alg1,bb1 problem=set1,set3 problem.n=30 problem.kappa=1e2,1e3,1e4 starts=4",
    "tau": "method=alg1,bb1 method.tau=0.1,0.5,0.9 method.r=1,5 problem=set3 problem.n=30 starts=3",
    "short": "method=alg1,sd problem=set3 problem.n=30 problem.kappa=10,1e3 max_iter=300 starts=3",
    "race": "method=gd,fista method.step=0.25/L,1/L problem=logistic problem.name=iris "
    "problem.l2=0.01,0.1 tol=0 max_iter=20 curves=[f]",
}


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    with chdir(folder := tmp_path_factory.mktemp("store")):
        for name, settings in SWEEPS.items():
            assert main([*settings.split(), f"tracking.name={name}", "workers=1"]) == 0
    return folder / "mlflow.db"


@pytest.fixture(autouse=True)
def _in_the_store(store, folder, monkeypatch):
    monkeypatch.setenv("MLFLOW_TRACKING_URI", f"sqlite:///{store}")


def solves(sweep):
    return qterm.lab.results(sweep, per_start=True)


def plotted(sweep, **keys):
    figure = qterm.lab.plot(sweep, output="plot.svg", **keys)
    return figure, pd.read_csv("plot.csv", keep_default_na=False, na_values={"y": ""})


def legend(figure):
    [only] = figure.legends
    return [text.get_text() for text in only.get_texts()]


def test_with_no_keys_the_cost_is_drawn_against_what_was_swept(qterm_, folder):
    qterm_("plot sweep=kappa output=kappa.pdf")
    numbers = pd.read_csv("kappa.csv")
    assert list(numbers) == ["panel", "line", "x", "y", "low", "high"]
    keys = ["problem.name", "method.name", "problem.kappa"]
    means = solves("kappa").groupby(keys)["iterations"].mean()
    assert numbers.set_index(["panel", "line", "x"])["y"].to_dict() == means.to_dict()
    assert numbers["y"].between(numbers["low"], numbers["high"], "neither").all()
    assert (folder / "kappa.pdf").read_bytes().startswith(b"%PDF")


def test_the_figure_shows_the_numbers_of_its_file():
    figure, numbers = plotted("kappa", y="matvecs")
    assert [axes.get_title() for axes in figure.axes] == ["set1", "set3"]
    assert legend(figure) == ["Algorithm 1", "BB1"]
    drawn = np.concatenate([line.get_xydata() for axes in figure.axes for line in axes.lines])
    np.testing.assert_allclose(drawn, numbers[["x", "y"]])
    first, second = ([line.get_color() for line in axes.lines] for axes in figure.axes)
    assert first == second and len(set(first)) == 2


def test_pool_takes_the_geometric_mean_and_fit_the_slope_of_the_logarithms():
    figure, numbers = plotted("kappa", pool="problem.name", fit=True, where={"method": "bb1"})
    own = solves("kappa").query("`method.name` == 'bb1'")
    means = own.groupby(["problem.kappa", "problem.name"])["iterations"].mean().unstack()
    np.testing.assert_allclose(numbers["y"], gmean(means, axis=1))
    line = linregress(np.log(numbers["x"]), np.log(numbers["y"]))
    half = student.ppf(0.975, 1) * line.stderr
    assert legend(figure) == [f"BB1 (slope {line.slope:.2f} ± {half:.2f})"]


def test_a_baseline_gives_the_geometric_mean_of_paired_ratios():
    keys = ["problem.name", "problem.kappa"]
    costs = solves("kappa").pivot(
        index=[*keys, "start"], columns="method.name", values="iterations"
    )
    expected = (costs["bb1"] / costs["alg1"]).groupby(keys).agg(gmean)
    _, numbers = plotted("kappa", baseline="alg1")
    np.testing.assert_allclose(numbers.query("line == 'bb1'")["y"], expected)
    np.testing.assert_allclose(qterm.lab.table("kappa", baseline="alg1")["bb1"], expected)


@pytest.mark.parametrize("where", [{}, {"method.name": "alg1"}])
def test_a_baseline_need_not_be_shown(where):
    keys = {"x": "method.tau", "lines": "method.r", "where": where} if where else {}
    keys = keys or {"x": "method.r", "lines": "problem.name", "where": {"method.tau": 0.5}}
    _, numbers = plotted("tau", baseline="bb1", **keys)
    assert not numbers["line"].str.contains("bb1").any()
    costs = solves("tau").set_index("start")
    ours = costs.query("`method.tau` == 0.5 and `method.r` == 5")["iterations"]
    ratio = gmean(ours / costs.query("`method.name` == 'bb1'")["iterations"])
    assert np.isclose(numbers["y"], ratio).sum() == 1


def test_best_over_claims_no_search_where_there_was_one_value():
    figure, _ = plotted("tau", x="method.r", best_over="method.tau", where={"method.tau": 0.5})
    assert legend(figure) == ["Algorithm 1", "BB1"]


def test_a_label_stands_for_what_its_variants_share():
    style = {"rename": {"alg1,r=1": "Short"}, "math": {"alg1,r=5,tau=0.1": "m"}}
    figure, _ = plotted("tau", x="problem", style=style, where={"method.tau": 0.1})
    assert legend(figure) == ["Short (τ = 0.1)", "$m$", "BB1"]


def test_a_grid_with_zero_keeps_its_decades(qterm_, folder, monkeypatch):
    monkeypatch.delenv("MLFLOW_TRACKING_URI")
    qterm_("method=alg1 atol=0,1e-3,0.1 problem.n=30 starts=2")
    [axes] = qterm.lab.plot().axes
    assert [tick.get_text() for tick in axes.get_xticklabels()] == ["0", "0.001", "0.1"]
    zero, least, most = axes.transData.transform(axes.lines[0].get_xydata())[:, 0]
    assert 0.4 < (least - zero) / (most - least) < 0.6


def test_pool_keeps_small_values_and_works_with_problems_on_the_axis():
    means = solves("kappa").pivot_table(
        "iterations", "problem.kappa", ["problem.name", "method.name"]
    )
    table = qterm.lab.table("kappa", y="0.001*iterations", pool="problem.kappa")
    np.testing.assert_allclose(table.stack(), 0.001 * gmean(means))
    assert not qterm.lab.table("kappa", y="f_calls", pool="problem.kappa").any(axis=None)
    _, numbers = plotted("kappa", x="problem", y="iterations", pool="problem.kappa")
    np.testing.assert_allclose(numbers.sort_values(["x", "line"])["y"], gmean(means))


def test_a_setting_that_follows_a_shown_one_is_named(qterm_, monkeypatch):
    monkeypatch.delenv("MLFLOW_TRACKING_URI")
    qterm_("problem=set3 problem.n=30 problem.kappa=10 tol=1e-3 tracking.name=one")
    qterm_("problem=set3 problem.n=30 problem.kappa=100 tol=1e-9 tracking.name=two")
    assert "also differ in tol" in qterm_("table sweep=one,two rows=problem.kappa").out


def test_a_setting_that_the_selection_fixes_makes_no_column():
    table = qterm.lab.table("kappa", where={"problem.kappa": 100})
    assert table.index.tolist() == ["set1", "set3"]


def test_a_lone_column_has_a_heading(qterm_):
    printed = qterm_("table sweep=kappa rows=method pool=problem").out
    assert printed.split()[:2] == ["Method", "Value"]


def test_a_parameter_as_x_and_another_as_the_lines():
    _, numbers = plotted("tau", x="method.tau", lines="method.r", where={"method.name": "alg1"})
    means = solves("tau").groupby(["method.r", "method.tau"])["iterations"].mean()
    assert numbers["y"].tolist() == means.tolist()
    assert numbers["line"].unique().tolist() == ["r=1", "r=5"]


def test_a_method_that_lacks_the_parameter_is_a_level_line():
    _, numbers = plotted("tau", x="method.tau")
    mean = solves("tau").query("`method.name` == 'bb1'")["iterations"].mean()
    assert numbers.query("line == 'bb1'")["y"].tolist() == [mean] * 3


def test_best_over_chooses_on_each_problem_and_says_what(qterm_):
    means = solves("tau").groupby(["method.r", "method.tau"])["iterations"].mean().unstack()
    table = qterm.lab.table("tau", best_over="method.tau", where={"method.name": "alg1"})
    assert table.iloc[0].tolist() == means.min(axis=1).tolist()
    printed = qterm_("table sweep=tau best_over=method.tau,method.r").out
    r, tau = means.stack().idxmin()
    assert f"τ = {tau}, r = {r:g}" in " ".join(printed.split())


def test_a_curve_is_the_median_of_the_starts():
    where = {"method": "bb1", "problem.name": "set3", "problem.kappa": 100}
    _, numbers = plotted("kappa", x="iterations", y="gradient", where=where)
    jobs = qterm.lab.results("kappa").set_index(["method.name", "problem.name", "problem.kappa"])
    curves = qterm.lab.curves(jobs.loc[("bb1", "set3", 100), "run_id"])
    norms = pd.DataFrame(pd.Series(curve.gradient_norms) for curve in curves).ffill(axis=1)
    assert len(numbers) > 30
    np.testing.assert_allclose(numbers["y"], norms.median()[numbers["x"].astype(int)])


def test_ripples_are_drawn_as_thick_as_any_line_and_only_a_zigzag_is_thin():
    settings = {"problem.n": 30, "problem.kappa": 1e3, "starts": 1, "tol": 0, "max_iter": 300}
    sweep = qterm.lab.run(["gd", "fista", "bb1"], "set3", settings=settings | {"curves": ["f"]})
    [axes] = sweep.plot(x="iterations", y="f_gap").axes
    gd, fista, bb1 = (line.get_linewidth() for line in axes.lines[:3])
    assert gd == fista > bb1


def test_a_curve_against_a_weighted_sum_of_counts():
    figure, numbers = plotted("race", x="3*gradient_calls+f_calls", best_over="method.step")
    assert legend(figure) == ["GD (step = 1/L)", "FISTA (step = 1/L)"]
    jobs = qterm.lab.results("race").set_index(["method.name", "method.step", "problem.l2"])
    [curve] = qterm.lab.curves(jobs.loc[("gd", "1/L", 0.1), "run_id"])
    own = numbers.query("line == 'gd' and panel.str.endswith('l2=0.1')")
    assert own["x"].tolist() == [3 * k for k in range(21)]  # one gradient for each step, and no f
    np.testing.assert_allclose(own["y"], curve.f)


def test_steps_in_units_of_one_over_l_are_numbers_on_an_axis():
    figure, numbers = plotted("race", where={"method.name": "gd", "problem.l2": 0.1})
    gaps = solves("race").query("`method.name` == 'gd' and `problem.l2` == 0.1")["f_gap"]
    assert figure.axes[0].get_xlabel() == "step × L" and numbers["x"].tolist() == [0.25, 1]
    np.testing.assert_allclose(numbers["y"], gaps)


def test_a_profile_is_the_share_within_a_factor_of_the_best():
    _, numbers = plotted("kappa", kind="profile")
    index = ["problem.name", "problem.kappa", "start"]
    costs = solves("kappa").pivot(index=index, columns="method.name", values="iterations")
    ratios = costs.div(costs.min(axis=1), axis=0)
    expected = [(ratios[row.line] <= row.x).mean() for row in numbers.itertuples()]
    np.testing.assert_allclose(numbers["y"], expected)


def test_unsolved_starts_are_marked_and_never_averaged(qterm_, caplog):
    figure, numbers = plotted("short")
    assert numbers.query("line == 'sd'")["y"].isna().tolist() == [False, True]
    assert [text.get_text() for text in figure.axes[0].texts] == ["†"]
    assert legend(figure)[-1] == "† Some starts did not converge"
    assert "†0/3" in qterm_("table sweep=short").out


@pytest.mark.parametrize("ending", ["tex", "md", "csv"])
def test_a_table_of_chosen_rows_and_columns(qterm_, folder, ending):
    keys = "rows=method,problem.name columns=problem.kappa"
    qterm_(f"table sweep=kappa y=matvecs {keys} output=calls.{ending}")
    index = ["method.name", "problem.name"]
    means = solves("kappa").pivot_table("matvecs", index, "problem.kappa")
    text = (folder / f"calls.{ending}").read_text("utf-8")
    assert all(f"{mean:{'' if ending == 'csv' else '.1f'}}" in text for mean in means.stack())
    found = qterm.lab.table("kappa", y="matvecs", rows="method,problem.name")
    np.testing.assert_array_equal(found, means)
    assert found.index.tolist() == means.index.tolist()


def test_a_style_sets_looks_and_mathematics_and_a_name_stays_text(folder):
    style = {
        "rename": {"bb1": r"$\input{x}$ & <b>"},
        "math": {"alg1": r"\tilde\alpha_k"},
        "looks": {"alg1": {"color": "#009E73", "marker": "s", "dashes": "dotted"}},
    }
    figure, _ = plotted("kappa", style=style, title=r"50% $\bad$")
    ours, rival = figure.axes[0].lines
    assert (ours.get_color(), ours.get_marker(), ours.get_linestyle()) == ("#009E73", "s", ":")
    assert rival.get_color() != "#009E73"  # although that is its usual colour
    assert legend(figure) == [r"$\tilde\alpha_k$", r"\$\input{x}\$ & <b>"]
    ElementTree.parse("plot.svg")
    qterm.lab.table("kappa", style=style, output="t.tex", caption=r"\input{y}")
    text = (folder / "t.tex").read_text()
    assert r"$\tilde\alpha_k$" in text and r"\input" not in text
    with pytest.raises(InputError, match="mathtext"):
        qterm.lab.table("kappa", style={"math": {"alg1": r"\input{x}"}})


@pytest.mark.parametrize("ending", ["pdf", "png", "svg"])
def test_the_same_plot_has_the_same_bytes(folder, ending):
    for name in "ab":
        qterm.lab.plot("tau", output=f"{name}.{ending}", where={"method.r": 1})
    assert (folder / f"a.{ending}").read_bytes() == (folder / f"b.{ending}").read_bytes()


@pytest.mark.parametrize(
    ("command", "words"),
    [
        ("plot y=test_error", ["test_error", "did not record", "iterations, matvecs"]),
        ("plot x=problem.kapa", ["problem.kapa", "problem.kappa"]),
        ("plot colour=red", ["colour", "lines"]),
        ("plot where={problem.kappa:5}", ["problem.kappa=5", "100, 1e3, 1e4"]),
        ("plot x=iterations y=f_gap", ["has gradient", "curves=[f]"]),
        ("plot x=iterations fit=true", ["takes no fit"]),
        ("plot lines=problem.kappa x=problem.kappa", ["two roles"]),
        ("plot output=plot.gif", [".pdf, .png, .svg"]),
        ("table baseline=cg", ["cg", "alg1", "bb1"]),
        ("table y=iterations+seconds", ["seconds is no count"]),
        ("table best_over=method", ["a method's parameter"]),
        ("table y=f_calls baseline=bb1", ["f_calls is 0 for alg1"]),
        ("plot kind=profile pool=kapa", ["kapa", "problem.kappa"]),
        ("plot y_scale=log y_limits=[0,1]", ["y_limits must be positive"]),
    ],
)
def test_a_mistake_is_told_in_one_line_with_what_there_is(qterm_, folder, command, words):
    message = qterm_(shlex.join([*command.split(), "sweep=kappa"]), status=2).err
    assert [word for word in words if word not in message] == []
    assert len(message.strip().splitlines()) == 1 and not any(folder.iterdir())


def test_a_plots_numbers_do_not_replace_a_users_file(folder):
    (folder / "data.csv").write_text("1,2\n")
    with pytest.raises(InputError, match=r"overwrite data\.csv"):
        qterm.lab.plot("kappa", output="data.pdf")
    assert (folder / "data.csv").read_text() == "1,2\n"


def test_the_report_opens_on_the_cost_against_the_swept_setting(qterm_, folder):
    qterm_("report sweep=short output=all")
    lead = (folder / "all/index.html").read_text("utf-8").partition('id="lead"')[2]
    assert lead.partition('alt="')[2].startswith("Iterations against κ")
    qterm_("report sweep=race output=none plots=none cost=gradient_calls+f_calls")
    assert not (folder / "none/figures").exists()
    assert "gradient_calls+f_calls" in pd.read_csv("none/tables/ranking.csv")
