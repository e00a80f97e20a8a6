"""Where a store and its files are, and how a path is spelt in a URI."""

import os
import re
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path, PurePath
from urllib.parse import quote, unquote, urlparse

from qterm.errors import InputError
from qterm.lab.store.entries import StoreUnavailable
from qterm.support.files import is_writable, user_path
from qterm.support.progress import log
from qterm.support.text import redact

DEFAULT_FILE = "mlflow.db"
USUAL_ARTIFACTS = "mlruns"
SPARE_ARTIFACTS = "qterm-artifacts"
SERVED_ARTIFACTS = "mlartifacts"  # where MLflow's server puts what is uploaded to it


def locate(uri: str | os.PathLike[str] | None) -> Path | str:
    """Return the path of a SQLite store, or the URI of any other."""
    uri = os.fspath(uri or os.environ.get("MLFLOW_TRACKING_URI") or DEFAULT_FILE)
    if named := re.fullmatch(r"sqlite(?:\+pysqlite)?:///(.*?)(\?\w+=.*)?", uri):
        is_escaped = not os.path.exists(named[1]) and os.path.exists(unquote(named[1]))
        uri = unquote(named[1]) if is_escaped else named[1]
    elif uri.startswith(("file:", "sqlite:", "sqlite+")):
        raise InputError(
            f"'{redact(uri)}' is not a store that qterm can use. Give a path such as "
            "runs/mlflow.db, sqlite:///PATH or a server's http:// address."
        )
    elif "://" in uri or uri == "databricks":
        return uri
    elif uri.rpartition(":")[2].isdigit() and ":" in uri:
        address = redact(f"http://{uri}")
        raise InputError(f"A tracking server's address starts with http://, as in {address}.")
    path = user_path(uri).resolve()
    is_folder = os.path.isdir(path) or not (path.suffix or os.path.exists(path))
    return path / DEFAULT_FILE if is_folder else path


def is_file_store(folder: Path) -> bool:
    """Say whether MLflow keeps runs here as plain files. It takes any subfolder for its own."""
    return any(folder.glob("[0-9]*/meta.yaml"))


def artifact_root(folder: Path) -> Path:
    """Return where a store in this folder puts the files of new runs."""
    usual = folder / USUAL_ARTIFACTS
    taken = is_file_store(usual) or os.path.isdir(usual / ".trash")
    return folder / SPARE_ARTIFACTS if taken else usual


def run_folder(root: Path, experiment_id: str, run_id: str) -> Path:
    """Return where beside the store a run has its files. For a new run, that is under `root`."""
    inside = os.path.join(experiment_id, run_id, "artifacts")
    if os.path.isdir(usual := root / inside):
        return usual
    names = (USUAL_ARTIFACTS, SPARE_ARTIFACTS, SERVED_ARTIFACTS)
    return next(filter(os.path.isdir, (root.with_name(name) / inside for name in names)), usual)


def files_in(folder: str | Path) -> dict[str, int]:
    """Return the size of each file under a folder, which may not exist."""
    sizes: dict[str, int] = {}
    with suppress(OSError), os.scandir(folder) as items:
        for item in items:
            if item.is_dir(follow_symlinks=False):
                sizes |= {f"{item.name}/{name}": n for name, n in files_in(item.path).items()}
            else:
                sizes[item.name] = item.stat().st_size
    return sizes


def remove_files(folder: Path, names: Iterable[str]) -> None:
    """Remove these files of a run, and its two folders if that leaves them empty."""
    for name in names:
        (folder / name).unlink(missing_ok=True)
    for empty in (folder, folder.parent):
        with suppress(OSError):
            empty.rmdir()


def sqlite_uri(path: PurePath) -> str:
    """Spell an absolute path as SQLite's own URI, which may name no host, unlike `as_uri()`."""
    text = path.as_posix()
    if path.drive:  # without the prefix of Windows' long paths
        text = re.sub(r"^//\?/UNC/", "//", text).removeprefix("//?/")
    root = "" if text.startswith("/") else "/"
    return f"file://{root}{quote(os.fsencode(text), safe='/:')}"


def mlflow_uri(path: PurePath) -> str:
    """Spell the path of a SQLite file as MLflow's tracking URI."""
    from sqlalchemy import URL, make_url

    uri = URL.create("sqlite", database=str(path)).render_as_string()
    if make_url(uri).database != str(path):
        raise InputError(f"MLflow cannot open {path}. Rename it, or upgrade SQLAlchemy to 2.1.")
    return uri


def local_path(uri: str) -> Path | None:
    """Return the folder of an artifact location, or None if it is not on a disk."""
    parts = urlparse(uri)
    if len(parts.scheme) <= 1:  # a plain path, perhaps with a drive
        return Path(uri)
    if parts.scheme != "file":
        return None
    host = "" if parts.netloc in ("", "localhost") else f"//{parts.netloc}"
    from urllib.request import url2pathname  # slow to import

    return Path(url2pathname(host + parts.path))


def say_files_stay_here(experiment: str, folder: Path) -> None:
    """Warn that MLflow's client writes to such a folder itself, on whichever machine it runs."""
    where = f"The experiment '{experiment}' keeps its files (curves, solutions) in {folder}"
    cure = (
        "To share them, log to a tracking server (`mlflow server`) with a new "
        "tracking.experiment=NAME, whose files the server then keeps."
    )
    nearest = next(filter(os.path.exists, (folder, *folder.absolute().parents)), folder)
    if not is_writable(nearest):
        raise StoreUnavailable(f"{where}, which cannot be written on this machine. {cure}")
    log.warning(
        f"{where}, on the disk of each machine that runs a job. Other machines cannot report or "
        f"reuse these results unless they share that folder. {cure}"
    )
