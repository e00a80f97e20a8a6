import itertools
from dataclasses import replace

import pytest
from lab.report.made_up import ALG1, matrix, outcome, run, spectrum, sweep

from qterm import Status
from qterm.errors import InputError
from qterm.lab.analysis.pivot import Pivot
from qterm.lab.analysis.ranking import against
from qterm.lab.analysis.results import Results
from qterm.lab.model.labels import describe, sweep_name, varying_keys
from qterm.lab.model.measures import ITERATIONS, RESTARTS, SECONDS
from qterm.lab.model.records import Outcome
from qterm.lab.report import listings, ranking, tables
from qterm.lab.report.document import Cell
from qterm.lab.report.published import paper_blocks
from qterm.lab.report.sweep import sweep_document


def iterations(*runs):
    return tables.measure_table(Pivot(Results(list(runs))), ITERATIONS)


def published(*runs):
    return {table.name: table for table in paper_blocks(Results(list(runs)))[1:]}


def test_a_users_measure_takes_no_name_of_the_reports():
    own = replace(run("bb1", [10]), starts=[outcome(10, accuracy=0.75)])
    blocks = sweep_document(sweep([own]), list, plots="none").blocks()
    found = {block.name: block for block in blocks if not isinstance(block, str)}
    assert found["accuracy"].records[0]["residual"] == 9e-7
    assert found["accuracy-2"].records[0]["mean"] == 0.75


def test_mean_spread_and_best():
    table = iterations(run("bb1", [10, 20, 30]), run("dy", [14, 15, 16]))
    assert table.header == ["Problem", "BB1", "DY"]
    assert table.rows == [[Cell("set1"), Cell("20.0", "± 10"), Cell("15.0", "± 1", bold=True)]]


def test_unconverged_starts_are_marked_and_neither_averaged_nor_ranked():
    table = iterations(
        run("bb1", [10, -500, 20]),
        run("dy", [100, 100, 100]),
        run("sd", [-5, -5, -5]),
        run("mg", [1, 1, 1], failure="Traceback\nZeroDivisionError"),
    )
    assert table.rows[0][1:] == [
        Cell("15.0", "†2/3"),
        Cell("100.0", "± 0", bold=True),
        Cell("–", "†0/3"),
        Cell("failed"),
    ]
    assert "†" in table.caption


def test_trouble_names_missing_matrices_failures_and_statuses():
    runs = [run("bb1", [10, -500]), run("mg", [1], failure="Traceback\nZeroDivisionError: no\n")]
    table = listings.trouble_table(Results(runs), sweep(runs, missing={"gyro_k": "no network"}))
    assert [row[-1].text for row in table.rows] == [
        "Missing: no network",
        "1 of 2 starts ended as max_iter",
        "Failed: ZeroDivisionError: no",
    ]


def test_swept_parameters_and_preconditioners_make_columns():
    runs = [
        run(ALG1 | {"tau": tau}, [5], precond=precond)
        for tau, precond in itertools.product([0.1, 0.3], ["none", "jacobi"])
    ]
    assert iterations(*runs).header[1:3] == [
        "Algorithm 1 (τ = 0.1)",
        "Algorithm 1 (τ = 0.1) + Jacobi",
    ]
    chosen = Results(runs).baseline("alg1,tau=0.30,precond=jacobi")
    assert chosen.label == "Algorithm 1 (τ = 0.3) + Jacobi"
    with pytest.raises(InputError, match=r"Choose from: alg1,tau=0\.1 "):
        Results(runs).baseline("bb1")


def test_a_parameter_that_follows_the_problem_keeps_one_column():
    runs = [run({"name": "sl", "m": m}, [5], spectrum(s)) for m, s in [(6, "set1"), (5, "set2")]]
    assert iterations(*runs).header == ["Problem", "SL"]
    rows = listings.parameter_table(Results(runs)).rows
    assert [row[1].text for row in rows] == ["m = 6 on set1", "m = 5 on set2"]


def test_seeds_are_pooled_and_a_repeated_job_counts_once():
    table = iterations(run("bb1", [10, 10]), run("bb1", [40, 40], seed=1), run("bb1", [10, 10]))
    assert [(record["mean"], record["starts"]) for record in table.records] == [(25, 4)]


def test_rows_show_what_tells_them_apart():
    files = [{"kind": "file", "name": "K", "path": path} for path in ("a/K.mtx", "b/K.mtx")]
    table = iterations(*(run("bb1", [1], f, max_iter=cap) for cap in (None, 9) for f in files))
    assert table.header == ["Problem", "path", "max_iter", "BB1"]
    assert [cell.text for cell in table.rows[1][:3]] == ["K", "a/K.mtx", "9"]


def test_many_methods_on_few_problems_become_rows():
    table = iterations(*(run(ALG1 | {"r": r}, [100 - r]) for r in range(1, 13)))
    assert table.header == ["Method", "set1"]
    assert table.rows[-1] == [Cell("Algorithm 1 (r = 12)"), Cell("88", bold=True)]


def test_ranking_puts_reliability_first_and_pairs_by_instance():
    results = Results(
        [
            run("bb1", [200, 2000, 20]),
            run("sd", [10, -9, 1]),
            run(ALG1, [100, 1000, 10]),
            run("dy", [90, 1200, 10]),
        ]
    )
    baseline = results.baseline(None)
    table = ranking.ranking_table(results, baseline)
    assert [[cell.text for cell in row[:4]] for row in table.rows] == [
        ["Algorithm 1", "3/3", "1.00", "baseline"],
        ["DY", "3/3", "1.03", "within noise"],
        ["BB1", "3/3", "2.00", "more iterations"],
        ["SD", "2/3", "0.10", "fewer iterations"],
    ]
    assert [row[3].detail for row in table.rows] == ["", "", "", "†"]


def test_the_default_baseline_is_one_that_converged():
    results = Results([run(ALG1, [1], failure="Error"), run("bb1", [4]), run("dy", [1000])])
    assert results.baseline(None).name == "bb1"
    table = ranking.baseline_table(results, results.baseline("dy"))
    assert [cell.text for cell in table.rows[0]] == ["set1", "–", "0.0040"]


def test_distance_from_cr_uses_the_same_preconditioner():
    counts = {
        ("bb1", "none"): 300,
        ("cr", "none"): 100,
        ("bb1", "jacobi"): 20,
        ("cr", "jacobi"): 10,
    }
    results = Results([run(m, [n], precond=p) for (m, p), n in counts.items()])
    assert [cell.text for cell in ranking.cr_table(results).rows[0]] == [
        "set1",
        "3.00",
        "2.00",
    ]
    assert ranking.cr_table(Results([run("bb1", [1]), run("cg", [1])])) is None


def test_one_interrupted_solve_moves_no_time():
    results = Results([run("bb1", [100, 110, 9000]), run("dy", [200, 220, 210])])
    assert tables.measure_table(Pivot(results), SECONDS).rows[0][1] == Cell(
        "1.10", "± 0.10", bold=True
    )
    paired = against(results, *results.methods, SECONDS)
    assert paired.ratio.value == pytest.approx(0.5)


def test_shared_times_are_marked():
    results = Results([run("bb1", [100], shared=True), run("dy", [200])])
    table = tables.measure_table(Pivot(results), SECONDS)
    assert [cell.detail for cell in table.rows[0][1:]] == ["‡", ""]
    assert "lockstep" in table.caption


def test_ours_stands_beside_the_published_value():
    found = published(
        run(ALG1, [783, 783], spectrum("set3")), run("bb1", [2426], matrix("HB/bcsstk14"))
    )
    assert found["paper-table2"].rows[0][-1] == Cell("783.0", "/ 391.6 = 2.00")
    assert found["paper-table4"].records[0]["published"] == 2425.8
    assert found["paper-table5"].records[0]["published"] == 0.4
    assert found["paper-agreement"].records[0]["ratio"] == pytest.approx(783 / 391.6)


@pytest.mark.parametrize(
    "other",
    [
        run(ALG1 | {"tau": 0.1}, [9]),
        run(ALG1 | {"psi": "A"}, [9]),
        run(ALG1 | {"dynamic_tau": True}, [9]),
        run(ALG1, [9], precond="jacobi"),
        run(ALG1, [9], spectrum(n=100)),
        run(ALG1, [9], tol=1e-7),
        run(ALG1, [9], stop="f"),
        run(ALG1, [9], atol=1e-3),
        run(ALG1, [9], spectrum(x0="zero")),
        run(ALG1, [9], matrix("bcsstk14")),
        run({"name": "sl", "m": 6}, [9], spectrum("set2")),
        run("bb1", [9], matrix("bcsstk14", rhs="f.txt")),
        run("bb1", [9], matrix("bcsstk14", kind="file")),
        run("bb2", [9]),
    ],
)
def test_other_settings_are_not_compared_with_the_paper(other):
    assert published(other) == {}


def test_table5_takes_no_shared_time_and_agreement_no_unconverged_cell():
    found = published(run("bb1", [9], matrix("ex15"), shared=True), run("bb1", [9, -9]))
    assert "paper-table5" not in found
    assert [record["table"] for record in found["paper-agreement"].records] == [4]


def test_seeds_that_repeat_one_fixed_system_are_no_evidence():
    def verdicts(problem):
        counts = {"bb1": 100, "dy": 103}
        runs = [run(m, [n], problem, seed=s) for m, n in counts.items() for s in range(3)]
        results = Results([*runs, run("sd", [1] * 10, problem, failure="Error")])
        baseline = results.baseline("bb1")
        table = ranking.ranking_table(results, baseline)
        return [(record["starts"], record["verdict"]) for record in table.records[1:]]

    assert verdicts(matrix("K", rhs="f.txt")) == [(1, "too few starts"), (1, "no pairs")]
    assert verdicts(matrix("K", rhs="f.txt", x0="random"))[0] == (3, "more iterations")


def test_an_added_key_does_not_pass_for_the_problems():
    added = run("bb1", [9], kappa=1e6)
    settings = Results([added]).common_settings()
    assert (settings["kappa"], settings["+kappa"]) == (1e4, 1e6)
    assert published(added)["paper-table2"].records[0]["published"] == 323.9


def test_a_setting_is_common_only_if_every_problem_has_it():
    results = Results([run("bb1", [9]), run("bb1", [9], matrix("ex15"))])
    assert results.common_settings() == {"tol": 1e-6}


def test_a_ranking_over_unequal_instances_says_so():
    def caption(*runs):
        results = Results(list(runs))
        baseline = results.baseline(None)
        return ranking.ranking_table(results, baseline).caption

    both = [run("bb1", [9]), run("dy", [8])]
    assert "may mislead" not in caption(*both)
    assert "may mislead" in caption(*both, run("bb1", [9], spectrum("set2")))


@pytest.mark.parametrize("key", ["tol", "seed", "starts", "method", "problem", "mean", "status"])
def test_a_problems_parameter_keeps_its_values_whatever_its_name(key):
    runs = [run("bb1", [9], {"kind": "mine", "name": "p", key: value}) for value in (11, 22)]
    table, plain = iterations(*runs), iterations(run("bb1", [9])).records[0]
    assert [row[1].text for row in table.rows] == ["11", "22"]
    for records in (table.records, listings.start_records(Pivot(Results(runs)))):
        assert [row.get(f"problem.{key}", row.get(key)) for row in records] == [11, 22]
    assert all(table.records[0][column] == plain[column] for column in plain.keys() - {"problem"})
    assert Results(runs).common_settings()["tol"] == 1e-6


def test_a_methods_parameter_is_not_taken_for_the_jobs_or_the_problems():
    runs = [run({"name": "m", "precond": p, "tol": 0.5, "n": 2, "r": 1}, [9]) for p in "ab"]
    keys = ["method.tol", "tol", "method.n", "problem.n", "method.r"]
    assert " ".join(describe(runs[0].config, keys)) == (
        "method.tol=0.5 tol=1e-6 method.n=2 problem.n=1000 r=1"
    )
    assert sweep_name("qterm method=m problem.seed=1 method.r=2") == "m problem.seed=1 r=2"
    results = Results(runs)
    assert results.baseline(results.methods[1].key) == results.methods[1]


@pytest.mark.parametrize("with_function", [False, True])
def test_rules_beside_methods_are_ranked_by_products(with_function):
    slow = replace(run("mine", [10]), starts=[outcome(10, evaluations=60, matvecs=60)])
    runs = [run("bb1", [28]), slow]
    if with_function:
        ended = Outcome(Status.CONVERGED, {"iterations": 1, "evaluations": 2, "seconds": 1})
        runs.append(replace(run("mine", [1], {"kind": "function", "name": "f"}), starts=[ended]))
    results = Results(runs)
    first, second = ranking.ranking(results, results.baseline("bb1")).items()
    assert (first[0].name, second[1]) == ("bb1", pytest.approx(2))


def test_caveats_and_restarts_are_marked_and_named():
    doubted = replace(outcome(5, restarts=3), message="f is still falling.")
    runs = [
        replace(run("bb1", [5, 5]), starts=[doubted, outcome(5, restarts=0)]),
        run("dy", [6, 6]),
    ]
    results = Results(runs)
    assert [cell.detail for cell in iterations(*runs).rows[0][1:]] == ["± 0!", "± 0"]
    assert [*listings.caveat_table(results).records[0].values()] == [
        *("set1", "BB1", "1 of 2", "f is still falling.")
    ]
    assert tables.event_table(results, RESTARTS).rows == [[Cell("set1"), Cell("1.5")]]


def test_a_users_method_is_told_from_its_built_in_namesake():
    runs = [run("gd", [9]), run({"name": "gd", "file": "gd.py"}, [8])]
    assert varying_keys([job.config for job in runs]) == ["method.file"]
    results = Results(runs)
    assert [method.label for method in results.methods] == ["gd", "gd (file = gd.py)"]
    assert [results.baseline(method.key) for method in results.methods] == results.methods
