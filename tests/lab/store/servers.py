"""A real PostgreSQL server and a real tracking server, on loopback."""

import os
import shutil
import signal
import subprocess
import tempfile
from contextlib import contextmanager
from pathlib import Path

import psutil
import pytest
from lab.support import free_port, started, wait_for

from qterm.lab.store import open_store

PASSWORD = "hunter2"


def address(port):
    return f"postgresql://me:{PASSWORD}@127.0.0.1:{port}/postgres"


def execute(uri, sql):
    with pytest.importorskip("psycopg").connect(uri, autocommit=True) as db:
        cursor = db.execute(sql)
        return cursor.fetchall() if cursor.description else None


def answers(uri):
    try:
        return bool(execute(uri, "SELECT 1"))
    except pytest.importorskip("psycopg").OperationalError:
        return False


@contextmanager
def postgres_server():
    """Yield the server's URI and its process."""
    initdb = shutil.which("initdb") or max(
        Path("/usr/lib/postgresql").glob("*/bin/initdb"), default=None
    )
    if not initdb or os.name != "posix":
        pytest.skip("PostgreSQL is not installed")
    user = None if os.geteuid() else "nobody"  # it refuses to run as root
    port = free_port()
    with tempfile.TemporaryDirectory() as data:
        if user:
            shutil.chown(data, user)
        how = {"user": user, "cwd": data, "stdout": subprocess.DEVNULL}
        subprocess.run([initdb, "-D", data, "-U", "me", "-A", "trust", "-N"], check=True, **how)
        options = ["-D", data, "-h", "127.0.0.1", "-p", str(port), "-k", "", "-F"]
        with subprocess.Popen([Path(initdb).with_name("postgres"), *options], **how) as server:
            try:
                wait_for(lambda: answers(address(port)))
                yield address(port), psutil.Process(server.pid)
            finally:
                server.send_signal(signal.SIGQUIT)


@contextmanager
def tracking_server(home, port=0):
    """Yield the address of `qterm ui` on the store in the folder."""
    open_store(home, create=True).backend.close()
    with started(f"ui port={port}", home) as server:
        link = next(line.split()[1] for line in server.stdout if line.startswith("Open "))
        yield link.partition("/#")[0]
