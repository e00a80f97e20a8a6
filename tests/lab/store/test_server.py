"""A real `mlflow server` on loopback."""

import re
import shutil
import socket
import threading
from contextlib import ExitStack, closing, contextmanager
from http.client import HTTPConnection
from http.server import BaseHTTPRequestHandler, HTTPServer, SimpleHTTPRequestHandler

import pytest
from lab.store.servers import tracking_server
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
    view,
)

import qterm.lab

pytestmark = pytest.mark.slow

PASSWORD = "hunter2"


@contextmanager
def proxy(port, refusal):
    """The address of a proxy that answers uploads over 20 kB with `refusal["status"]`, if set."""

    class Handler(BaseHTTPRequestHandler):
        def forward(self):
            body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
            if refusal and self.command == "PUT" and len(body) > 20_000:
                return self.send_error(refusal["status"])
            with closing(HTTPConnection("127.0.0.1", port)) as server:
                server.request(self.command, self.path, body, dict(self.headers))
                answer = server.getresponse()
                self.send_response(answer.status)
                self.end_headers()
                self.wfile.write(answer.read())

        do_GET = do_POST = do_PUT = forward

        def log_message(self, *_):
            pass

    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        try:
            yield f"http://127.0.0.1:{server.server_port}"
        finally:
            server.shutdown()


def test_a_server_that_goes_down_loses_nothing_and_no_password_leaks(
    qterm_, folder, tmp_path_factory
):
    home, port = tmp_path_factory.mktemp("server"), free_port()
    plain, secret = f"http://127.0.0.1:{port}", f"http://me:{PASSWORD}@127.0.0.1:{port}"
    sweep = f"{GATED} tracking.uri={secret}"
    close_gate(folder)

    with ExitStack() as stack:
        with tracking_server(home, port):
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

    with tracking_server(home, port):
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
        [page] = re.findall(rf"{plain}/#/experiments/\S+viewStateShareKey\S+", again.out)
        assert page in link.out
        assert len(view(plain, page).runs) == 8

    shown = qterm_(f"--cfg job tracking.uri={secret}")
    assert PASSWORD not in printed + "".join(map(repr, (refused, again, link, shown)))
    stored = [
        path.read_bytes() for root in (home, folder) for path in root.rglob("*") if path.is_file()
    ]
    assert PASSWORD.encode() not in b"".join([kept, *stored])


def test_a_served_store_with_refused_results_and_lost_files(qterm_, folder, tmp_path_factory):
    home, port, refusal = tmp_path_factory.mktemp("server"), free_port(), {"status": 413}
    small = "problem.kappa=10 starts=1"
    qterm_(f"{small} problem.n=20 tracking.uri={home}")
    with tracking_server(home, port), proxy(port, refusal) as uri:
        local = qterm_(f"{small} problem.n=20 tracking.uri={uri}")
        assert "on the disk of each machine" in local.err
        assert "1 reused" in local.out
        client(uri).create_experiment("elsewhere", (home / "mlflow.db" / "files").as_uri())
        unwritable = qterm_(f"tracking.uri={uri} tracking.experiment=elsewhere", status=2)
        assert "cannot be written on this machine" in unwritable.err

        sweep = f"{small} problem.n=5000,20 tracking.uri={uri} tracking.experiment=shared"
        first = qterm_(sweep)
        [refused] = folder.rglob("*.zip")
        assert f"set aside as {refused}" in first.err
        assert "each machine" not in first.err
        assert statuses(uri, "job", "shared") == ["FINISHED"]

        refusal["status"] = 503  # this may pass, so the result stays in the queue
        queued = refused.rename(refused.parent.parent / refused.name)
        assert f"try {queued} again" in qterm_(sweep.replace("5000,", "")).err
        refusal.clear()
        assert "2 reused" in qterm_(sweep).out
        assert not list(folder.rglob("*.zip"))

        next(home.glob("mlartifacts/*/*/*/curves.npz")).unlink()
        assert "1 run, 1 reused" in qterm_(sweep).out
        shutil.rmtree(home / "mlartifacts")
        assert "2 run" in qterm_(sweep).out
    assert len(qterm.lab.results(uri=home)) == 2  # the uploads are found without the server too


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
