"""A paper in one file: its sweeps, and the figures and tables that are made from them."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from importlib.metadata import version
from pathlib import Path

from qterm.errors import InputError
from qterm.lab.analysis.requests import PLOT_KEYS, TABLE_KEYS, Request, names_in
from qterm.lab.analysis.results import Results
from qterm.lab.analysis.style import HouseStyle, read_keys, read_style, text
from qterm.lab.model.records import Run
from qterm.lab.model.yaml_files import read_yaml
from qterm.lab.report.charts import draw, full_caption
from qterm.lab.report.chosen import read_sweep, tabulate
from qterm.lab.report.document import Block, Document, Plot, sections_of
from qterm.lab.report.drawing import plot_files
from qterm.lab.report.files import page_html, table_files, write_files
from qterm.lab.report.plaintext import records_csv
from qterm.lab.report.plotting import in_style, styles_for
from qterm.lab.report.sweep import warnings_about
from qterm.lab.store import Store
from qterm.support.files import user_path
from qterm.version import __version__

_ENDINGS = {"figure": ("pdf", "png", "csv"), "table": ("tex", "md", "csv")}
_LIBRARIES = ("NumPy", "SciPy", "Numba", "Matplotlib")


@dataclass(frozen=True)
class Exhibit:
    """One figure or table of a paper."""

    kind: str  # figure or table
    name: str
    sweeps: tuple[str, ...]
    request: Request
    style: HouseStyle

    def blamed(self, error: InputError) -> InputError:
        return InputError(f"In the {self.kind} {self.name}: {error}")


@dataclass(frozen=True)
class Paper:
    """What a paper's file holds. Its paths are relative to the file."""

    title: str
    output: Path
    sweeps: dict[str, str]  # each one's settings, as on the command line, by its name
    exhibits: list[Exhibit]

    def measures_of(self, sweep: str) -> set[str]:
        """Return the keys of the measures that it shows of a sweep."""
        asked = (exhibit.request.y for exhibit in self.exhibits if sweep in exhibit.sweeps)
        return {y for y in asked if y and y.isidentifier()}

    def check(self, jobs: Mapping[str, Sequence[Run]]) -> None:
        """Refuse what cannot be made from the jobs of each sweep, which need not have run."""
        for exhibit in self.exhibits:
            try:
                everything = Results([run for runs in jobs.values() for run in runs])
                for name in exhibit.style.names:
                    everything.named(name)
                runs = [run for name in exhibit.sweeps for run in jobs[name]]
                results = exhibit.request.select(Results(runs, exhibit.style))
                exhibit.request.check(results, exhibit.style, exhibit.kind == "figure")
            except InputError as error:
                raise exhibit.blamed(error) from None


def read_paper(path: Path) -> Paper:
    sections = {
        "output": text,
        "style": _as_given,
        "sweeps": _named,
        "figures": _named,
        "tables": _named,
    }
    given = read_keys(read_yaml(path, "the paper"), sections, str(path))
    parts = {key: _named(given.get(key, {})) for key in ("sweeps", "figures", "tables")}
    if not (parts["sweeps"] and (parts["figures"] or parts["tables"])):
        raise InputError(f"{path} must name sweeps, and figures or tables to make from them.")
    sweeps = read_keys(parts["sweeps"], dict.fromkeys(parts["sweeps"], text), str(path))
    style, exhibits = _style_keys(given.get("style")), []
    for kind, readers in (("figure", PLOT_KEYS), ("table", TABLE_KEYS)):
        for name, keys in parts[f"{kind}s"].items():
            owner = f"The {kind} {name}"
            own = read_keys(keys or {}, {**readers, "sweep": names_in, "style": _as_given}, owner)
            chosen = names_in(own.pop("sweep", list(sweeps) if len(sweeps) == 1 else []))
            if not chosen or not sweeps.keys() >= set(chosen):
                raise InputError(
                    f"{owner} must name its sweep: {', '.join(sweeps)} or a list of them."
                )
            house = replace(read_style(style | _style_keys(own.pop("style", None))), is_shared=True)
            exhibits.append(Exhibit(kind, name, tuple(chosen), Request(**own), house))  # type: ignore[arg-type]
    output = user_path(str(given.get("output", "build")))
    return Paper(path.name, output, {name: str(line) for name, line in sweeps.items()}, exhibits)


def write_paper(paper: Paper, store: Store, ids: Mapping[str, str]) -> Path:
    """Write the figures and tables from the stored sweeps of these ids, and return their page."""
    groups = dict.fromkeys(exhibit.sweeps for exhibit in paper.exhibits)
    sweeps = {
        own: read_sweep(store, store.commands([ids[name] for name in own]), are_current=True)
        for own in groups
    }
    contents: dict[str, str | bytes] = {}
    blocks: dict[str, list[Block | None]] = {"Figures": [], "Tables": []}
    charts, images = [], dict[str, bytes]()
    for exhibit in paper.exhibits:
        request, house, name = exhibit.request, exhibit.style, exhibit.name
        try:
            whole = Results(sweeps[exhibit.sweeps].runs, house)
            if exhibit.kind == "figure":
                charts.append(
                    (exhibit, whole, request.chart(request.select(whole), house, store.curves))
                )
                continue
            blocks["Tables"].append(table := tabulate(request, whole, house, name).table)
        except InputError as error:
            raise exhibit.blamed(error) from None
        contents |= {f"tables/{name}.{k}": own for k, own in table_files(table, house).items()}
    lines = [[heading.variant for heading in chart.legend] for _, _, chart in charts]
    for exhibit, whole, chart in charts:
        with in_style(exhibit.style):
            figure = draw(chart, styles_for(lines, whole.looks), exhibit.style)
            caption = full_caption(replace(chart, caption=exhibit.request.caption or chart.caption))
            blocks["Figures"].append(Plot(exhibit.name, caption, figure))
            images |= plot_files(exhibit.name, figure)
        contents[f"figures/{exhibit.name}.csv"] = records_csv(chart.records())
    versions = ", ".join(
        [f"qterm {__version__}", *(f"{name} {version(name)}" for name in _LIBRARIES)]
    )
    facts = {f"Sweep {name}": line for name, line in paper.sweeps.items()} | {"Versions": versions}
    warnings = [
        f"{' + '.join(names)}: {warning}"
        for names, sweep in sweeps.items()
        for warning in warnings_about(sweep, Results(sweep.runs))
    ]
    contents |= images
    contents["index.html"] = page_html(
        Document(paper.title, facts, sections_of(blocks), warnings), images
    )
    write_files(paper.output, contents, _stale(paper.output, contents))
    return paper.output / "index.html"


def _stale(folder: Path, contents: Mapping[str, object]) -> list[Path]:
    """Return the files that the folder's page lists and that the paper no longer names."""
    page = folder / "index.html"
    earlier = page.read_text("utf-8", errors="replace") if page.is_file() else ""
    found = re.findall(r'<figure [^>]*id="(figure|table)-([\w-]+)"', earlier)
    names = [f"{kind}s/{name}.{ending}" for kind, name in found for ending in _ENDINGS[kind]]
    return [folder / name for name in names if name.lower() not in map(str.lower, contents)]


def check_output(folder: Path) -> None:
    """Refuse a folder whose page is not a paper's, before anything is solved."""
    page = folder / "index.html"
    if any(part.is_file() for part in (folder, *folder.parents)):
        raise InputError(f"The paper's output, {folder}, cannot be made, as a file is in the way.")
    if page.exists() and b"<dt>Versions</dt>" not in page.read_bytes():
        raise InputError(
            f"The paper would overwrite {page}, which no paper wrote. Change its output."
        )


def _as_given(value: object) -> object:
    return value


def _style_keys(source: object) -> dict[str, object]:
    keys = source if isinstance(source, Mapping | None) else read_yaml(str(source), "the style")
    read_style(keys)  # type: ignore[arg-type]
    return dict(keys or {})  # type: ignore[call-overload]


def _named(value: object) -> dict[str, object]:
    names = [*map(str, value)] if isinstance(value, Mapping) else [""]
    are_plain = all(re.fullmatch(r"[A-Za-z0-9][\w-]{0,79}", name, re.ASCII) for name in names)
    if not (isinstance(value, Mapping) and are_plain) or len({*map(str.lower, names)}) < len(names):
        raise ValueError("lines that begin with different names, made of letters, digits, - and _")
    return dict(zip(names, value.values(), strict=True))
