"""Stale results are never reused."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from lab.support import ROOT

from qterm.lab.jobs.identity import code_digest, source_files

PACKAGE = ROOT / "qterm"


@pytest.mark.slow
def test_the_identity_covers_every_file_that_runs_in_a_job(qterm_, folder):
    ran = set()

    def watch(frame, event, _):
        callers, caller = set(), frame
        while event == "call" and str(PACKAGE) in frame.f_code.co_filename and caller:
            callers.add(caller.f_code.co_name)
            caller = caller.f_back
        if "execute" in callers and not callers & {"job_entry", "add_curves", "median_curve"}:
            ran.add(Path(frame.f_code.co_filename))

    (folder / "K.txt").write_text("4 -1\n-1 3\n")
    command = "method=alg1,lmsd problem=set2,file problem.path=K.txt problem.n=9 workers=1 starts=1"
    qterm_(command)
    sys.setprofile(watch)
    try:
        qterm_(f"{command} compiled=false")
    finally:
        sys.setprofile(None)
    clock = PACKAGE / "lab/store/entries.py"
    assert len(ran) > 15 and ran - {clock} <= set(source_files())
    assert {f for f in PACKAGE.rglob("*.py") if "lab" not in f.relative_to(PACKAGE).parts} <= set(
        source_files()
    )


def test_a_file_in_a_new_folder_changes_the_digest(tmp_path):
    shutil.copytree(PACKAGE, tmp_path / "qterm", ignore=shutil.ignore_patterns("__pycache__"))
    script = """
import pathlib
from qterm.lab.jobs.identity import source_digest as digest
before = digest()
pathlib.Path("qterm/new/deep").mkdir(parents=True)
pathlib.Path("qterm/new/deep/pass.py").write_text("WIDTH = 4")
digest.cache_clear()
print(digest() != before)
"""
    options = {"cwd": tmp_path, "env": os.environ | {"PYTHONPATH": str(tmp_path)}, "text": True}
    assert subprocess.check_output([sys.executable, "-c", script], **options) == "True\n"


CODE = """
def step(k):
    '''Return the step.'''
    if k < 0:  # impossible
        raise Ended(FAILED, f"no step {k}")
    log.warning(f"Step {k} is short.")
    require("k", k < 9, "between 0 and 8")
    return re.match(r"\\d+ \\.", "a b") and 0.5
"""


@pytest.mark.parametrize(
    ("old", "new", "counts"),
    [
        ("'''Return the step.'''", "", False),
        ("# impossible", "\n\n", False),
        ('f"no step {k}"', '"k is negative"', False),
        ("Step {k} is short.", "A short step. Take care.", False),
        ("between 0 and 8", "from 0 to 8", False),
        ("FAILED", "CONVERGED", True),
        ("0.5", "0.50001", True),
        ('"a b"', '"a  b"', True),
        ("d+ ", "d* ", True),
        ("k < 0", "k <= 0", True),
        ("    log.warning", "        log.warning", True),
    ],
)
def test_only_an_edit_that_can_change_a_result_changes_the_digest(old, new, counts):
    assert old in CODE
    assert (code_digest([CODE]) != code_digest([CODE.replace(old, new)])) == counts


def test_a_command_says_which_change_runs_stored_jobs_again(qterm_, folder, monkeypatch):
    command = "method=bb1,bb2 problem.n=9 starts=1 workers=1"
    assert "again" not in qterm_(command).err
    monkeypatch.setattr("scipy.__version__", "0.1")
    assert "Running 2 stored jobs again, after a change to SciPy." in qterm_(command).err
    monkeypatch.setattr("qterm.lab.jobs.identity.source_digest", lambda: "edited")
    assert "2 stored jobs again, after a change to qterm." in qterm_(f"{command} seed=0,1").err
    assert "again" not in qterm_(f"{command} seed=1,2").err + qterm_(f"{command} resume=false").err
