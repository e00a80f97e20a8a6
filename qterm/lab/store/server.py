"""Runs MLflow's own web server on a store, for its UI."""

import os
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from http.client import HTTPConnection, HTTPException
from pathlib import Path

import psutil

from qterm.errors import InputError
from qterm.lab.store.paths import mlflow_uri
from qterm.lab.store.tables import QUIET_MLFLOW

HOST = "127.0.0.1"
_APP = Path(__file__).with_name("server_app.py")


def server_environment() -> dict[str, str]:
    """Return the variables that keep the server from job runners, downloads and Docker."""
    # If it finds `docker`, it connects to the daemon at start-up and removes containers of its own.
    path = [folder for folder in os.get_exec_path() if not shutil.which("docker", path=folder)]
    return {
        **os.environ,
        **QUIET_MLFLOW,
        "PATH": os.pathsep.join(path),
        "GIT_PYTHON_REFRESH": "quiet",  # git may have been in the same folder
        "MLFLOW_ENABLE_AI_GATEWAY": "false",
        "MLFLOW_MODEL_CATALOG_URI": "",
        "MLFLOW_SERVER_ENABLE_JOB_EXECUTION": "false",
    }


def _answers(port: int) -> bool:
    with closing(HTTPConnection(HOST, port, timeout=2)) as connection:
        try:
            connection.request("GET", "/health")
            return connection.getresponse().status == 200
        except (OSError, HTTPException):
            return False


@contextmanager
def serving(location: Path | str, port: int) -> Iterator[subprocess.Popen]:
    """Yield the server's process, once it answers. It and its children end with the block."""
    # A relative name spares the URI the folder's spaces and signs, and the environment keeps a
    # database's password out of the list of processes.
    folder, uri = (
        (location.parent, mlflow_uri(Path(location.name)))
        if isinstance(location, Path)
        else (None, location)
    )
    with tempfile.TemporaryFile("w+", errors="replace") as log:
        server = subprocess.Popen(
            [sys.executable, "-P", str(_APP), HOST, str(port)],
            cwd=folder,
            env={**server_environment(), "MLFLOW_BACKEND_STORE_URI": uri},
            stdout=log,
            stderr=log,
        )
        family = [psutil.Process(server.pid)]
        try:
            while not _answers(port):
                if server.poll() is not None:
                    log.seek(0)
                    raise InputError(f"The MLflow UI did not start:\n{log.read()[-1500:]}")
                time.sleep(0.2)
            family += family[0].children(recursive=True)
            yield server
        finally:
            with suppress(psutil.Error):
                family += family[0].children(recursive=True)
            _end(family)
            server.wait()


def _end(processes: list[psutil.Process]) -> None:
    """Ask first, so that SQLite can fold its log into the store's file."""
    for stop in (psutil.Process.terminate, psutil.Process.kill):
        for process in processes:
            with suppress(psutil.Error):
                stop(process)
        _, processes = psutil.wait_procs(processes, timeout=2)
