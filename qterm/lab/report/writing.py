"""Writes the report on what a store holds: the page, and the same content as files.

Matplotlib takes a second to load, which --help and a mistake should not wait for. So the modules
that draw are imported where they are needed.
"""

import base64
import os
from collections.abc import Callable
from contextlib import ExitStack, closing, suppress
from functools import partial
from pathlib import Path

import jinja2

from qterm.errors import InputError
from qterm.lab.analysis.style import DEFAULT_STYLE, HouseStyle, read_style
from qterm.lab.report.document import Document, Plot, Table
from qterm.lab.report.latex import document_latex, table_latex
from qterm.lab.report.plaintext import document_markdown, records_csv, table_markdown
from qterm.lab.store import Store, StoredRun, layout
from qterm.support.files import replacing
from qterm.support.progress import Progress, count, log, no_progress

KINDS = ("sweep", "study")
PAGE_ROWS, PAGE_COLUMNS = 200, 40
CONTENTS = ".contents"  # the files of the last report in a folder, which the next one replaces


def report_on(
    store: Store,
    ids: str | None,
    *,
    output: str | os.PathLike[str] | None = None,
    baseline: str | None = None,
    style: str | os.PathLike[str] | None = None,
    plots: str | None = None,
    progress: Progress = no_progress,
) -> Path:
    """Write the report and return its page. The arguments are the settings of `qterm report`."""
    check_plots(plots)
    house, parents = read_style(Path(style) if style else None), _parents(store, ids)
    for parent in parents:
        log.info(f"Reporting on {parent.id[:8]}: {parent.tags[layout.COMMAND]}")
    if parents[0].tags[layout.KIND] == "study":
        build, size = _study_builder(store, parents[0], baseline, house)
    else:
        build, size = _sweep_builder(store, parents, baseline, bool(plots), house, progress)
    name = "+".join(parent.id[:8] for parent in parents)
    folder = Path(output or f"reports/{name}").expanduser()
    page = write_report(build, folder, progress, house, expected_plots=size)
    attached = layout.REPORT_FILE if len(parents) == 1 else f"report-{name[:200]}.html"
    with suppress(InputError, OSError):  # the store may be read-only, or gone by now
        for parent in parents:
            store.attach(parent, attached, page.read_bytes())
    return page


def check_plots(plots: str | None) -> None:
    if plots not in (None, "all"):
        raise InputError(f"plots={plots} is not known. Give plots=all, or leave it out.")


def _parents(store: Store, ids: str | None) -> list[StoredRun]:
    found = store.commands(ids)
    studies = [parent for parent in found if parent.tags[layout.KIND] == "study"]
    if studies and len(found) > 1:
        raise InputError(f"Only sweeps can be joined, and {studies[0].id[:8]} is a study.")
    return found


def _sweep_builder(
    store: Store,
    parents: list[StoredRun],
    baseline: str | None,
    every_plot: bool,
    house: HouseStyle,
    progress: Progress,
) -> tuple[Callable[[], Document], int]:
    """What builds the document, and about how many plots it will have."""
    from qterm.lab.analysis.joining import Joined, join
    from qterm.lab.report.curves import MOST_PROBLEMS
    from qterm.lab.report.sweep import sweep_document

    sweeps = [store.sweep(parent.id) for parent in parents]
    sweep = join(sweeps, lambda run_id: store.file(run_id, "rule.py"))
    for warning in sweep.warnings if isinstance(sweep, Joined) else ():
        log.warning(warning)
    if sweep.deleted:
        log.warning(f"The report lacks {count(sweep.deleted, 'deleted job')}. Run the sweep again.")
    if sweep.unfinished:
        log.warning(
            f"The report lacks {count(sweep.unfinished, 'job')} that did not finish. If that "
            "command was stopped, run it again to go on."
        )
    problems = len({run.problem_id or run.config.problem.name for run in sweep.runs})
    build = partial(sweep_document, sweep, store.curves, baseline, every_plot, house, progress)
    return build, 3 * (problems if every_plot else min(problems, MOST_PROBLEMS))


def _study_builder(
    store: Store, parent: StoredRun, baseline: str | None, house: HouseStyle
) -> tuple[Callable[[], Document], int]:
    """What builds the document, and about how many plots it will have."""
    from qterm.lab.report.study import study_document
    from qterm.lab.store.studies import read_with_siblings

    if baseline:
        raise InputError(
            "A study takes no baseline: it is measured against the default parameters."
        )
    studies = read_with_siblings(store, parent)
    chosen = next(study for study in studies if study.id == parent.id)
    return partial(study_document, studies, chosen, house), 3 * len(studies)


def write_report(
    build: Callable[[], Document],
    folder: Path,
    progress: Progress = no_progress,
    house: HouseStyle = DEFAULT_STYLE,
    expected_plots: int = 0,
) -> Path:
    """Build the document in the style, write it, and return the page's path."""
    from qterm.lab.report.drawing import Renderer
    from qterm.lab.report.plotting import in_style

    images: dict[str, bytes] = {}
    with closing(Renderer(house, expected_plots)) as renderer, in_style(house):
        document = build()
        plots = [block for block in document.blocks() if isinstance(block, Plot)]
        with progress(len(plots), "plots") as advance:
            for files in renderer.files(plots):
                images |= files
                advance()
    texts = _texts(document, house) | {"index.html": _page(document, images)}
    contents = images | {name: t.encode(errors="backslashreplace") for name, t in texts.items()}
    try:
        _replace_contents(folder, contents)
    except OSError as error:
        raise InputError(
            f"Cannot write the report to {folder}: {error.strerror}. Choose another folder with "
            "output=FOLDER."
        ) from error
    return folder / "index.html"


def _texts(document: Document, house: HouseStyle) -> dict[str, str]:
    texts = {
        "report.md": document_markdown(document),
        "report.tex": document_latex(document, house),
    }
    texts |= {f"{name}.csv": records_csv(rows) for name, rows in document.data.items()}
    for table in (block for block in document.blocks() if isinstance(block, Table)):
        texts[f"tables/{table.name}.tex"] = table_latex(table, house)
        texts[f"tables/{table.name}.md"] = table_markdown(table)
        texts[f"tables/{table.name}.csv"] = records_csv(table.records)
    return texts


def _page(document: Document, images: dict[str, bytes]) -> str:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("qterm.lab.report", "."),
        autoescape=True,
        trim_blocks=True,
        lstrip_blocks=True,
        undefined=jinja2.StrictUndefined,
    )
    environment.tests["table"] = lambda block: isinstance(block, Table)
    return environment.get_template("page.html").render(
        document=document,
        visible=lambda table: table.part(slice(PAGE_ROWS), slice(PAGE_COLUMNS)),
        encoded=lambda plot: base64.b64encode(images[f"figures/{plot.name}.png"]).decode(),
    )


def _replace_contents(folder: Path, contents: dict[str, bytes]) -> None:
    """A table left from an earlier report would pass for one of this report, so it goes."""
    listing = folder / CONTENTS
    earlier = set(listing.read_text("utf-8").splitlines()) if listing.exists() else set()
    foreign = [name for name in contents if name not in earlier and (folder / name).exists()]
    if foreign:
        raise InputError(
            f"The report would overwrite {folder / foreign[0]}, which no report wrote. Choose "
            "another folder with output=FOLDER."
        )
    with ExitStack() as written:  # no file takes its place until all are whole
        for name, content in (contents | {CONTENTS: "\n".join(contents).encode()}).items():
            written.enter_context(replacing(folder / name)).write_bytes(content)
        for path in [*folder.glob("*"), *folder.glob("tables/*"), *folder.glob("figures/*")]:
            if path.relative_to(folder).as_posix() in earlier - contents.keys():
                path.unlink()
