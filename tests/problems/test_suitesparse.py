"""The client against a local server that follows the collection's protocol."""

import os
import subprocess
import sys
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import urlsplit

import numpy as np
import pytest
import scipy.io
from problems.samples import MARKET, RHS, F, K, mat, saved, tar
from scipy import sparse

from qterm.errors import InputError
from qterm.problems import MatrixUnavailable, load_matrix
from qterm.problems.stored import SuiteSparse
from qterm.problems.suitesparse import cache_dir, listing

INDEX_PATH, FRAME = "/files/ssstats.csv", "/MM/HB/frame.tar.gz"
INDEX = b"""7
08-Oct-2020 17:09:58
HB,big,900,900,2000,1,0,0,1,1,1,structural problem,2000
HB,frame,3,3,7,1,0,1,1,1,1,structural problem,7
Nasa,twin,3,3,7,1,0,1,1,1,1,structural problem,7
Boeing,twin,3,3,7,1,0,1,0,1,1,structural problem,7
JGD,FRAME,3,3,7,1,0,1,0,1,1,combinatorial problem,7
Huge,graph,4000000000,4000000000,7,1,0,1,0,1,1,undirected graph,7
..,outside,3,3,7,1,0,1,1,1,1,structural problem,7
"""


class Handler(BaseHTTPRequestHandler):
    """Redirects every path once, as the site does, and then serves it or fails as scripted."""

    def do_GET(self):
        site, path = self.server, urlsplit(self.path).path
        site.proxied |= self.path.startswith("http")
        if not path.startswith("/moved"):
            return self.answer(301, b"<html>Moved</html>", Location="/moved" + path)
        path = path.removeprefix("/moved")
        site.requests.append(path)
        body = site.files.get(path)
        fault = site.faults.pop(0) if site.faults and path == FRAME else None
        if body is None or isinstance(fault, int):
            self.answer(fault or 404, b"<html>Sorry</html>")
        elif fault in ("cut", "stall"):
            self.answer(200, body[:40], **{"Content-Length": len(body)})
            site.closing.wait(5 * (fault == "stall"))
        elif fault == "silence":
            site.closing.wait(5)
        elif fault != "hang up":
            site.closing.wait(site.delay)
            self.answer(200, body)

    def answer(self, status, body, **headers):
        self.send_response(status)
        for key, value in ({"Content-Length": len(body)} | headers).items():
            self.send_header(key, str(value))
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, *arguments):
        pass


@pytest.fixture
def site(offline, monkeypatch):
    server = ThreadingHTTPServer(("127.0.0.1", 0), Handler)
    server.url = f"http://127.0.0.1:{server.server_port}"
    server.requests, server.faults, server.closing = [], [], threading.Event()
    server.proxied, server.delay = False, 0
    server.files = {
        INDEX_PATH: INDEX,
        FRAME: tar({"frame/frame_b.mtx": RHS, "frame/frame.mtx": MARKET}),
        "/MM/Nasa/twin.tar.gz": tar({"twin/twin.mtx": MARKET}),
        "/mat/JGD/FRAME.mat": mat({"Problem": {"A": sparse.csc_array(2 * K)}}),
    }
    threading.Thread(target=server.serve_forever, args=(0.01,)).start()
    monkeypatch.setenv("QTERM_SUITESPARSE_URL", server.url + "/")
    yield server
    server.closing.set()
    server.shutdown()
    server.server_close()


def cached_files():
    files = (path for path in cache_dir().rglob("*") if path.is_file() and path.suffix != ".lock")
    return sorted(path.relative_to(cache_dir()).as_posix() for path in files)


def test_a_matrix_is_downloaded_once(site):
    for name in ("frame", "HB/frame", "frame"):
        assert np.array_equal(load_matrix(name).toarray(), K)
    assert np.array_equal(
        SuiteSparse(name="frame", rhs="archive").draw(np.random.default_rng()).b, F
    )
    assert site.requests == [INDEX_PATH, FRAME]
    assert cached_files() == ["HB/frame.tar.gz", "ssstats.csv"]


def test_letter_case_tells_names_apart_and_other_formats_are_tried(site):
    load_matrix("frame")
    assert np.array_equal(load_matrix("FRAME").toarray(), 2 * K)


def test_the_papers_matrices_need_no_index(site):
    places = np.random.default_rng(0).choice(1440**2, 44998, replace=False)
    A = sparse.coo_array((np.ones(44998), divmod(places, 1440)), (1440, 1440))
    path = "/MM/Boeing/msc01440.tar.gz"
    site.files = {path: tar({"msc01440/msc01440.mtx": saved(scipy.io.mmwrite, A)})}
    assert (load_matrix("msc01440") != A).nnz == 0
    assert site.requests == [path]


@pytest.mark.parametrize("place", ["frame.mtx", "HB/frame.MTX", "frame/frame.mtx"])
@pytest.mark.parametrize("name", ["frame", "HB/frame"])
def test_the_matrix_folder_comes_first(site, tmp_path, monkeypatch, place, name):
    load_matrix(name)
    path = tmp_path / "own" / place
    path.parent.mkdir(parents=True)
    path.write_text(MARKET.replace("3 3 2", "3 3 9"), "utf-8")
    monkeypatch.setenv("QTERM_MATRIX_DIR", str(tmp_path / "own"))
    assert load_matrix(name)[2, 2] == 9


def test_a_version_1_cache_opens_with_no_network(tmp_path):
    folder = tmp_path / "cache" / "matrices" / "v1" / "HB"
    folder.mkdir(parents=True)
    (folder / "frame.tar.gz").write_bytes(tar({"frame/frame.mtx": MARKET}))
    (folder.parent / "ssstats.csv").write_bytes(INDEX)
    os.utime(folder.parent / "ssstats.csv", (0, 0))
    assert np.array_equal(load_matrix("frame").toarray(), K)
    assert [entry.name for entry in listing() if entry.cached] == ["frame"]


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("fraem", "nearest names are HB/frame"),
        ("Nasa/frame", "nearest names are HB/frame"),
        ("twin", r"Nasa/twin \(positive definite\), Boeing/twin"),
        ("outside", "no matrix outside"),
        ("graph", "QTERM_MAX_GB"),
    ],
)
def test_wrong_names_are_a_mistake_and_not_an_outage(site, name, message):
    load_matrix("Nasa/twin")
    with pytest.raises(InputError, match=message) as caught:
        load_matrix(name)
    assert not isinstance(caught.value, MatrixUnavailable)


@pytest.mark.parametrize("fault", [500, "cut", "stall", "silence", "hang up"])
def test_a_passing_fault_is_retried(site, monkeypatch, fault):
    monkeypatch.setenv("QTERM_DOWNLOAD_TIMEOUT", "0.7")
    site.faults = [fault]
    assert np.array_equal(load_matrix("frame").toarray(), K)
    assert not site.faults


@pytest.mark.parametrize(
    ("faults", "body", "message"),
    [
        ([500] * 3, None, "500 .* 3 tries"),
        (["cut"] * 3, None, "cut off"),
        ([404], None, "404"),
        ([403], None, "403"),
        ([], b"<html><body>Sign in</body></html>", "web page"),
        ([], tar({"frame/frame.mtx": MARKET})[:-9], "cut off"),
        ([], tar({"frame/frame.mtx": MARKET.replace("-1.25", "0")}), "5 nonzeros"),
        ([], tar({"frame/frame.mtx": MARKET.replace("3 3 5", "4 4 5")}), "4 × 4"),
    ],
    ids=range(8),
)
def test_a_failed_download_is_named_and_leaves_nothing(site, faults, body, message):
    site.faults = list(faults)
    site.files[FRAME] = body or site.files[FRAME]
    with pytest.raises(MatrixUnavailable, match=message):
        load_matrix("frame")
    assert cached_files() == ["ssstats.csv"]


@pytest.mark.parametrize("body", [b"<html>Sign in</html>", INDEX[:-60]])
def test_a_bad_index_is_not_kept(site, body):
    site.files[INDEX_PATH] = body
    with pytest.raises(MatrixUnavailable, match="index"):
        load_matrix("frame")
    assert cached_files() == []


def test_an_old_index_is_renewed_for_a_new_name(site):
    load_matrix("Nasa/twin")
    (cache_dir() / "ssstats.csv").write_bytes(INDEX.replace(b"HB,frame", b"HB,other"))
    os.utime(cache_dir() / "ssstats.csv", (0, 0))
    assert load_matrix("frame").nnz == 7


@pytest.mark.parametrize("name", ["bcsstk14", "HB/frame"])
def test_with_no_network_the_message_says_what_to_put_where(offline, monkeypatch, name):
    monkeypatch.setenv("QTERM_SUITESPARSE_URL", offline.replace("//", "//ann:secret@"))
    with pytest.raises(MatrixUnavailable) as caught:
        load_matrix(name)
    message, stem = str(caught.value), name.removeprefix("HB/")
    assert f"{offline}/MM/HB/{stem}.tar.gz" in message and str(cache_dir()) in message
    assert "secret" not in message
    (cache_dir() / f"{stem}.tar.gz").write_bytes(tar({f"{stem}/{stem}.mtx": MARKET}))
    assert load_matrix(name).nnz == 7


def test_a_proxy_is_used(site, offline, monkeypatch):
    monkeypatch.setenv("QTERM_SUITESPARSE_URL", offline)
    monkeypatch.setenv("http_proxy", site.url)
    assert load_matrix("frame").nnz == 7
    assert site.proxied


def test_a_cache_that_cannot_be_written_stops_nothing(site, tmp_path, caplog):
    (tmp_path / "cache").write_text("a file in the folder's place")
    assert load_matrix("frame").nnz == 7
    assert "QTERM_CACHE_DIR" in caplog.text


def test_workers_share_one_download_and_show_its_progress(site):
    site.delay = 0.3
    code = (
        "import qterm.problems as p; print(flush=True); input(); print(p.load_matrix('frame').nnz)"
    )
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    terminal = os.environ | {"FORCE_COLOR": "1", "TERM": "xterm"}
    workers = [subprocess.Popen([sys.executable, "-c", code], env=terminal, **pipes) for _ in "ab"]
    for worker in workers:
        worker.stdout.readline()
    for worker in workers:
        os.write(worker.stdin.fileno(), b"\n")
    outputs, errors = zip(*(worker.communicate(timeout=120) for worker in workers), strict=True)
    assert [output.strip() for output in outputs] == [b"7", b"7"]
    assert site.requests == [INDEX_PATH, FRAME]
    assert b"Downloading frame.tar.gz" in b"".join(errors)


def test_the_listing_is_positive_definite_by_size(site):
    load_matrix("frame")
    rows = [(entry.full_name, entry.n, entry.cached) for entry in listing()]
    assert rows == [("HB/frame", 3, True), ("Nasa/twin", 3, False), ("HB/big", 900, False)]


def test_with_no_network_the_listing_has_the_papers_matrices(caplog):
    assert len(listing()) == 14
    assert "only the paper's" in caplog.text
