"""What differs between Windows and POSIX, tested for both on either."""

import shlex
import subprocess
import sys

import pytest
from hypothesis import given
from hypothesis import strategies as st
from omegaconf import OmegaConf

from qterm.lab.cli.hydra.app import read_command
from qterm.lab.cli.hydra.overrides import parse, tidy
from qterm.support import shell


@pytest.mark.parametrize("key", ["problem.path", "++problem.rhs", "output", "tracking.uri"])
@pytest.mark.parametrize(
    "path", [r"\\server\share\K.mtx", r"\\?\C:\K.mtx", r"C:\a\(1)\ b\K.mtx", r"C:\a\[1]\K.mtx"]
)
def test_a_windows_path_arrives_as_typed(key, path):
    assert parse(tidy(f"{key}={path}", "win32")).value() == path


def test_backslashes_before_an_interpolation_and_hydras_own_escapes():
    output = parse(tidy(r"output=\\server\out\${name}.npy", "win32")).value()
    assert OmegaConf.create({"name": "x", "output": output}).output == r"\\server\out\x.npy"
    assert parse(tidy(r"problem.path=\\\\server\\K.mtx", "win32")).value() == r"\\server\K.mtx"
    assert parse(tidy(r"problem.path=K\(1\).mtx", "linux")).value() == "K(1).mtx"


def test_network_paths_survive_a_sweep():
    paths = [r"\\server\share\K.mtx", r"\\server\share\L.mtx"]
    command = read_command([f"problem.path={','.join(paths)}"], "")
    assert [config.problem.parameters["path"] for config in command.configs] == paths


@given(st.text("ab\\\"' ,=&"))
def test_quotes_agree_with_the_standard_librarys(text):
    word = f"key=a {text}"
    assert shlex.split(shell.quote(word, "linux")) == [word]
    assert shell.quote(word, "win32") == subprocess.list2cmdline([word])


def test_windows_gets_quotes_only_where_its_shells_need_them():
    words = ["qterm", r"tracking.uri=C:\runs\mlflow.db", "method=R&D.py", "seed=range(3)"]
    expected = r'qterm tracking.uri=C:\runs\mlflow.db "method=R&D.py" "seed=range(3)"'
    assert shell.join(words, "win32") == expected


def test_suggested_commands_follow_the_platform(qterm_, monkeypatch):
    monkeypatch.setattr(shell, "sys", type(sys)("sys"))
    shell.sys.platform = "win32"
    out = qterm_("tune=grid tune.trials=9 method=abb problem.n=9 'tracking.uri=a b' "
                 "'tune.folder=c d'").out  # fmt: skip
    assert '"tracking.uri=' in out and '"method=c d/abb-' in out and "'" not in out
