"""A real PostgreSQL server on loopback."""

import os
import socket
from contextlib import contextmanager

import pytest
from lab.store.servers import PASSWORD, address, execute, postgres_server
from lab.support import GATED, close_gate, held, open_gate, started, wait_for

import qterm.lab

pytest.importorskip("psycopg")
pytestmark = pytest.mark.slow


@pytest.fixture
def postgres():
    with postgres_server() as server:
        yield server


@contextmanager
def frozen(server):
    server.suspend()
    family = [server, *server.children()]
    try:
        for process in family:
            process.suspend()
        yield
    finally:
        for process in family:
            process.resume()


def test_a_database_is_never_migrated_and_may_fall_silent_midway(qterm_, folder, postgres):
    uri, server = postgres
    store = f"tracking.uri={uri}"
    tables = "SELECT tablename FROM pg_tables WHERE schemaname = 'public' ORDER BY 1"
    assert "There is no store" in qterm_(f"report --list {store}", status=2).err
    assert not execute(uri, tables)

    (folder / "mlruns" / ".trash").mkdir(parents=True)  # a classic file store
    close_gate(folder)
    with started(f"{GATED} {store}", folder) as command:
        held(folder)
        with frozen(server):
            open_gate(folder)
            printed = command.communicate(timeout=30)[0]
    assert command.returncode == 0
    assert printed.index("on the disk of each machine") < printed.index("is down (no answer")
    assert PASSWORD not in printed
    again = qterm_(f"{GATED} {store}")
    assert "Logged 5 results" in again.err
    assert "8 jobs: 8 reused" in again.out
    assert len(qterm.lab.results(uri=uri)) == 8
    assert os.listdir("mlruns") == [".trash"]

    # What makes MLflow migrate is a missing table.
    execute(uri, "DROP TABLE webhook_events")
    before = execute(uri, tables)
    for command in (GATED, "report --list", "ui port=0"):
        assert "Use another store" in qterm_(f"{command} {store}", status=2).err
    assert execute(uri, tables) == before


def test_a_database_that_is_down_is_reported_before_any_solving(qterm_, folder):
    with socket.socket() as server:
        server.bind(("127.0.0.1", 0))
        uri = address(server.getsockname()[1])
        refused = qterm_(f"tracking.uri={uri}", status=2).err
        server.listen()
        silent = qterm_(f"report tracking.uri={uri}", status=2).err
        driverless = qterm_(f"tracking.uri={uri.replace(':', '+pg8000:', 1)}", status=2).err
    assert "is down" in refused
    assert "no answer in 2 s" in silent
    assert 'pip install "pg8000"' in driverless
    assert PASSWORD not in refused + silent + driverless
    assert not list(folder.iterdir())


def test_a_set_up_that_was_killed_is_finished_by_the_next_command(qterm_, folder, postgres):
    uri, _ = postgres
    command = f"problem.n=20 problem.kappa=10 tracking.uri={uri}"
    with started(command, folder):
        wait_for(lambda: execute(uri, "SELECT 1 FROM pg_tables WHERE tablename = 'runs'"))
    assert not execute(uri, "SELECT 1 FROM experiments")
    assert "There is no store" in qterm_(f"list tracking.uri={uri}", status=2).err
    qterm_(command)
    assert len(qterm.lab.results(uri=uri)) == 1
