import compileall
import gc
import os
import signal
import socket
import tempfile
from contextlib import suppress
from pathlib import Path

import pytest
from hypothesis import settings

ROOT = Path(__file__).parents[1]

os.environ["MLFLOW_DISABLE_TELEMETRY"] = "true"
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # its idle threads spin on the other tests' core
os.environ.pop("MLFLOW_TRACKING_URI", None)
for _variable in ("QTERM_MATRIX_DIR", "QTERM_DATA_DIR"):
    if os.environ.get(_variable):  # tests change folder, so a relative path would break
        os.environ[_variable] = os.path.abspath(os.environ[_variable])

if "PYTEST_XDIST_WORKER" not in os.environ:  # workers inherit the folder and the port
    # A shell's background job ignores Ctrl-C, and so would every process that the tests start.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    _cache = tempfile.TemporaryDirectory(prefix="qterm-tests-")
    os.environ["QTERM_CACHE_DIR"] = _cache.name
    with suppress(OSError):  # MLflow's empty store takes seconds to build, so it outlasts the run
        (_stores := ROOT / ".pytest_cache" / "stores").mkdir(parents=True, exist_ok=True)
        Path(_cache.name, "stores").symlink_to(_stores)
    # Under PYTHONDONTWRITEBYTECODE, each process that a test starts would do this for itself.
    compileall.compile_dir(ROOT / "qterm", quiet=2)
    # A port that is ours and never listens, so a download that no test set up is refused at once.
    _closed = socket.socket()
    _closed.bind(("127.0.0.1", 0))
    os.environ["QTERM_SUITESPARSE_URL"] = f"http://127.0.0.1:{_closed.getsockname()[1]}"

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=40)
settings.load_profile("seeded")


def pytest_collection_finish():
    """The imports stay for good, so the collector need not look through them again and again."""
    gc.freeze()
    gc.set_threshold(20_000)


@pytest.fixture(scope="session")
def matrix_dir():
    folder = os.environ.get("QTERM_MATRIX_DIR")
    if not folder:
        pytest.skip("QTERM_MATRIX_DIR is not set, so the real matrices are not at hand")
    return Path(folder)
