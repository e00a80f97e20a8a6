from dataclasses import replace

from lab.report.made_up import matrix, outcome, run, spectrum, sweep

from qterm.lab.analysis.joining import join
from qterm.lab.analysis.pivot import Pivot
from qterm.lab.analysis.ranking import against
from qterm.lab.analysis.results import Results
from qterm.lab.model.measures import ITERATIONS
from qterm.lab.report import listings, tables

FILE = matrix("K", kind="file", path="K.mtx")
MINE = {"name": "mine", "file": "mine.py"}


def joined(*commands, sources=None):
    sweeps = [replace(sweep(runs), id=8 * "abc"[i]) for i, runs in enumerate(commands)]
    found = join(sweeps, (sources or {}).get)
    return Results(found.runs), found.warnings


def pairs(results):
    first, second = results.methods[:2]
    return against(results, first, second, ITERATIONS).ratio.pairs


def on(problem_id, *arguments):
    return replace(run(*arguments), problem_id=problem_id)


def test_more_starts_replace_fewer_and_only_common_ones_are_paired():
    results, warnings = joined(
        [run("bb1", [10, 20]), run("dy", [30, 30])], [run("bb1", [10, 20, 90, 80])]
    )
    table = tables.measure_table(Pivot(results), ITERATIONS)
    assert [(r["mean"], r["starts"]) for r in table.records] == [(50, 4), (30, 2)]
    assert pairs(results) == 2 and warnings == []
    assert not any(cell.bold for cell in table.rows[0]) and "different starts" in table.caption


def test_other_seeds_are_not_paired_unless_the_instance_is_fixed():
    assert pairs(joined([run("bb1", [1, 2])], [run("dy", [1, 2], seed=1)])[0]) == 0
    fixed = matrix("K", rhs="f.txt")
    later = replace(run("dy", [2], fixed, seed=1), problem_id="same")
    assert pairs(joined([on("same", "bb1", [1], fixed)], [later])[0]) == 1


def test_a_job_counts_once_and_a_success_replaces_a_failure():
    reused = run("bb1", [10, 20])
    results, _ = joined(
        [reused, run("dy", [1, 1], failure="Error")],
        [reused, run("dy", [5, 7])],
        [run("bb1", [10, 20])],
    )
    assert [record["iterations"] for record in listings.start_records(Pivot(results))] == [
        10,
        20,
        5,
        7,
    ]


def test_an_edited_matrix_gets_rows_of_its_own():
    results, (warning,) = joined(
        [on("old", "bb1", [10], FILE)], [on("new", "dy", [20], FILE), on("new", "bb1", [5], FILE)]
    )
    assert [
        [cell.text for cell in row] for row in tables.measure_table(Pivot(results), ITERATIONS).rows
    ] == [
        ["K", "aaaaaaaa", "10", "–"],
        ["K", "bbbbbbbb", "5", "20"],
    ]
    assert "files of K differ" in warning


def test_runs_without_a_digest_are_paired_only_where_no_file_can_have_changed():
    assert pairs(joined([run("bb1", [1])], [on("new", "dy", [2])])[0]) == 1
    results, (warning,) = joined([run("bb1", [1], FILE)], [run("dy", [2], FILE)])
    assert pairs(results) == 0 and "no digest" in warning
    reused = run("bb1", [1], FILE)
    assert pairs(joined([reused], [reused, run("dy", [2], FILE)])[0]) == 1


def test_an_edited_rule_gets_a_column_of_its_own():
    before, after = run(MINE, [10]), run(MINE, [10], spectrum("set2"))
    results, (warning,) = joined([before], [after], sources={before.id: b"1", after.id: b"2"})
    assert [m.key for m in results.methods] == ["mine,from=aaaaaaaa", "mine,from=bbbbbbbb"]
    assert "not the same" in warning
    assert results.baseline("mine,from=bbbbbbbb") == results.methods[1]
    results, (warning,) = joined([before], [after], sources={before.id: b"1", after.id: b"1"})
    assert len(results.methods) == 1 and "imports" in warning


def test_a_release_that_reports_more_of_a_solve_makes_no_other_version():
    later = replace(run("bb1", [10]), starts=[outcome(10, residual=8e-7, evaluations=12)])
    assert joined([run("bb1", [10])], [later])[1] == []


def test_a_method_whose_solves_end_otherwise_is_another_version():
    results, (warning,) = joined([run("bb1", [10, 20])], [run("bb1", [10, 21, 30])])
    assert len(results.methods) == 2 and "ended otherwise" in warning
