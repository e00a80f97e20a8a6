import importlib
from pathlib import Path

import pytest

import qterm.lab
from qterm.lab.jobs.fingerprint import Fingerprint
from qterm.lab.jobs.source_files import SourceFile

SMALL = "problem.n=50 problem.kappa=100 starts=2 compiled=false"
RULES = """
import qterm
from qterm.methods import BB1
from damping import FACTOR

class Mine(qterm.Rule):
    tau: float = 1.0
    def stepsize(self, now, past):
        return FACTOR * self.tau * (now.sd if now.k == 0 else now.bb1)

class Other(BB1):
    pass
"""


@pytest.fixture
def rules(folder):
    (folder / "my rules").mkdir()
    (folder / "my rules" / "two.py").write_text(RULES)
    (folder / "my rules" / "damping.py").write_text("FACTOR = 1.0")
    return folder / "my rules"


def test_a_rule_file_is_swept_beside_built_in_methods(qterm_, rules):
    command = f"'method=bb1,my rules/two.py:Mine' method.tau=1,0.9 {SMALL}"
    qterm_(command)
    table = qterm.lab.results()
    assert table["method.name"].tolist() == ["bb1", "mine", "mine"]
    built_in, same, damped = table["iterations"]
    assert built_in == same != damped

    (rules / "damping.py").write_text("FACTOR = 0.9")
    assert "2 run, 1 reused" in qterm_(command).out
    assert qterm.lab.results()["iterations"][1] == damped
    (rules / "two.py").write_text(RULES.replace("now.bb1", "now.bb2"))
    assert "2 run, 1 reused" in qterm_(command).out


@pytest.mark.parametrize(
    "text", ["from kit.outer import Damping", "def stepsize():\n    import numpy, kit.outer"]
)
def test_the_digest_covers_the_users_modules_wherever_they_lie(folder, monkeypatch, text):
    monkeypatch.syspath_prepend(folder)
    (folder / "kit").mkdir()
    sources, digests = (SourceFile("mine", "mine.py", text),), []
    edits = [("kit/outer.py", "import inner"), ("inner.py", "F = 1"), ("inner.py", "F = 2")]
    for name, content in [*edits, ("kit/outer.py", "import inner as i"), ("unused.py", "")]:
        (folder / name).write_text(content)
        importlib.invalidate_caches()
        digests.append(Fingerprint(qterm.Rule, sources).digest)
    assert len(set(digests)) == 4 and digests[-1] == digests[-2]


@pytest.mark.parametrize(
    ("text", "method", "words"),
    [
        (RULES, "two.py", "several classes. Use my rules/two.py:Mine or"),
        (RULES, "two.py:Mien", "Mien. Use my rules/two.py:Mine"),
        (RULES, "two.py:BB1", "Rename it"),
        (RULES.replace("tau", "file"), "two.py:Mine", "Rename the parameter 'file'"),
        ("x = 1", "two.py", "no subclass of qterm.Rule"),
        ("x = 1\ny = z", "two.py", "line 2:\nNameError"),
        ("def f(:", "two.py", "SyntaxError"),
        ("raise SystemExit(3)", "two.py", "line 1:\nSystemExit"),
        (RULES.replace("float = 1.0", "float"), "two.py", "line 6:\nMine.tau needs a default"),
        (RULES.replace("pass", "def check(self): self.tua"), "two.py:Other", "12:\nAttributeError"),
    ],
)
def test_a_faulty_rule_file_is_explained(qterm_, rules, text, method, words):
    (rules / "two.py").write_text(text)
    ran = qterm_(f"'method=my rules/{method}'", status=2)
    assert words in ran.err
    assert "Traceback" not in ran.err


def test_a_file_that_may_not_be_read_is_named(qterm_, rules, monkeypatch):
    def refuse(path, read=Path.read_bytes):
        if path.name == "two.py":
            raise PermissionError(13, "Permission denied", str(path))
        return read(path)

    monkeypatch.setattr("pathlib.Path.read_bytes", refuse)  # no mode keeps root out
    assert "two.py: Permission denied." in qterm_("'method=my rules/two.py'", status=2).err
