"""The `qterm` command."""

import errno
import gc
import importlib
import os
import signal
import sys
from collections.abc import Sequence
from pathlib import Path
from types import ModuleType

from qterm.errors import InputError
from qterm.lab.cli.console import note, note_once, say
from qterm.support.progress import warnings_to
from qterm.version import __version__

SUBCOMMANDS = {
    "report": ("qterm.lab.cli.report", "main"),
    "plot": ("qterm.lab.cli.report", "plot"),
    "table": ("qterm.lab.cli.report", "table"),
    "paper": ("qterm.lab.cli.paper", "main"),
    "figure1": ("qterm.lab.cli.figure1", "main"),
    "ui": ("qterm.lab.cli.ui", "main"),
    "list": ("qterm.lab.cli.notebook", "list_commands"),
    "delete": ("qterm.lab.cli.notebook", "delete"),
    "copy": ("qterm.lab.cli.notebook", "copy"),
    "methods": ("qterm.lab.cli.listings", "methods"),
    "problems": ("qterm.lab.cli.listings", "problems"),
    "matrices": ("qterm.lab.cli.listings", "matrices"),
}


class _Terminated(KeyboardInterrupt):
    """SIGTERM, handled as Ctrl-C is."""


def _terminate(*_: object) -> None:
    raise _Terminated


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command line, and return its exit status. Bad input gets a message, no traceback."""
    before = signal.signal(signal.SIGTERM, _terminate)
    for stream in (sys.stdout, sys.stderr):  # a Windows pipe may have no τ
        getattr(stream, "reconfigure", lambda **_: None)(errors="backslashreplace")
    words = list(sys.argv[1:] if argv is None else argv)
    try:
        with warnings_to(note_once):
            return _dispatch(words)
    except InputError as error:
        note(f"qterm: {error}")
        return 2
    except MemoryError as error:
        note(f"qterm: Out of memory. {error}")
        return 1
    except KeyboardInterrupt as stop:
        kept = " Finished jobs are kept, and the same command goes on from there."
        note("Stopped." + ("" if words and words[0] in SUBCOMMANDS else kept))
        return 128 + (signal.SIGTERM if isinstance(stop, _Terminated) else signal.SIGINT)
    except OSError as error:
        # Windows has one code for a closed pipe and for a name that no file may have.
        is_invalid = sys.platform == "win32" and error.errno == errno.EINVAL
        if isinstance(error, BrokenPipeError) or (is_invalid and not error.filename):
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # `head` has had enough
            return 1
        if isinstance(error, PermissionError) or is_invalid:  # even asking for a file can raise it
            note(f"qterm: Cannot use {error.filename or 'a file'}: {error.strerror or error}.")
            return 2
        raise
    finally:
        signal.signal(signal.SIGTERM, before)
        if argv is None:  # the process ends now, and collecting Numba's objects takes half a second
            gc.freeze()


def _dispatch(argv: list[str]) -> int:
    figure = {"experiment=figure1", "+experiment=figure1"}
    if figure & set(argv):  # it is one plot and no sweep, so it has its own command
        argv = ["figure1", *(word for word in argv if word not in {*figure, "-m", "--multirun"})]
    if argv[1:] and argv[1] in SUBCOMMANDS and argv[0] in ("help", "--help", "-h"):
        argv = [argv[1], "--help"]
    if argv and argv[0] in SUBCOMMANDS:
        module, function = SUBCOMMANDS[argv[0]]
        return getattr(_load(module), function)(argv[1:])
    if {"-h", "--help"} & set(argv) or argv[:1] == ["help"]:
        say(Path(__file__).with_name("help.txt").read_text(encoding="utf-8").rstrip())
        return 0
    if "--version" in argv:
        say(f"qterm {__version__}")
        return 0
    if argv and argv[0].isalnum() and not "".join(argv[1:]).startswith("="):
        raise InputError(
            f"There is no command '{argv[0]}'. The commands are {', '.join(SUBCOMMANDS)}. "
            "To solve, give settings such as method=alg1 problem=set3."
        )
    if argv == ["-sc", "query=bash"]:
        completions = _load("qterm.lab.cli.completion").completions
        line = os.environ.get("COMP_LINE", "")
        say(" ".join(completions(line[: int(os.environ.get("COMP_POINT") or len(line))])))
        return 0
    return _load("qterm.lab.cli.solve").main(argv)


def _load(module: str) -> ModuleType:
    """Import what a command needs, which takes a second."""
    if module in sys.modules:
        return sys.modules[module]
    before = signal.getsignal(signal.SIGINT)
    if before is signal.default_int_handler:  # a library would make an ImportError of Ctrl-C
        signal.signal(signal.SIGINT, lambda *_: os._exit(128 + signal.SIGINT))
    gc.disable()  # modules leave no garbage, and to look for it takes a tenth of the time
    try:
        return importlib.import_module(module)
    finally:
        gc.freeze()
        gc.enable()
        signal.signal(signal.SIGINT, before)
