"""The written report, as a browser, LaTeX, a Markdown reader and a spreadsheet see it."""

import csv
import shutil
import subprocess
import sys

import numpy as np
import pytest
from lab.report.made_up import ALG1, curve_reader, matrix, run, spectrum, sweep
from lab.support import ROOT, started
from markdown_it import MarkdownIt

from qterm.errors import InputError
from qterm.lab.cli import main
from qterm.lab.model.records import Curve
from qterm.lab.report.plotting import in_style, typeset
from qterm.lab.report.sweep import sweep_document
from qterm.lab.report.writing import write_report

NAMES = ["gyro_k", "a<b", "=1+1", "<script>alert(1)</script>", r"[50%] $x^2$ & {\y}|#~ --é名"]


def write(runs, folder, **fields):
    write_report(lambda: sweep_document(sweep(runs, **fields), curve_reader(runs)), folder)
    return folder / "index.html"


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    runs = [run(ALG1, [30, 40]), run("cr", [10, -12], shared=True), run("_my$rule$", [20, 22])]
    runs += [run(ALG1, [1, 1], matrix(name), failure=f"Error: {name}") for name in NAMES]
    folder = tmp_path_factory.mktemp("report") / "with spaces"
    write(runs, folder, missing={"cbuckle": "no network"})
    return folder


def compiled_text(folder, name):
    if not (shutil.which("pdflatex") and shutil.which("pdftotext")):
        pytest.skip("pdflatex or pdftotext is not installed")
    command = ["pdflatex", "-interaction=nonstopmode", "-halt-on-error", f"{name}.tex"]
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True, errors="replace")
    assert done.returncode == 0, done.stdout[-2000:]
    assert "Float too large" not in done.stdout
    command = ["pdftotext", "-layout", f"{name}.pdf", "-"]
    return subprocess.check_output(command, cwd=folder, encoding="utf-8"), done.stdout


@pytest.fixture
def page():
    playwright = pytest.importorskip("playwright.sync_api")
    chromium = next(filter(None, map(shutil.which, ["chromium", "chromium-browser"])), None)
    if chromium is None:
        pytest.skip("Chromium is not installed")
    with playwright.sync_playwright() as driver:
        flags = ["--disable-background-networking", "--host-resolver-rules=MAP * ~NOTFOUND"]
        browser = driver.chromium.launch(executable_path=chromium, args=flags)
        yield browser.new_page(offline=True, viewport={"width": 700, "height": 600})
        browser.close()


@pytest.mark.slow
def test_page_works_alone_and_offline_in_a_browser(folder, tmp_path, page):
    from playwright.sync_api import expect

    alone = shutil.copy(folder / "index.html", tmp_path / "alone.html")
    requests, complaints = [], []
    page.on("request", lambda request: requests.append(request.url))
    page.on("console", lambda message: complaints.append(message.text))
    page.goto(alone.as_uri())

    table = page.locator("#table-iterations table:visible")
    assert table.locator("tbody th:first-child").all_inner_texts()[1:] == NAMES
    assert table.locator("b").all_inner_texts() == ["21.0"]
    assert page.locator("script").count() == 0
    assert "cbuckle" in page.locator(".warning").first.inner_text()
    widths = page.locator("img").evaluate_all("images => images.map(i => i.naturalWidth)")
    assert len(widths) - 1 == len(list(folder.glob("figures/*.png"))) > 2 and min(widths) > 500
    assert page.evaluate("document.documentElement.scrollWidth") <= 700
    links = page.locator("a").evaluate_all("links => links.map(a => a.getAttribute('href'))")
    assert links and all(page.locator(link).count() == 1 for link in links)
    page.get_by_role("link", name="Convergence").click()
    expect(page.locator("#figure-convergence-set1")).to_be_in_viewport()
    assert [url for url in requests if not url.startswith("data:")] == [alone.as_uri()]
    assert complaints == []


@pytest.mark.slow
def test_table_2_is_printed_with_every_column(tmp_path, monkeypatch, page):
    if not shutil.which("pdftotext"):
        pytest.skip("pdftotext is not installed")
    monkeypatch.chdir(tmp_path)
    assert (
        main(["experiment=table2", "starts=3"]) == main(["report", "plots=none", "output=."]) == 0
    )
    page.goto((tmp_path / "index.html").as_uri())
    page.pdf(path="page.pdf", format="A4", margin=dict.fromkeys(["left", "right"], "1cm"))
    printed = set(subprocess.check_output(["pdftotext", "page.pdf", "-"], text=True).split())
    cells = page.locator("td.value, td.detail").all_text_contents()
    assert len(cells) > 3000 and {word for cell in cells for word in cell.split()} <= printed

    page.locator("#table-iterations .scroll").first.evaluate("box => box.scrollTop = 9999")
    box = page.locator("#table-iterations .scroll").first.bounding_box()
    name = page.locator("#table-iterations thead th").nth(3).bounding_box()
    assert abs(name["y"] - box["y"]) < 5  # the methods' names stay in sight


@pytest.mark.slow
def test_whole_report_compiles_and_names_stay_text(folder, tmp_path):
    text, log = compiled_text(shutil.copytree(folder, tmp_path / "copy"), "report")
    assert "Overfull" not in log
    squeezed = text.replace(" ", "")
    for expected in ["a<b", "=1+1", "<script>", "[50%]$x", "&{\\y}|#", "[U+540D]", "35.0±7"]:
        assert expected in squeezed


def test_markdown_renders_names_as_text(folder):
    tokens = (
        MarkdownIt().enable("table").parse((folder / "tables/iterations.md").read_text("utf-8"))
    )
    cells = [token.children for token in tokens if token.type == "inline"]
    texts = ["".join(part.content for part in cell if part.type == "text") for cell in cells]
    assert set(NAMES) <= set(texts)


def test_csv_keeps_numbers_and_defuses_formulas(folder):
    rows = list(csv.DictReader((folder / "tables/iterations.csv").read_text("utf-8").splitlines()))
    assert [row["problem"] for row in rows[3:6]] == ["gyro_k", "a<b", "'=1+1"]
    assert [(row["mean"], row["converged"]) for row in rows[1:4]] == [
        ("10.0", "1"),
        ("21.0", "2"),
        ("", "0"),
    ]


def test_a_new_report_replaces_only_the_old_one(tmp_path):
    failed = run("bb1", [1], failure="Error")
    write([failed], tmp_path)
    (tmp_path / "tables/mine.tex").write_text("mine")
    write([], tmp_path, missing={"cbuckle": "no network"})
    assert {path.stem for path in tmp_path.glob("tables/*")} == {"mine", "unsolved"}


def test_a_users_own_file_is_not_overwritten(tmp_path):
    (tmp_path / "report.tex").write_text("my thesis")
    with pytest.raises(InputError, match=r"would overwrite .*report\.tex"):
        write([], tmp_path)
    with pytest.raises(InputError, match="Cannot write"):
        write([], tmp_path / "report.tex" / "below")
    assert (tmp_path / "report.tex").read_text() == "my thesis"


def test_page_cuts_a_long_table_and_its_files_do_not(tmp_path):
    runs = [run("bb1", [1], spectrum(n=n), failure="Error") for n in range(1000, 1300)]
    page = write(runs, tmp_path).read_text("utf-8")
    assert ">1199<" in page and ">1299<" not in page and "only the start" in page
    assert "1299" in (tmp_path / "tables/iterations.tex").read_text()


def test_a_report_that_cannot_be_written_leaves_the_earlier_one_whole(tmp_path):
    resource = pytest.importorskip("resource")
    write([run("bb1", [1], failure="Error")], tmp_path)
    before = {path: path.read_bytes() for path in tmp_path.rglob("*") if path.is_file()}
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (2000, limits[1]))  # only the page is longer
    try:
        with pytest.raises(InputError, match="Cannot write"):
            write([], tmp_path, missing={"cbuckle": "no network"})
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert {path: path.read_bytes() for path in tmp_path.rglob("*") if path.is_file()} == before


def test_a_file_that_cannot_be_replaced_stops_no_other(tmp_path):
    write([run("bb1", [1], failure="Error")], tmp_path)
    (tmp_path / "tables/iterations.csv").unlink()
    (tmp_path / "tables/iterations.csv").mkdir()  # as stubborn as a file that Excel has open
    with pytest.raises(InputError, match=r"Cannot replace .*iterations\.csv"):
        write([run("dy", [1], failure="Error")], tmp_path)
    assert "DY" in (tmp_path / "tables/iterations.md").read_text("utf-8")


def test_line_ends_and_bytes_that_are_no_text_stay_within_their_cell(tmp_path):
    names = ["a\r=1", "b\n=1", "caf\udce9", "caf\udce8"]
    write([run("bb1", [1], matrix(name), failure="Error") for name in names], tmp_path)
    with (tmp_path / "tables/iterations.csv").open(newline="", encoding="utf-8") as file:
        found = [row["problem"] for row in csv.DictReader(file)]
    assert found == [*names[:2], r"caf\udce9", r"caf\udce8"]


def test_a_plot_shows_the_codes_of_letters_that_its_fonts_lack():
    with in_style():
        assert typeset("問é\udce9\r$") == r"[U+554F]é[U+DCE9][U+000D]\$"
        assert typeset("κ = 2×10⁻⁶") == "κ = 2×10$^{-6}$"


@pytest.mark.slow
def test_workers_draw_the_same_files_and_do_not_run_an_unguarded_script_again(tmp_path):
    (tmp_path / "script.py").write_text("""
from pathlib import Path
from lab.report.made_up import curve_reader, run, sweep
from qterm.lab.report import drawing, writing
from qterm.lab.report.sweep import sweep_document

runs, here, draw = [run("bb1", [9]), run("dy", [8])], [], drawing.plot_files
drawing.cores, drawing.plot_files = lambda: 2, lambda *plot: here.append(plot) or draw(*plot)
for plots in (0, 99):
    here.clear()
    build = lambda: sweep_document(sweep(runs), curve_reader(runs))
    writing.write_report(build, Path(str(plots)), expected_plots=plots)
    print(len(here))
""")
    paths = {"PYTHONPATH": str(ROOT / "tests")}
    with started("script.py", tmp_path, [sys.executable], paths) as script:
        alone, helped = map(int, script.stdout)
    assert helped < alone == 6
    for figure in tmp_path.glob("0/figures/*"):
        assert figure.read_bytes() == (tmp_path / "99/figures" / figure.name).read_bytes()


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("norm", [0.0, np.inf])
def test_a_solve_that_starts_at_a_solution_or_overflows_at_once_is_drawn(tmp_path, norm):
    runs, curve = [run("bb1", [0])], Curve(np.array([norm]), np.zeros(0))
    write_report(lambda: sweep_document(sweep(runs), lambda _: [curve]), tmp_path)
    assert {path.stem for path in tmp_path.glob("figures/*")} == {
        "convergence-set1",
        "gradient-set1",
    }
