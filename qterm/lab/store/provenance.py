"""What every run records about the code and the process that made it."""

import getpass
import json
import os
import platform
import socket
import subprocess
from contextlib import suppress
from importlib.metadata import version
from pathlib import Path

import psutil

from qterm.lab.store import layout
from qterm.version import __version__

_PACKAGES = ("numpy", "scipy", "numba", "mlflow", "hydra-core")


def _git(folder: Path) -> dict[str, str]:
    command = ["git", "--no-optional-locks", "status", "--porcelain=v2", "--branch", "-uno"]
    try:
        done = subprocess.run(command, cwd=folder, capture_output=True, timeout=5, check=True)
    except (OSError, subprocess.SubprocessError):
        return {}
    lines = done.stdout.decode(errors="replace").splitlines()
    commit = next((line.split()[-1] for line in lines if line.startswith("# branch.oid")), "(")
    if commit.startswith("("):  # no commit yet
        return {}
    dirty = any(not line.startswith("#") for line in lines)
    return {"mlflow.source.git.commit": commit, "qterm.git.dirty": str(dirty).lower()}


def provenance() -> dict[str, str]:
    tags = {
        layout.FORMAT: str(layout.FORMAT_VERSION),
        layout.OWNER: this_process(),
        "mlflow.source.name": "qterm",
        "mlflow.source.type": "LOCAL",
        "qterm.version.qterm": __version__,
        "qterm.version.python": platform.python_version(),
        **{f"qterm.version.{package}": version(package) for package in _PACKAGES},
    }
    with suppress(OSError, KeyError):  # a container's user may have no name
        tags["mlflow.user"] = getpass.getuser()
    checkout = Path(__file__).parents[3]
    return tags | (_git(Path.cwd()) or (_git(checkout) if (checkout / ".git").exists() else {}))


def this_process() -> str:
    started = psutil.Process().create_time()
    return json.dumps({"host": socket.gethostname(), "pid": os.getpid(), "started": started})


def is_alive(owner: str) -> bool | None:
    """Whether the process that `this_process` described still runs. None if on another host."""
    described = json.loads(owner)
    if described["host"] != socket.gethostname():
        return None
    try:
        process = psutil.Process(described["pid"])
        same = abs(process.create_time() - described["started"]) < 2  # ids are used again
        return same and process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False
    except psutil.AccessDenied:
        return True
