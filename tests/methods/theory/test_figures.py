import shutil
import subprocess

import numpy as np
import pytest
import theorems
from matplotlib.image import imread

from qterm.errors import InputError
from qterm.lab.cli import figure1
from qterm.methods import MG, DaiYang
from qterm.problems.generated import spectrum

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("rule", [MG(), DaiYang()])
def test_figure_1_agrees_with_the_papers_formulas_in_plain_numpy(rule):
    a = spectrum("set1", 1000, 1000, np.random.default_rng(0))
    g, expected = a, []
    for _ in range(101):
        c0, c1, c2, c3, c4 = (g @ (a**j * g) for j in range(5))
        roots = np.roots([c1 * c4 - c2 * c3, c2**2 - c0 * c4, c0 * c3 - c1 * c2])
        expected.append(abs(roots.min() - 1 / 1000))
        g = g - (c1 / c2 if rule.name == "mg" else np.sqrt(c0 / c2)) * a * g
    assert figure1.errors(rule, 1000, 100, 0) == pytest.approx(expected, rel=1e-6)
    assert expected[-1] < expected[0] / 20


def assert_drawn(stem):
    assert stem.with_suffix(".pdf").read_bytes().startswith(b"%PDF")
    assert imread(stem.with_suffix(".png")).std() > 0.05


def test_the_command_writes_pdf_and_png(tmp_path):
    assert figure1.main([f"output={tmp_path / 'my figures'}", "--n", "50"]) == 0
    assert_drawn(tmp_path / "my figures" / "figure1")
    with pytest.raises(InputError, match="n must be at least 3"):
        figure1.main(["n=1"])


def test_the_study_draws_the_theorems(tmp_path):
    theorems.main(tmp_path)
    assert_drawn(tmp_path / "theorems")


@pytest.mark.skipif(not shutil.which("pdftotext"), reason="Poppler is not installed")
def test_formulas_are_typeset_and_not_shown_as_source(tmp_path):
    figure1.main([f"output={tmp_path}", "n=50"])
    theorems.main(tmp_path)
    for name in ("figure1.pdf", "theorems.pdf"):
        text = subprocess.check_output(["pdftotext", tmp_path / name, "-"], encoding="utf-8")
        assert "Iteration" in text and "$" not in text
