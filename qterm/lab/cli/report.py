"""The commands that show results: `qterm report`, `qterm plot` and `qterm table`."""

from collections.abc import Mapping
from datetime import datetime
from itertools import islice
from typing import Any

from qterm.lab.cli.console import logged_progress, say, say_table
from qterm.lab.cli.options import STORE, Options
from qterm.lab.report.chosen import plot_of, table_of
from qterm.lab.report.writing import check_plots, report_on
from qterm.lab.store import Store, layout, open_store

MOST_LISTED = 50
_SOURCE = {
    "sweep": ("NAME", "a name, or the start of an id; A,B joins sweeps (default: the latest)"),
    "style": (
        "FILE",
        "a journal's widths and fonts, and the methods' labels: a YAML file or {...}",
    ),
    "tracking.uri": STORE,
}
_SELECTION = {
    "where": ("{KEY:VALUE}", "keeps some jobs, as in 'where={tol:1e-9,method.name:[alg1,bb1]}'"),
    "pool": ("KEYS", "settings to take the geometric mean over, such as problem.name"),
    "best_over": ("KEYS", "a parameter, of which each method shows its best value on each problem"),
    "baseline": ("METHOD", "shows paired ratios to this method"),
    "caption": ("TEXT", "your own caption"),
}
REPORT = {
    "baseline": ("METHOD", "the method of the paired ratios, such as bb1 or alg1,tau=0.1"),
    "cost": ("COST", "what to rank by: a count, seconds, or a sum such as f_calls+gradient_calls"),
    "output": ("FOLDER", "where to write (default: a folder under reports/)"),
    "plots": ("all|none", "draw every problem of a big sweep, or write tables alone"),
} | _SOURCE
PLOT = {
    "y": (
        "MEASURE",
        "a measure or a cost; against a cost: gradient, f_gap, error, stepsize or yours",
    ),
    "x": ("KEY", "a setting or a cost (default: the number that was swept, or else the cost)"),
    "lines": ("KEYS", "the settings that make the lines (default: method)"),
    "panels": ("KEYS", "the settings that make the panels (default: whatever else varies)"),
    **_SELECTION,
    "kind": ("line|profile", "profile draws a performance profile"),
    "fit": ("true", "fits a power law to each line, and gives its exponent"),
    **{
        f"{axis}_scale": ("linear|log", "(default: log where the values span decades)")
        for axis in "xy"
    },
    **{f"{axis}_limits": ("[LOW,HIGH]", "null leaves an end free") for axis in "xy"},
    **{f"{axis}_label": ("TEXT", "with any mathematics between dollar signs") for axis in "xy"},
    "title": ("TEXT", "above the plot"),
    "output": (
        "FILE",
        "a .pdf, .png or .svg, with its numbers in a .csv (default: reports/plot.pdf)",
    ),
} | _SOURCE
TABLE = {
    "y": ("MEASURE", "a measure or a cost (default: what the sweep is ranked by)"),
    "rows": ("KEYS", "the settings that make the rows (default: the problems)"),
    "columns": ("KEYS", "the settings that make the columns (default: method)"),
    **_SELECTION,
    "output": ("FILE", "a .tex, .md or .csv (default: print it)"),
} | _SOURCE


def main(argv: list[str]) -> int:
    parser = Options(
        "report",
        "Write the tables and plots of a sweep or a study: one HTML page that works\n"
        "offline, and the same content as LaTeX, Markdown, CSV, PDF and PNG files.",
        REPORT,
    )
    parser.add_argument("--list", action="store_true", help="list the store's sweeps, newest first")
    options = _structured(parser.read(argv))
    check_plots(options["plots"])
    with open_store(options.pop("tracking.uri")) as store:
        if options.pop("list"):
            _list(store)
            return 0
        page = report_on(store, options.pop("sweep"), **options, progress=logged_progress)
    figures = "" if options["plots"] == "none" else " and PDF and PNG in figures/"
    say(f"Wrote {page}, with LaTeX, Markdown and CSV in tables/{figures}.")
    say(f"Open {page.resolve().as_uri()}")
    return 0


def plot(argv: list[str]) -> int:
    keys = _structured(
        Options("plot", "Draw any measure of a sweep against any setting or cost.", PLOT).read(argv)
    )
    output = keys.pop("output") or "reports/plot.pdf"
    with open_store(keys.pop("tracking.uri")) as store:
        drawn = plot_of(store, keys.pop("sweep"), keys, keys.pop("style"), output)
    say(drawn.caption)
    say(f"Wrote {output}, and its numbers to {output.rpartition('.')[0]}.csv.")
    return 0


def table(argv: list[str]) -> int:
    keys = _structured(Options("table", "Tabulate any measure of a sweep.", TABLE).read(argv))
    output = keys.pop("output")
    with open_store(keys.pop("tracking.uri")) as store:
        found = table_of(store, keys.pop("sweep"), keys, keys.pop("style"), output).table
    if output:
        say(f"Wrote {output}.")
        return 0
    rows = [[f"{cell.text} {cell.detail}".strip() for cell in row] for row in found.rows]
    say_table(found.header, rows, left=found.labels)
    say(found.caption.replace(", with each problem's least in bold", ""))
    return 0


def _structured(options: Mapping[str, Any]) -> dict[str, Any]:
    """Read the values that are lists or dicts, which are written as Hydra's are."""
    found = dict(options)
    for key in found.keys() & {"where", "style", "x_limits", "y_limits"}:
        if found[key] and found[key].startswith(("{", "[")):
            from qterm.lab.cli.hydra.overrides import parse_value

            found[key] = parse_value(key, found[key])
    return found


def _list(store: Store) -> None:
    found = store.parents(("sweep", "study"))
    rows = [
        [
            row.id[:8],
            f"{datetime.fromtimestamp(row.started / 1000):%Y-%m-%d %H:%M}",
            row.tags[layout.KIND],
            row.status.lower(),
            row.tags[layout.COMMAND],
        ]
        for row in islice(found, MOST_LISTED)
    ]
    say_table(["id", "started", "kind", "status", "command"], rows, left=5)
    if older := sum(1 for _ in found):
        say(f"{older:,} older ones are not shown. qterm ui has them all.")
