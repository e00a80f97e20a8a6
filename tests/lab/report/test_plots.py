import itertools
from dataclasses import replace

import numpy as np
import pytest
from lab.report.made_up import ALG1, curve_reader, matrix, run, spectrum, sweep
from matplotlib.colors import to_rgb
from scipy.spatial.distance import pdist

from qterm.lab.analysis.colours import colours_of
from qterm.lab.analysis.histories import held, least_so_far, over_first, peaks
from qterm.lab.analysis.results import Results
from qterm.lab.analysis.samples import Variant
from qterm.lab.report.document import Plot
from qterm.lab.report.plotting import in_style, styles_for
from qterm.lab.report.sweep import sweep_document
from qterm.methods import ALL, METHODS


def plots_of(runs, read=None):
    with in_style():
        document = sweep_document(sweep(runs), read or curve_reader(runs))
    return {b.name: b.figure.axes for b in document.blocks() if isinstance(b, Plot)}


def test_every_method_keeps_its_style_and_differs_in_grey():
    methods = [Variant(name, (), "none") for name in [*METHODS, "mine"]]
    styles = styles_for([methods])
    assert len({(s["linestyle"], s["marker"]) for s in styles.values()}) == len(methods)
    for method in methods[:-1]:
        assert styles_for([[method]])[method]["marker"] == styles[method]["marker"]


@pytest.mark.parametrize("names", [["alg1", "abb"], [*ALL, "mine"], ["alg1"] * 35, [*"ab"] * 200])
def test_no_two_methods_share_a_colour(names):
    colours = colours_of(names)
    assert len(set(colours)) == len(names)
    first = np.array([to_rgb(colour) for colour in colours[:35]])
    assert pdist(first).min() > 0.15


def test_curves_are_relative_and_hold_their_least_value():
    curves = [np.array(norms) for norms in ([4.0, 2, 8, 1], [10.0, np.nan], [0.0])]
    drawn = [held(np.arange(len(c)), least_so_far(over_first(c)), np.arange(5)) for c in curves]
    assert np.array(drawn).tolist() == [[1, 0.5, 0.5, 0.25, 0.25], [1] * 5, [1] * 5]


def test_profile_counts_unconverged_and_failed_starts_as_unsolved():
    runs = [
        run("bb1", [10, 10, 40, 10]),
        run("dy", [20, -1, 10, 30]),
        run("sd", [1] * 4, failure="x"),
    ]
    plots = plots_of(runs)
    ends = [line.get_ydata()[[0, -1]].tolist() for line in plots["profile-iterations"][0].lines]
    assert ends == [[0.75, 1], [0.25, 0.75], [0, 0]]
    assert "profile-time" in plots


def test_convergence_line_is_the_median_and_the_band_holds_the_spread():
    (axes,) = plots_of([run("bb1", [100, 200, 290])])["convergence-set1"]
    assert axes.lines[0].get_xydata()[-1] == pytest.approx([199, 1e-6])
    band = axes.collections[0].get_paths()[0].vertices
    quartiles = np.quantile([9e-7 ** (80 / end) for end in (100, 200, 290)], [0.25, 0.75])
    assert sorted(band[band[:, 0] == 80, 1]) == pytest.approx(quartiles)


def test_heat_map_of_two_swept_parameters():
    counts = {(0.5, 3): [30], (0.5, 5): [-40], (0.1, 3): [10], (0.1, 5): [20]}
    runs = [run(ALG1 | {"tau": tau, "r": r}, found) for (tau, r), found in counts.items()]
    axes = plots_of(runs)["heatmap-alg1-tau-r"][0]
    assert (axes.get_xlabel(), axes.get_ylabel()) == ("τ", "r")
    assert axes.images[0].get_array().filled(-1) == pytest.approx(np.array([[10, 30], [20, -1]]))
    assert not any(name.startswith("heatmap") for name in plots_of(runs[:2]))


def test_a_tile_that_lacks_a_problem_is_blank():
    runs = [
        run(ALG1 | {"tau": tau, "r": r}, [count], spectrum(name))
        for name, count in (("set1", 10), ("set2", 1000))
        for tau, r in itertools.product((0.1, 0.5), (3, 5))
    ]
    drawn = plots_of(runs[:-1])["heatmap-alg1-tau-r"][0].images[0].get_array()
    assert drawn.filled(-1) == pytest.approx(np.array([[100, 100], [100, -1]]))


def test_lost_curves_cost_only_their_plots():
    def read(run_id):
        raise FileNotFoundError("curves.npz")

    assert set(plots_of([run("bb1", [5]), run("dy", [6])], read)) == {
        "ranking",
        "profile-iterations",
        "profile-time",
    }


@pytest.mark.slow
def test_a_big_sweep_reads_and_draws_a_bounded_part():
    grid = itertools.product(range(1, 31), range(10, 40))
    runs = [run(ALG1 | {"r": r}, [r + 1, r + 2], spectrum(n=n)) for r, n in grid]
    asked, read = [], curve_reader(runs)
    plots = plots_of(runs, lambda run_id: asked.append(run_id) or read(run_id))
    assert len(Results(runs).samples) == 900
    assert len(plots) < 30 and len(asked) < 200


def test_many_methods_have_no_bands_and_a_panel_each():
    plots = plots_of([run(m, [10, 20]) for m in ("bb1", "dy", "sd", "sl")])
    assert not plots["convergence-set1"][0].collections
    assert [len(axes.lines) for axes in plots["gradient-set1"]] == [1, 1, 1, 1]


def test_raw_norms_are_those_of_a_start_that_all_methods_met():
    runs = [run("bb1", [5]), run("bb1", [7], seed=1), run("dy", [9], seed=1)]
    lines = plots_of(runs)["gradient-set1"][0].lines
    assert [line.get_ydata().tolist() for line in lines] == [
        curve_reader(runs)(job.id)[0].gradient_norms.tolist() for job in runs[1:]
    ]


def test_a_long_curve_keeps_its_peaks():
    values = np.ones(50_000)
    values[[777, 31_415]] = 1e6, 1e-6
    assert {0, 777, 31_415, 49_999} <= set(peaks(values)) and len(peaks(values)) < 1000


def test_files_are_named_after_their_problem_and_never_alike():
    problems = [spectrum("set3", kappa=k) for k in (1e6, 2.5)] + [matrix("a/b"), matrix("A b")]
    names = [name for name in plots_of([run("bb1", [3], p) for p in problems]) if "conv" in name]
    assert [name.removeprefix("convergence-") for name in names] == [
        *("set3-kappa1e6", "set3-kappa2p5", "a-b", "A-b-2")
    ]


def recording(runs, **fields):
    def read(run_id):
        return [
            replace(curve, **{key: make(curve.gradient_norms) for key, make in fields.items()})
            for curve in curve_reader(runs)(run_id)
        ]

    return plots_of(runs, read)


def guides(axes):
    return [line.get_ydata()[0] for line in axes.lines if list(line.get_xdata()) == [0, 1]]


@pytest.mark.parametrize(
    ("limits", "expected"),
    [
        ({"tol": 1e-6}, {"convergence": [1e-6]}),
        ({"tol": 0.0, "atol": 1e-3}, {"convergence": [1e-3 / 50]}),
        ({"tol": 1e-9, "atol": 1e-3, "stop": "f"}, {"f": [1e-3 / 2500]}),
        ({"tol": 1e-2, "atol": 1e-3, "stop": "error"}, {"error": [1e-2]}),
        ({"tol": 1e-6, "stop": "gradient_max"}, {}),
    ],
)
def test_the_tolerance_is_drawn_only_for_what_stopped_the_solves(limits, expected):
    plots = recording([run("bb1", [40], **limits)], f=np.square, error=np.sqrt)
    for name in ("convergence", "f", "error"):
        assert guides(plots[f"{name}-set1"][0]) == pytest.approx(expected.get(name, []))
    assert plots["f-set1"][0].lines[0].get_ydata()[1] == pytest.approx(9e-7 ** (2 / 40))


def test_stepsize_plots_mark_the_inverse_eigenvalues_where_known():
    runs = [run("bb1", [9])]
    assert guides(recording(runs, spectrum=lambda _: (2.0, 100.0))["stepsizes-set1"][0]) == [
        0.5,
        0.01,
    ]
    assert guides(plots_of(runs)["stepsizes-set1"][0]) == []


def test_components_are_drawn_from_the_run_that_has_them():
    runs = [run("bb1", [9]), run("bb1", [9], components=[1, -2])]
    assert Results(runs).runs == runs[1:]
    (axes,) = recording(runs, components=lambda g: np.c_[g, -2 * g])["components-set1"]
    assert [line.get_ydata()[0] for line in axes.lines] == [50, 100]
    assert [text.get_text() for text in axes.figure.legends[0].texts] == [
        r"$\lambda_{1}$",
        r"$\lambda_{n-1}$",
    ]
