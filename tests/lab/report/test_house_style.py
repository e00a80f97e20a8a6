import re
import shutil
import subprocess
import zlib

import numpy as np
import pytest
from lab.report.made_up import ALG1, curve_reader, matrix, run, spectrum, sweep
from PIL import Image

from qterm.errors import InputError
from qterm.lab.analysis.pivot import Pivot
from qterm.lab.analysis.results import Results
from qterm.lab.analysis.style import HouseStyle, read_style
from qterm.lab.model.measures import ITERATIONS
from qterm.lab.report import listings, tables
from qterm.lab.report.latex import escape, table_latex
from qterm.lab.report.plotting import in_style
from qterm.lab.report.sweep import sweep_document
from qterm.lab.report.writing import write_report

RUNS = [
    run(method, [count * scale, count * scale + 2], spectrum(name))
    for method, count in (("sd", 1), ("bb1", 30), (ALG1, 20))
    for name, scale in (("set1", 1), ("set2", 10))
]


def style(folder, text):
    (folder / "style.yaml").write_text(text)
    return read_style(folder / "style.yaml")


def test_methods_are_renamed_ordered_left_out_and_summed(tmp_path):
    house = style(
        tmp_path, "rename: {alg1: Ours}\norder: [alg1]\nleave_out: [sd]\nspread: no\ntotals: yes"
    )
    table = tables.measure_table(Pivot(Results(RUNS, house)), ITERATIONS, house)
    assert table.header == ["Problem", "Ours", "BB1"]
    assert [cell.text for cell in table.rows[-1]] == ["Total", "222.0", "332.0"]
    assert all(row[1].bold for row in table.rows) and "±" not in repr(table)


def test_a_method_that_lacks_a_problem_has_no_total():
    house = HouseStyle(totals=True)
    runs = [*RUNS[2:], run("sd", [1, 1]), run("dy", [1, -1]), run("dy", [1, 1], spectrum("set2"))]
    total = tables.measure_table(Pivot(Results(runs)), ITERATIONS, house).rows[-1]
    assert [cell.text for cell in total[1:]] == ["332.0", "222.0", "–", "–"]


def test_renamed_variants_keep_what_tells_them_apart():
    runs = [run(ALG1 | {"r": r}, [5]) for r in (1, 2)]
    house = HouseStyle(rename={"alg1": "Ours", "alg1,r=2": "Best"})
    assert [method.label for method in Results(runs, house).methods] == ["Ours (r = 1)", "Best"]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("widht: 3in", "no key 'widht'"),
        ("width: 3.4", "such as 8.5cm"),
        ("width: 3cm", "from 2.2in"),
        ("font_size: 5", "8 or 9 or 10"),
        ("totals: maybe", "true or false"),
        ("against: [time, epochs]", "iterations or evaluations or time"),
        ("y_scale: sqrt", "linear or log"),
        ("order: bb1", "a list of methods"),
        ("font: serif\nfont: sans", "duplicate key"),
        ("- width", "must hold lines"),
        ("order: [bb2]", "'bb2' is not among the results"),
        ("rename: {bb2: B}", "'bb2' is not among the results"),
        ("leave_out: [bb1, sd, alg1]", "leaves no method"),
        ("rename: {sd: BB1}", "two methods"),
    ],
)
def test_a_slip_in_the_style_is_named(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        Results(RUNS, style(tmp_path, text))


@pytest.mark.parametrize(("font", "size"), [("serif", 8), ("sans", 10)])
@pytest.mark.slow
def test_figures_have_the_width_and_the_type_that_were_asked_for(tmp_path, font, size):
    house = style(tmp_path, f"width: 8.4cm\nfont: {font}\nfont_size: {size}\ntitles: false")
    runs = RUNS[1::2]
    with in_style(house):
        document = sweep_document(sweep(runs), curve_reader(runs), house=house)
    write_report(lambda: document, tmp_path, house=house)
    figures = list(tmp_path.glob("figures/*.pdf"))
    assert document.lead.name == "convergence-set2" and not document.lead.figure.axes[0].get_title()
    assert len(figures) == 6
    for figure in figures:
        content = figure.read_bytes()
        width = re.search(rb"/MediaBox \[ 0 0 ([\d.]+)", content)[1]
        assert float(width) == pytest.approx(72 * 8.4 / 2.54, abs=0.01)
        page = zlib.decompress(re.search(rb"stream\n(.*?)endstream", content, re.DOTALL)[1])
        sizes = {float(found) for found in re.findall(rb"([\d.]+)\s+Tf", page)}
        assert max(sizes) == size and all(s >= 8 or s / 0.7 > 7.99 for s in sizes)  # or an exponent
        assert {"serif": b"STIXGeneral", "sans": b"DejaVuSans"}[font] in content
        assert b"/Type3" not in content
        ink = np.asarray(Image.open(figure.with_suffix(".png")).convert("L")) < 200
        assert not (ink[[0, -1]].any() or ink[:, [0, -1]].any()), f"{figure.name} is cut off"


@pytest.mark.slow
@pytest.mark.parametrize("options", ["10pt", "twocolumn,12pt"])
def test_long_and_wide_tables_break_and_keep_their_type(tmp_path, options):
    if not (shutil.which("pdflatex") and shutil.which("pdftotext")):
        pytest.skip("pdflatex or pdftotext is not installed")
    grid = [(r, n) for r in range(1, 13) for n in range(60)]
    runs = [run(ALG1 | {"r": r}, [1000 * n + r] * 2, spectrum(n=n)) for r, n in grid]
    wordy = [run("bb1", [1], matrix("M" * 90), failure="Error: " + "why " * 70)]
    found = [
        tables.measure_table(Pivot(Results(runs)), ITERATIONS),
        tables.measure_table(Pivot(Results(RUNS[:4])), ITERATIONS),
        tables.measure_table(Pivot(Results(wordy)), ITERATIONS),
        listings.trouble_table(Results(wordy), sweep(wordy)),
    ]
    preamble = rf"\documentclass[{options}]{{article}}\usepackage{{booktabs}}\begin{{document}}"
    source = preamble + "".join(map(table_latex, found)) + r"\end{document}"
    (tmp_path / "paper.tex").write_text(source)
    command = ["pdflatex", "-interaction=nonstopmode", "-halt-on-error", "paper.tex"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, errors="replace")
    assert done.returncode == 0, done.stdout[-2000:]
    assert not re.search("Overfull|Float too large", done.stdout), done.stdout
    text = subprocess.check_output(["pdftotext", "paper.pdf", "-"], cwd=tmp_path, text=True)
    assert {f"{1000 * n + r}.0" for r, n in grid} <= set(re.findall(r"\d+\.0", text))
    assert "Continued" in text and "resizebox" not in source
    assert r"\begin{table}" in table_latex(found[1])  # a narrow one stays in its column


def test_the_gap_is_set_as_mathematics():
    assert escape("f − f* of f") == "$f - f^*$ of f"


def test_a_path_that_begins_like_an_unknown_users_home_is_an_ordinary_one():
    with pytest.raises(InputError, match="Cannot read the style ~nobody-here"):
        read_style("~nobody-here/style.yaml")
