"""What differs on Windows and macOS, imitated where the tests run on another system."""

import errno
import io
import os
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import qterm
from qterm.__main__ import main

README = (Path(__file__).parents[1] / "README.md").read_text("utf-8")


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_the_readmes_commands_suit_every_shell():
    """cmd.exe knows neither # nor single quotes, and zsh expands brackets and stars."""
    blocks = re.findall(r"```sh\n(.*?)```", README, re.DOTALL)
    unquoted = re.sub(r'"[^"\n]*"', "", "".join(blocks))
    assert "python run.py" in unquoted and not re.findall(r"[#'\[\]{}()*?$;&\\]", unquoted)


@pytest.mark.parametrize("options", [{"stop": "f"}, {"stop": "error"}, {"relative_to": "b"}])
def test_a_message_can_be_printed_to_any_pipe(options):
    definite = qterm.solve(np.diag([1.0, 5, 9]), np.ones(3), x0=np.ones(3), **options)
    indefinite = qterm.solve(1.8 * np.eye(3) - 0.8, np.ones(3))
    assert definite.converged and (definite.message + indefinite.message).isascii()


def test_a_closed_pipe_on_windows_ends_the_command_quietly(monkeypatch):
    class ClosedPipe(io.TextIOWrapper):
        def write(self, text):
            raise OSError(errno.EINVAL, "Invalid argument")

    with open(os.devnull, "wb") as nowhere, monkeypatch.context() as patch:
        patch.setattr(sys, "stdout", ClosedPipe(nowhere))
        patch.setattr(sys, "platform", "win32")
        assert main(["--version"]) == 1


def test_a_folder_that_only_seems_writable_is_refused_at_once(tmp_path, monkeypatch):
    refusals, real_open = [], os.open

    def refusing(path, *arguments, **options):
        if Path(path).parent.name == "denied":
            refusals.append(path)
            raise PermissionError(errno.EACCES, "Permission denied")
        return real_open(path, *arguments, **options)

    monkeypatch.setattr(os, "open", refusing)
    monkeypatch.setattr("tempfile.mkdtemp", lambda *_, **__: pytest.fail("It would try for days."))
    with pytest.raises(qterm.InputError, match=r"Cannot create the store .*Permission denied"):
        qterm.lab.run("bb1", "set1", starts=1, uri=str(tmp_path / "denied/mlflow.db"))
    assert refusals


def test_compiled_code_runs_where_its_cache_cannot_be_written(tmp_path):
    Path("program.py").write_text(
        "from numba.core import caching\n"
        "from qterm.support import jit\n"
        "def refuse(path, mode): return open('no/such/folder' if 'w' in mode else path, mode)\n"
        "def double(x): return 2 * x\n"
        "caching.open = refuse\n"
        "function = jit.numba.njit(double)\n"
        "jit.enable_cache(function, double, is_ours=False)\n"
        "print(function(21))\n"
    )
    done = subprocess.run([sys.executable, "program.py"], capture_output=True, text=True)
    assert done.stdout == "42\n" and "NUMBA_CACHE_DIR" in done.stderr


def test_an_error_with_an_undecodable_name_fails_only_its_job(capsys):
    Path("mine.py").write_text(
        "import qterm\n"
        "class Mine(qterm.Problem):\n"
        "    fails: bool = False\n"
        "    def instance(self, rng):\n"
        "        def fun(x):\n"
        "            if self.fails and x @ x < 1e-3:\n"
        "                raise ValueError('cannot read caf\\udce9.txt')\n"
        "            return x @ x, 2 * x\n"
        "        return qterm.Smooth(fun, [1.0, 1.0])\n"
    )
    main(["method=spg", "problem=mine.py", "problem.fails=true,false", "workers=1"])
    printed = capsys.readouterr()
    assert "1 run, 1 failed" in printed.out and r"caf\udce9.txt" in printed.out + printed.err
