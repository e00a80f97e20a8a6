"""Writes sets of files, so that none takes the place of an earlier one until all are whole."""

import base64
from collections.abc import Iterable, Mapping
from contextlib import ExitStack
from pathlib import Path

import jinja2

from qterm.errors import InputError
from qterm.lab.analysis.style import HouseStyle
from qterm.lab.report.document import Document, Table
from qterm.lab.report.latex import table_latex
from qterm.lab.report.plaintext import records_csv, table_markdown
from qterm.support.files import replacing

Contents = Mapping[str, str | bytes]  # by each file's path within a folder

PAGE_ROWS, PAGE_COLUMNS = 200, 40
PRINTED_LETTERS = 105  # in a line of a table on A4 or letter paper


def write_files(folder: Path, contents: Contents, stale: Iterable[Path] = ()) -> None:
    """Write the files, and delete those that are `stale`. One that is held open stops no other."""
    held = []
    try:
        with ExitStack() as unless_whole:
            pending = [unless_whole.enter_context(ExitStack()) for _ in contents]
            for own, (name, content) in zip(pending, contents.items(), strict=True):
                data = (
                    content.encode(errors="backslashreplace")
                    if isinstance(content, str)
                    else content
                )
                own.enter_context(replacing(folder / name)).write_bytes(data)
            for own, name in zip(pending, contents, strict=True):
                try:
                    own.close()
                except OSError as error:
                    held.append(f"{folder / name} ({error.strerror})")
        for path in stale:
            path.unlink(missing_ok=True)
    except OSError as error:
        raise InputError(
            f"Cannot write to {folder}: {error.strerror}. Choose another place with output=."
        ) from error
    if held:
        raise InputError(
            f"Cannot replace {', '.join(held)}. Close it if another program has it open, and run "
            "this again. Any other files are new."
        )


def table_files(table: Table, house: HouseStyle) -> dict[str, str]:
    """Return a table in each format, by the ending of its file."""
    return {
        "tex": table_latex(table, house),
        "md": table_markdown(table),
        "csv": records_csv(table.records),
    }


def page_html(document: Document, images: Mapping[str, bytes], is_framed: bool = False) -> str:
    """Return the page, which needs no other file. Links do not work in a frame, as in MLflow's."""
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
        is_framed=is_framed,
        printed_letters=PRINTED_LETTERS,
        visible=lambda table: table.part(slice(PAGE_ROWS), slice(PAGE_COLUMNS)),
        encoded=lambda plot: base64.b64encode(images[f"figures/{plot.name}.png"]).decode(),
    )
