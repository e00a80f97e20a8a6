"""Everything that the command line prints goes through here, so that no password does."""

import sys
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import cache

from qterm.support.text import redact

QUIET_SECONDS = 5.0


def say(text: str) -> None:
    print(redact(text), flush=True)


def note(text: str) -> None:
    """Print a remark or a warning, apart from the results."""
    print(redact(text), file=sys.stderr, flush=True)


@cache
def note_once(text: str) -> None:
    note(text)


def say_table(headings: Sequence[str], rows: Iterable[Sequence[str]], left: int = 1) -> None:
    """Print columns, of which the first `left` are text. No cell is cut or wrapped."""
    lines = [headings, *rows]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    lines.insert(1, ["-" * width for width in widths])
    for line in lines:
        cells = [
            cell.ljust(width) if index < left else cell.rjust(width)
            for index, (cell, width) in enumerate(zip(line, widths, strict=True))
        ]
        say("  ".join(cells).rstrip())


@contextmanager
def progress(total: int, unit: str) -> Iterator[Callable[[], None]]:
    """Show a progress bar if there is a terminal, and yield the function that advances it."""
    if not (total and sys.stderr.isatty()):
        yield lambda: None
        return
    from rich import progress as bars
    from rich.console import Console

    with bars.Progress(
        bars.SpinnerColumn(),
        bars.BarColumn(),
        bars.MofNCompleteColumn(),
        bars.TextColumn(unit),
        bars.TimeElapsedColumn(),
        bars.TimeRemainingColumn(),
        console=Console(stderr=True),
        transient=True,
        redirect_stdout=sys.stdout.isatty(),
        refresh_per_second=4,
    ) as bar:
        task = bar.add_task(unit, total=total)
        yield lambda: bar.advance(task)


@contextmanager
def logged_progress(total: int, unit: str) -> Iterator[Callable[[], None]]:
    """Show a progress bar on a terminal, and elsewhere print a line every few seconds."""
    done, last_line = 0, time.monotonic()

    def advance() -> None:
        nonlocal done, last_line
        done += 1
        if time.monotonic() - last_line >= QUIET_SECONDS:
            note(f"{done:,} of {total:,} {unit}")
            last_line = time.monotonic()

    with progress(total, unit) as move_bar:
        yield move_bar if sys.stderr.isatty() else advance
