"""What every run records about the code and the process that made it."""

import getpass
import json
import os
import platform
import socket
import subprocess
from contextlib import suppress
from importlib.metadata import distributions, version
from pathlib import Path

import psutil

from qterm.lab.store import layout
from qterm.version import __version__

_PACKAGES = ("numpy", "scipy", "numba", "mlflow", "hydra-core")


def _git(folder: Path) -> tuple[str, bool] | None:
    """Return the commit of the folder's repository, and whether a tracked file was edited since."""
    command = ["git", "--no-optional-locks", "status", "--porcelain=v2", "--branch", "-uno"]
    try:
        done = subprocess.run(command, cwd=folder, capture_output=True, timeout=5, check=True)
    except (OSError, subprocess.SubprocessError):
        return None
    lines = done.stdout.decode(errors="replace").splitlines()
    commit = next((line.split()[-1] for line in lines if line.startswith("# branch.oid")), "(")
    if commit.startswith("("):  # no commit yet
        return None
    return commit, any(not line.startswith("#") for line in lines)


def installed_commit(folder: Path) -> str | None:
    """Return the commit from which pip installed qterm into the folder, if it came from git."""
    for found in distributions(name="qterm", path=[str(folder)]):
        origin = json.loads(found.read_text("direct_url.json") or "{}")
        return origin.get("vcs_info", {}).get("commit_id")
    return None


def provenance(source: str) -> dict[str, str]:
    """Return the tags that say which code ran. `source` is the digest of qterm's source."""
    tags = {
        layout.FORMAT: str(layout.FORMAT_VERSION),
        "mlflow.source.name": "qterm",
        "mlflow.source.type": "LOCAL",
        "qterm.source": source,
        "qterm.version.qterm": __version__,
        "qterm.version.python": platform.python_version(),
        **{f"qterm.version.{package}": version(package) for package in _PACKAGES},
    }
    with suppress(OSError, KeyError):  # a container's user may have no name
        tags["mlflow.user"] = getpass.getuser()
    root = Path(__file__).parents[3]
    checkout = _git(root) if (root / ".git").exists() else None
    if commit := checkout[0] if checkout else installed_commit(root):
        tags["qterm.commit"] = commit
    if project := checkout if Path.cwd() == root else _git(Path.cwd()) or checkout:
        tags |= {"mlflow.source.git.commit": project[0], "qterm.git.dirty": str(project[1]).lower()}
    return tags


def this_process() -> str:
    """Describe this process so that another can tell whether it still runs."""
    started = psutil.Process().create_time()
    return json.dumps({"host": socket.gethostname(), "pid": os.getpid(), "started": started})


def is_alive(owner: str) -> bool | None:
    """Say whether the process that `this_process` described still runs, or None on another host."""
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
