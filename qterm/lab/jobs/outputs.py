"""Writes a solution to the file `output`, unless that would replace what the command reads."""

import os
import tempfile
import unicodedata
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from qterm.errors import InputError
from qterm.lab.jobs.identity import named_files
from qterm.lab.jobs.job import make_problem, method_code_of, paths_of, problem_code_of
from qterm.lab.model.command import Command
from qterm.lab.model.config import OUTPUT_SUFFIXES, JobConfig
from qterm.lab.store.paths import SERVED_ARTIFACTS, SPARE_ARTIFACTS, USUAL_ARTIFACTS, locate
from qterm.problems import suitesparse
from qterm.support.files import is_writable, replacing, user_path

_BESIDE_A_STORE = (USUAL_ARTIFACTS, SPARE_ARTIFACTS, SERVED_ARTIFACTS)


class _Place(NamedTuple):
    """Where a path leads, whatever links and spelling it takes to get there."""

    existing: tuple[int, int] | str  # the device and inode of the file, or of its nearest folder
    rest: str  # the part of the path that does not exist yet, in lower case


def check_output(path: str | os.PathLike[str]) -> None:
    """Refuse a path that `write_vector` could not write, so that no solve is wasted on it."""
    file = user_path(path)
    if file.suffix.lower() not in OUTPUT_SUFFIXES:
        raise InputError(f"The output {file} must end in one of {', '.join(OUTPUT_SUFFIXES)}.")
    if file.is_dir():
        raise InputError(f"The output {file} is a folder.")
    folder = next(parent for parent in file.absolute().parents if parent.exists())
    if not is_writable(folder):
        raise InputError(f"Cannot write {file}: {folder} is not a folder that you may write to.")


def write_vector(path: str | os.PathLike[str], x: ArrayLike) -> None:
    """Write x, to the last bit, as .npy, .mtx or .txt. An old file stays whole if this fails."""
    check_output(path)
    file = user_path(path)
    values = np.asarray(x, dtype=np.float64)
    try:
        with replacing(file) as partial, partial.open("wb") as stream:
            if file.suffix.lower() == ".npy":
                np.save(stream, values)
                return
            if file.suffix.lower() == ".mtx":
                stream.write(b"%%%%MatrixMarket matrix array real general\n%d 1\n" % len(values))
            np.savetxt(stream, values, fmt="%.17g")
    except OSError as error:
        raise InputError(f"Cannot write {file}: {error.strerror}.") from error


def check_outputs(
    outputs: Sequence[str | None], configs: Sequence[JobConfig], command: Command
) -> None:
    """Refuse outputs that are one file, or would replace an input. No file is read for this."""
    if not (given := [output for output in dict.fromkeys(outputs) if output]):
        return
    files = {_place(path): f"{what} {path}" for what, path in _files_read(configs, command)}
    folders = {_place(path): f"{what} {path}" for what, path in _own_folders(command)}
    written: dict[_Place, list[str]] = {}
    for output in given:
        check_output(output)
        place = _place(output)
        if place in files:
            raise InputError(f"output={output} would overwrite {files[place]}. Give another name.")
        for parent in map(_place, _real(output).parents):
            if parent in folders:
                raise InputError(f"output={output} lies in {folders[parent]}. Write it elsewhere.")
        for other in written.setdefault(place, []):
            if _are_one_file(other, output):
                raise InputError(f"output={other} and output={output} are the same file.")
        written[place].append(output)


def _files_read(configs: Sequence[JobConfig], command: Command) -> Iterator[tuple[str, Path]]:
    """Yield the description and the path of each file that a command may read."""
    for problem in {repr(config.problem): config.problem for config in configs}.values():
        code = problem_code_of(problem)
        for path, what in make_problem(problem, code).input_paths().items():
            yield f"or hide {what}, which is looked for in", path
        yield from (("the problem's file", Path(path)) for path in paths_of(code))
        for key, path in named_files(problem).items() if code else ():
            yield f"the file of problem.{key},", path
    for method in {method_code_of(config.method) for config in configs}:
        yield from (("the method's file", Path(path)) for path in paths_of(*method.classes))
    yield from (("the config file", path) for path in command.config_files)
    if scheduler := command.running.scheduler:
        yield "the scheduler's file", Path(scheduler)
    if isinstance(store := locate(command.running.tracking.uri), Path):
        for suffix in ("", "-wal", "-shm", "-journal"):
            yield "the store's file", Path(f"{store}{suffix}")


def _own_folders(command: Command) -> Iterator[tuple[str, Path]]:
    yield "the cache of matrices", suitesparse.cache_dir()
    yield "qterm's working folder", Path(".qterm")
    store = locate(command.running.tracking.uri)
    beside = store.parent if isinstance(store, Path) else Path()  # a server may be serving this one
    yield from (("the store's folder", beside / name) for name in _BESIDE_A_STORE)


def _real(path: str | Path) -> Path:
    return Path(os.path.realpath(os.path.expanduser(path)))


def _nearest_existing(real: Path) -> Path:
    return next((part for part in (real, *real.parents) if os.path.exists(part)), Path())


def _place(path: str | Path) -> _Place:
    real = _real(path)
    existing = _nearest_existing(real)
    status = existing.stat()
    # Some network drives number no inodes.
    identity = (status.st_dev, status.st_ino) if status.st_ino else os.path.normcase(existing)
    rest = "/".join(real.parts[len(existing.parts) :])
    return _Place(identity, unicodedata.normalize("NFC", rest).casefold())


def _are_one_file(first: str, second: str) -> bool:
    """Tell whether two paths of one `_Place`, which may differ in letter case, are one file."""
    existing = _nearest_existing(_real(first))
    return _real(first) == _real(second) or existing.is_file() or _ignores_case(existing)


def _ignores_case(folder: Path) -> bool:
    with tempfile.NamedTemporaryFile(prefix=".qterm", dir=folder) as probe:
        return (folder / Path(probe.name).name.upper()).exists()
