"""Answers bash's Tab key. Hydra's own answers know no lists, commands or users' files."""

import glob
import os
import shlex
from collections.abc import Iterable, Sequence
from contextlib import suppress

from qterm.errors import InputError
from qterm.lab.cli.dispatch import SUBCOMMANDS
from qterm.lab.cli.hydra.app import composer_for, read_flags
from qterm.lab.cli.hydra.overrides import key_of, parse, tidy
from qterm.lab.cli.hydra.sweeps import read_sweep
from qterm.lab.jobs.expansion import combine
from qterm.lab.model.config import flatten

_FLAGS = ("--cfg", "--config-dir", "--config-name", "--config-path", "--help", "--multirun")
_PATHS = ("problem.path", "problem.rhs", "problem.x0", "output", "tracking.uri", "tune.folder")
_CLASS_FILES = {"method": (".py", ".yaml", os.sep), "problem": (".py", os.sep)}
_CLASS_FILES["method.line_search"] = _CLASS_FILES["problem"]
_GROUPS = ("method", "problem", "precond", "experiment", "tune", "hydra/launcher")
_FOLDERS = ("hydra.run.dir", "hydra.sweep.dir")
_HYDRA = (*_FOLDERS, "hydra.sweep.subdir", "hydra.output_subdir", "hydra.job.chdir")
_SWITCHES = ("compiled", "lockstep", "resume", "hydra.job.chdir")


def completions(line: str) -> list[str]:
    """Return what the last word of a command line can become. With none, bash offers files."""
    typed, _, word = line.rpartition(" ")
    with suppress(InputError, ValueError):  # a line that is being typed is often wrong
        program, *before = shlex.split(typed)
        before = before[1:] if os.path.basename(program).startswith("python") else before
        if not (before and before[0] in SUBCOMMANDS):
            return sorted({found for found in _candidates(before, word) if found.startswith(word)})
    return []


def _candidates(before: Sequence[str], word: str) -> Iterable[str]:
    if word.startswith("-"):
        return _FLAGS
    flags = read_flags(before)
    key, equals, value = word.partition("=")
    with composer_for(flags) as composer:
        if equals:
            last = value.rpartition(",")[2]
            values = [
                *composer.repository.get_group_options(key_of(key)),
                *_values(key_of(key), last),
            ]
            return [word.removesuffix(last) + value for value in values]
        # The groups decide which keys there are, and a problem's name or path implies one.
        chosen = [
            override
            for override in map(tidy, flags.overrides)
            if not parse(override).is_hydra_override()
            if key_of(override) in ("problem.name", "problem.path")
            or composer.is_group(key_of(override))
        ]
        jobs, _ = combine(read_sweep(composer, chosen)[0], composer.compose)
    keys = {*(key for job in jobs for key in flatten(job.defaults.config)), *_GROUPS, *_HYDRA}
    keys -= {"method.name", "method.file", "problem.kind", "problem.file", "precond.name"}
    return [*(_next_part(key, word) for key in keys), *(() if before else SUBCOMMANDS)]


def _next_part(key: str, word: str) -> str:
    """Return a key as far as its first dot after what has been typed."""
    dot = key.find(".", len(word))
    return f"{key}=" if dot < 0 else key[: dot + 1]


def _values(key: str, start: str) -> list[str]:
    if key in _SWITCHES:
        return ["true", "false"]
    if key not in (*_PATHS, *_FOLDERS, *_CLASS_FILES):
        return []
    paths = glob.glob(f"{glob.escape(start)}*")
    paths = [path + os.sep if os.path.isdir(path) else path for path in paths]
    return [path for path in paths if path.endswith(_CLASS_FILES.get(key, ""))]
