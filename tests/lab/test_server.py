"""A real `mlflow server` on loopback."""

import socket
import threading
from contextlib import ExitStack
from http.server import HTTPServer, SimpleHTTPRequestHandler

from lab.support import (
    GATED,
    client,
    close_gate,
    free_port,
    held,
    open_gate,
    runs,
    started,
    statuses,
)

import qterm.lab
from qterm.lab.store import open_store
from qterm.lab.store.server import serving

PASSWORD = "hunter2"


def test_a_server_that_goes_down_loses_nothing_and_no_password_leaks(
    qterm_, folder, tmp_path_factory
):
    home, port = tmp_path_factory.mktemp("server"), free_port()
    open_store(home, create=True).backend.close()
    plain, secret = f"http://127.0.0.1:{port}", f"http://me:{PASSWORD}@127.0.0.1:{port}"
    sweep = f"{GATED} tracking.uri={secret}"
    close_gate(folder)

    with ExitStack() as stack:
        with serving(home / "mlflow.db", port):
            command = stack.enter_context(started(sweep, folder))
            held(folder)
            assert statuses(plain, "job") == ["FINISHED"] * 3
        open_gate(folder)
        printed = command.communicate()[0]
    assert command.returncode == 0
    assert "8 jobs: 8 run" in printed
    assert "the next command will log it" in printed
    kept = b"".join(path.read_bytes() for path in folder.rglob("*.zip"))
    assert kept

    refused = qterm_(sweep, status=2)
    assert "is down" in refused.err

    with serving(home / "mlflow.db", port):
        # As a process leaves it that dies in the midst of logging a job.
        [first, *_] = runs(plain)
        half = client(plain).create_run(first.info.experiment_id, tags=first.data.tags)
        again = qterm_(sweep)
        assert "Logged 5 results" in again.err
        assert "8 jobs: 8 reused" in again.out
        assert statuses(plain, "job") == ["FINISHED"] * 8
        assert client(plain).get_run(half.info.run_id).info.status == "KILLED"
        assert statuses(plain, "sweep") == ["FINISHED"] * 2
        assert not list(folder.rglob("*.zip"))
        table = qterm.lab.results(uri=secret)
        assert table["method.number"].tolist() == list(range(8))
        assert len(qterm.lab.curves(table["run_id"][7], uri=plain)) == 2
        link = qterm_(f"ui tracking.uri={secret}")
        assert f"{port}/#/experiments/" in link.out

    shown = qterm_(f"--cfg job tracking.uri={secret}")
    assert PASSWORD not in printed + "".join(map(repr, (refused, again, link, shown)))
    stored = [
        path.read_bytes() for root in (home, folder) for path in root.rglob("*") if path.is_file()
    ]
    assert PASSWORD.encode() not in b"".join([kept, *stored])


def test_another_kind_of_server_is_named_without_its_web_page(qterm_):
    with HTTPServer(("127.0.0.1", 0), SimpleHTTPRequestHandler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        try:
            ran = qterm_(f"tracking.uri=http://127.0.0.1:{server.server_port}", status=2)
        finally:
            server.shutdown()
    assert "may be no MLflow server" in ran.err
    assert "<html" not in ran.err


def test_a_server_that_never_answers_is_given_up_before_any_solving(qterm_, folder):
    with socket.create_server(("127.0.0.1", 0)) as silent:
        ran = qterm_(f"tracking.uri=http://127.0.0.1:{silent.getsockname()[1]}", status=2)
    assert "no answer in 2 s" in ran.err
    assert not list(folder.iterdir())
