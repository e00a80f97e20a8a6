"""What only a fresh process can show."""

import os
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import qterm

pytestmark = pytest.mark.slow

ROOT = Path(__file__).parents[2]


def python(*arguments, cwd=ROOT, **environment):
    done = subprocess.run(
        [sys.executable, *arguments],
        cwd=cwd,
        env=os.environ | environment,
        capture_output=True,
        text=True,
        timeout=400,
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return done


def test_import_leaves_the_laboratory_out():
    code = "import sys, qterm; print({'hydra', 'mlflow', 'matplotlib', 'pandas'} & {*sys.modules})"
    assert python("-c", code).stdout.strip() == "set()"


SOLVE_AND_COUNT = """
import numba, numpy as np, qterm, helper

class Mine(qterm.Rule):
    def stepsize(self, now, past):
        return helper.step()

with numba.core.event.install_recorder("numba:run_pass") as passes:
    qterm.solve(np.diag([1.0, 2]), [1, 1])
    result = qterm.solve(np.diag([1.0, 2]), [1, 1], method=Mine)
print(bool(passes.buffer), result.stepsizes[0])
"""


def test_a_second_process_compiles_nothing_until_a_helper_is_edited(tmp_path):
    def run():
        return python("-B", "script.py", cwd=tmp_path, PYTHONPATH=str(ROOT))

    (tmp_path / "script.py").write_text(SOLVE_AND_COUNT)
    (tmp_path / "helper.py").write_text("def step(): return 0.25")
    first, second = run(), run()
    assert first.stdout.split() == ["True", "0.25"] and first.stderr.count("Compiling") == 1
    assert second.stdout.split() == ["False", "0.25"] and second.stderr == ""
    (tmp_path / "helper.py").write_text("def step(): return 0.75")
    assert run().stdout.split() == ["True", "0.75"]


SOLVE_IN_A_FORK_EACH = """
import os, sys, numpy as np, qterm.quadratic.solver, scipy.linalg
for method in qterm.methods.METHODS:
    if not os.fork():
        result = qterm.solve(np.diag(np.linspace(1, 100, 50)), np.ones(50), method=method)
        print(method, result.converged, "numba.np.arraymath" in sys.modules, flush=True)
        os._exit(0)
    assert os.wait()[1] == 0, method
"""


@pytest.mark.skipif(sys.platform != "linux", reason="forks")
def test_each_cached_rule_runs_though_numbas_library_was_never_imported():
    for method in qterm.methods.METHODS:
        qterm.solve(np.diag([1.0, 2]), [1, 1], method=method)
    lines = python("-c", SOLVE_IN_A_FORK_EACH).stdout.splitlines()
    assert [line.split()[1] for line in lines] == ["True"] * len(qterm.methods.METHODS)
    assert "alg1 True False" in lines


SOLVE_WITH_THREADS = """
import numba, numpy as np, qterm, scipy.sparse
from numba.np.ufunc import parallel
from qterm.support.cores import thread_count
qterm.solve(scipy.sparse.diags_array(np.arange(1.0, 400_001)), np.ones(400_000), maxiter=2)
print(parallel._is_initialized, thread_count())
numba.set_num_threads(2)
print(thread_count())
"""


def test_threads_follow_numbas_settings_without_starting_its_own():
    done = python("-c", SOLVE_WITH_THREADS, NUMBA_NUM_THREADS="3")
    assert done.stdout.split() == ["False", "3", "2"]


ENDLESS = """
import numpy as np, qterm, scipy.sparse, threading
A, b = scipy.sparse.diags_array(np.geomspace(1, 1e12, 200_000)), np.ones(200_000)
qterm.solve(A, b, method="sd", maxiter=1)
threading.Timer(0.3, print, ["solving"], {"flush": True}).start()
try:
    qterm.solve(A, b, method="sd", maxiter=10**8)
except KeyboardInterrupt:
    print("interrupted")
"""


@pytest.mark.skipif(os.name == "nt", reason="sends a POSIX signal")
def test_ctrl_c_stops_a_compiled_solve():
    with subprocess.Popen([sys.executable, "-c", ENDLESS], stdout=subprocess.PIPE) as process:
        try:
            assert process.stdout.readline() == b"solving\n"
            process.send_signal(signal.SIGINT)
            assert process.communicate(timeout=60)[0] == b"interrupted\n"  # it would run for hours
        finally:
            process.kill()


def test_the_kernels_on_a_processor_with_no_special_instructions(tmp_path):
    tests = [
        "quadratic/test_kernels.py::test_formats_match_scipy",
        "quadratic/test_kernels.py::test_bands_match_scipy",
        "quadratic/test_solve_many.py::test_each_lane_follows_its_own_single_solve[jacobi-cg]",
        "methods/test_rules.py::test_known_counts[alg1-65-True]",
    ]
    generic = {"NUMBA_CPU_NAME": "generic", "NUMBA_CACHE_DIR": str(tmp_path)}
    done = python("-m", "pytest", "-q", *(f"tests/{test}" for test in tests), **generic)
    assert "4 passed" in done.stdout
    cached = [file.name for file in tmp_path.rglob("*.nbi")]
    assert len(cached) > 10 and all("generic_" in name for name in cached)
