"""The SuiteSparse Matrix Collection: QTERM_MATRIX_DIR first, then the cache, then a download."""

import csv
import difflib
import os
import re
import time
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from qterm.errors import InputError
from qterm.problems.files.data_file import DataFile
from qterm.support.download import DownloadFailed, NotOnServer, download
from qterm.support.files import cache_root, keep, locked, user_path
from qterm.support.limits import Unsupported, by, check_shape, naming
from qterm.support.progress import log
from qterm.support.text import without_login

DEFAULT_URL = "https://sparse.tamu.edu"
CACHE_FORMAT = "v1"
INDEX_FILE = "ssstats.csv"
INDEX_FRESH_SECONDS = 24 * 3600
SERVED = (("MM", ".tar.gz"), ("mat", ".mat"), ("RB", ".tar.gz"))
SUFFIXES = (
    *(".mtx", ".mtx.gz", ".tar.gz", ".tgz", ".tar", ".mat", ".rb", ".hb", ".rsa", ".rua", ".psa"),
    *(".npz", ".npy", ".zip", ".csv", ".txt"),
)
# Groups and names become paths in the cache, so they hold no slash and no dot.
WORD = r"[A-Za-z0-9_+-]{1,100}"


class ListedMatrix(NamedTuple):
    """What the collection's index says of one matrix."""

    group: str
    name: str
    n: int
    nnz: int  # in both triangles, without stored zeros
    kind: str = "structural problem"
    cached: bool = False
    columns: int | None = None  # where the matrix is not square
    positive_definite: bool = True

    @property
    def full_name(self) -> str:
        return f"{self.group}/{self.name}"

    @property
    def shape(self) -> tuple[int, int]:
        return self.n, self.columns or self.n


PAPER = [
    ListedMatrix("HB", "bcsstk14", 1806, 63454),
    ListedMatrix("HB", "bcsstk15", 3948, 117816),
    ListedMatrix("HB", "bcsstk17", 10974, 428650),
    ListedMatrix("HB", "bcsstk18", 11948, 149090),
    ListedMatrix("Boeing", "msc01440", 1440, 44998),
    ListedMatrix("Boeing", "msc04515", 4515, 97707),
    ListedMatrix("FIDAP", "ex15", 6867, 98671, "computational fluid dynamics problem"),
    ListedMatrix("TKK", "cbuckle", 13681, 676515),
    ListedMatrix("Oberwolfach", "gyro_k", 17361, 1021159, "duplicate model reduction problem"),
    ListedMatrix("GHS_psdef", "s3dkq4m2", 90449, 4427725),
    ListedMatrix("GHS_psdef", "s3dkt3m2", 90449, 3686223),
    ListedMatrix("Cylshell", "s3rmq4m1", 5489, 262943),
    ListedMatrix("Cylshell", "s3rmt3m1", 5489, 217669),
    ListedMatrix("Cylshell", "s3rmt3m3", 5357, 207123),
]


class MatrixUnavailable(InputError):
    """A matrix of the collection that cannot be had now: no network, or a failing server.

    Its message gives the address of the file, and the folder to put it in.

    >>> try:  # doctest: +SKIP
    ...     A = qterm.load_matrix("bcsstk14")
    ... except MatrixUnavailable as error:
    ...     print(error)
    """


def is_name(text: str) -> bool:
    """Return whether this could be a name in the collection, and not only a file's."""
    return re.fullmatch(f"({WORD}/)?{WORD}", text) is not None


def find(name: str) -> DataFile:
    """Return the file of the matrix `name` or `Group/name`."""
    folder = _matrix_dir()
    if folder and (path := _look_in(folder, name)):
        return DataFile.read(path)
    known = _matching(name, PAPER) or _matching(name, _cached_index())
    # Without its group, a name that the index has twice must not find the one that is cached.
    if len(known) < 2 and (path := _look_in(cache_dir(), name)):
        return DataFile.read(path)
    try:
        entries = known or _current_index()
    except DownloadFailed as error:
        raise MatrixUnavailable(
            f"{name} is not on this machine, and the collection's index cannot be had from "
            f"{without_login(_index_url())}: {error}.{_suggestion(name, PAPER)} "
            + _advice(name if "/" in name else f"<Group>/{name}")
        ) from None
    return _fetch(_resolve(name, entries))


def places(name: str) -> list[Path]:
    """Return the file that `find` would read, and those that it would prefer if they were there."""
    stem = name.rpartition("/")[2]
    paths: list[Path] = []
    for folder in filter(None, (_matrix_dir(), cache_dir())):
        with suppress(InputError):  # `find` says that the name is ambiguous
            if found := _look_in(folder, name):
                ahead = SUFFIXES[: SUFFIXES.index(found.name[len(stem) :].lower())]
                paths += [found, *(found.with_name(stem + suffix) for suffix in ahead)]
                if found.parent != (folder / name).parent:  # a file at the name itself comes first
                    paths += [folder / (name + suffix) for suffix in SUFFIXES]
                return paths
        paths += [folder / (start + suffix) for start in (name, stem) for suffix in SUFFIXES]
    return paths


def listing() -> list[ListedMatrix]:
    """Return the positive definite matrices, smallest first. `cached` ones need no download."""
    try:
        entries = _current_index()
    except DownloadFailed as error:
        url = without_login(_index_url())
        log.warning(f"Listing only the paper's matrices. {url} cannot be had: {error}.")
        entries = PAPER
    folders = [folder for folder in (_matrix_dir(), cache_dir()) if folder]
    return [
        entry._replace(cached=any(_look_in(folder, entry.full_name) for folder in folders))
        for entry in sorted(entries, key=lambda entry: (entry.n, entry.nnz, entry.full_name))
        if entry.positive_definite
    ]


def cache_dir() -> Path:
    return cache_root() / "matrices" / CACHE_FORMAT


def _matrix_dir() -> Path | None:
    folder = os.environ.get("QTERM_MATRIX_DIR")
    return user_path(folder) if folder else None


def _base_url() -> str:
    return (os.environ.get("QTERM_SUITESPARSE_URL") or DEFAULT_URL).rstrip("/")


def _index_url() -> str:
    return f"{_base_url()}/files/{INDEX_FILE}"


def _look_in(folder: Path, name: str) -> Path | None:
    """Find the name's file: loose in the folder, under its group, or unpacked from its archive."""
    group, _, stem = name.rpartition("/")
    groups = [group] if group else _names_in(folder)
    grouped = [path for group in groups if (path := _file_in(folder / group, stem))]
    loose = _file_in(folder, stem)
    if len(grouped) > 1 and not loose:
        raise InputError(f"{name} could be any of {', '.join(map(str, grouped))}. Name its group.")
    return grouped[0] if grouped and (group or not loose) else loose


def _file_in(folder: Path, stem: str) -> Path | None:
    # Listing the folder tells ex3 from EX3 also where the file system does not.
    names = _names_in(folder)
    files = {name[len(stem) :].lower(): name for name in names if name.startswith(stem + ".")}
    found = next((folder / files[suffix] for suffix in SUFFIXES if suffix in files), None)
    if found is None and stem in names and folder.name != stem:
        return _file_in(folder / stem, stem)
    return found


def _names_in(folder: Path) -> list[str]:
    try:
        return sorted(os.listdir(folder))
    except OSError:
        return []


def _cached_index() -> list[ListedMatrix]:
    try:
        return _parse_index((cache_dir() / INDEX_FILE).read_bytes()) or []
    except OSError:
        return []


def _current_index() -> list[ListedMatrix]:
    """Return the index, renewed once a day. An older one serves while the site is out of reach."""
    path = cache_dir() / INDEX_FILE
    with locked(path):
        cached = _cached_index()
        if cached and time.time() - path.stat().st_mtime < INDEX_FRESH_SECONDS:
            return cached
        try:
            data = download(_index_url())
            entries = _parse_index(data)
            if entries is None:
                raise DownloadFailed("the server sent something else, or only a part of it")
        except DownloadFailed:
            if cached:
                return cached
            raise
        keep(path, data)
        return entries


def _fetch(entry: ListedMatrix) -> DataFile:
    """Download a matrix in the first format that the site has, check it, and cache it."""
    with naming(entry.full_name):
        check_shape(entry.shape, entry.nnz)
    with locked(cache_dir() / entry.full_name):
        if path := _look_in(cache_dir(), entry.full_name):  # another process was quicker
            return DataFile.read(path)
        failure: tuple[str, DownloadFailed] | None = None
        for folder, suffix in SERVED:
            url = f"{_base_url()}/{folder}/{entry.full_name}{suffix}"
            try:
                source = DataFile(entry.full_name, download(url))
                _verify(source, entry)
            except NotOnServer as error:  # a mirror may carry only one of the formats
                failure = failure or (url, error)
                continue
            except DownloadFailed as error:
                failure = url, error
                break
            keep(cache_dir() / f"{entry.full_name}{suffix}", source.data)
            return source
    assert failure is not None
    raise MatrixUnavailable(
        f"{entry.full_name} cannot be had from {without_login(failure[0])}: {failure[1]}. "
        + _advice(entry.full_name)
    )


def _verify(source: DataFile, entry: ListedMatrix) -> None:
    try:
        matrix = source.matrix()
    except Unsupported:
        raise
    except InputError as error:
        raise DownloadFailed(str(error).removeprefix(f"{source.label}: ").rstrip(".")) from error
    if (matrix.shape, matrix.nnz) != (entry.shape, entry.nnz):
        raise DownloadFailed(
            f"it sent a {by(matrix.shape)} matrix with {matrix.nnz} nonzeros, in place of "
            f"{by(entry.shape)} with {entry.nnz}"
        )


def _advice(full_name: str) -> str:
    url = without_login(f"{_base_url()}/MM/{full_name}.tar.gz")
    return f"You can fetch {url} by other means, and put it in {_matrix_dir() or cache_dir()}."


def _parse_index(data: bytes) -> list[ListedMatrix] | None:
    """Return the entries of ssstats.csv, or None if that is not what the bytes are, whole."""
    try:
        count, _date, *rows = filter(None, csv.reader(data.decode("utf-8-sig").splitlines()))
        entries = [_entry(*row) for row in rows]
        if len(entries) != int(count[0]):
            return None
    except (ValueError, TypeError, IndexError, csv.Error):
        return None
    return [entry for entry in entries if re.fullmatch(f"{WORD}/{WORD}", entry.full_name)]


def _entry(group: str, name: str, rows: str, columns: str, nnz: str, *rest: str) -> ListedMatrix:
    width = None if rows == columns else int(columns)
    return ListedMatrix(group, name, int(rows), int(nnz), rest[6], False, width, rest[3] == "1")


def _matching(name: str, entries: list[ListedMatrix]) -> list[ListedMatrix]:
    return [entry for entry in entries if name in (entry.name, entry.full_name)]


def _resolve(name: str, entries: list[ListedMatrix]) -> ListedMatrix:
    found = _matching(name, entries)
    if len(found) > 1:
        choices = (
            f"{entry.full_name} (positive definite)" if entry.positive_definite else entry.full_name
            for entry in found
        )
        raise InputError(f"{name} is in several groups. Name one of {', '.join(choices)}.")
    if not found:
        raise InputError(f"The collection has no matrix {name}.{_suggestion(name, entries)}")
    return found[0]


def _suggestion(name: str, entries: list[ListedMatrix]) -> str:
    known = {entry.name.lower() for entry in entries}
    nearest = difflib.get_close_matches(name.rpartition("/")[2].lower(), known, n=5)
    names = [entry.full_name for near in nearest for entry in entries if entry.name.lower() == near]
    return f" The nearest names are {', '.join(names)}." if names else ""
