"""Writes the report on what a store holds: the page, and the same content as files.

Matplotlib takes a second to load, which --help and a mistake should not wait for. So the modules
that draw are imported where they are needed.
"""

import os
from collections.abc import Callable
from contextlib import closing, suppress
from functools import partial
from pathlib import Path

from qterm.errors import InputError
from qterm.lab.analysis.style import DEFAULT_STYLE, HouseStyle, StyleSource, read_style
from qterm.lab.report.chosen import read_sweep
from qterm.lab.report.document import Document, Plot, Table
from qterm.lab.report.files import page_html, table_files, write_files
from qterm.lab.report.latex import document_latex
from qterm.lab.report.plaintext import document_markdown, records_csv
from qterm.lab.store import Store, layout
from qterm.support.files import user_path
from qterm.support.progress import Progress, log, no_progress

CONTENTS = ".contents"  # the files of the last report in a folder, which the next one replaces


def report_on(
    store: Store,
    names: str | None,
    *,
    output: str | os.PathLike[str] | None = None,
    baseline: str | None = None,
    cost: str | None = None,
    style: StyleSource = None,
    plots: str | None = None,
    progress: Progress = no_progress,
) -> Path:
    """Write the report and return its page. The arguments are the settings of `qterm report`."""
    check_plots(plots)
    house, parents = read_style(style), store.commands(names)
    for parent in parents:
        log.info(f"Reporting on {parent.id[:8]}: {parent.tags[layout.COMMAND]}")
    if [parent.tags[layout.KIND] for parent in parents] == ["study"]:
        from qterm.lab.report.study import study_document
        from qterm.lab.store.studies import read_with_siblings

        if baseline or cost:
            raise InputError(
                f"A study takes no {'baseline' if baseline else 'cost'}: it is measured by its "
                "objective, against the default parameters."
            )
        studies = read_with_siblings(store, parents[0])
        chosen = next(study for study in studies if study.id == parents[0].id)
        build = partial(study_document, studies, chosen, house, plots != "none")
        size = len(studies)
    else:
        from qterm.lab.report.convergence import MOST_PROBLEMS
        from qterm.lab.report.sweep import sweep_document

        sweep = read_sweep(store, parents)
        build = partial(sweep_document, sweep, store.curves, baseline, plots, house, progress, cost)
        size = len({run.problem_id or run.config.problem.name for run in sweep.runs})
        size = size if plots == "all" else min(size, MOST_PROBLEMS)
    name = "+".join(parent.id[:8] for parent in parents)
    folder = user_path(output or f"reports/{name}")
    framed = write_report(build, folder, progress, house, 0 if plots == "none" else 3 * size)
    attached = layout.REPORT_FILE if len(parents) == 1 else f"report-{name[:200]}.html"
    with suppress(InputError, OSError):  # the store may be read-only, or gone by now
        for parent in parents:
            store.backend.attach(parent, attached, framed.encode(errors="backslashreplace"))
    return folder / "index.html"


def check_plots(plots: str | None) -> None:
    if plots not in (None, "all", "none"):
        raise InputError(f"plots={plots} is not known. Give plots=all or plots=none, or neither.")


def write_report(
    build: Callable[[], Document],
    folder: Path,
    progress: Progress = no_progress,
    house: HouseStyle = DEFAULT_STYLE,
    expected_plots: int = 0,
) -> str:
    """Build the document in the style and write it. Return its page as a frame should show it."""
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
    contents: dict[str, str | bytes] = {**images, "index.html": page_html(document, images)}
    contents |= {
        "report.md": document_markdown(document),
        "report.tex": document_latex(document, house),
    }
    contents |= {f"{name}.csv": records_csv(rows) for name, rows in document.data.items()}
    for table in (block for block in document.blocks() if isinstance(block, Table)):
        contents |= {
            f"tables/{table.name}.{k}": text for k, text in table_files(table, house).items()
        }

    listing = folder / CONTENTS
    earlier = set(listing.read_text("utf-8").splitlines()) if listing.is_file() else set()
    if foreign := [name for name in contents if name not in earlier and (folder / name).exists()]:
        raise InputError(
            f"The report would overwrite {folder / foreign[0]}, which no report wrote. Choose "
            "another folder with output=FOLDER."
        )
    # A table left from an earlier report would pass for one of this report, so it goes.
    present = [*folder.glob("*"), *folder.glob("tables/*"), *folder.glob("figures/*")]
    stale = [p for p in present if p.relative_to(folder).as_posix() in earlier - contents.keys()]
    write_files(folder, contents | {CONTENTS: "\n".join(contents)}, stale)
    return page_html(document, images, is_framed=True)
