"""A reader who follows a guide gets what it promises."""

import re
import runpy
import shlex
from pathlib import Path

import pytest

pytestmark = pytest.mark.slow

DOCS = Path(__file__).parents[2] / "docs"
GUIDES = runpy.run_path(str(DOCS / "_site" / "guides.py"))


@pytest.fixture
def follow(qterm_, folder):
    def follow(page):
        commands = list(GUIDES["commands"](page, folder))
        for arguments in commands:
            assert "uncompiled" not in qterm_(shlex.join(arguments)).err
        pictures = GUIDES["PICTURES"].get(page, {}).values()
        assert commands and all((folder / file).exists() for file in pictures)

    return follow


def test_the_tutorial_leads_from_an_empty_file_to_a_figure_and_a_table(follow, folder):
    follow("guides/tutorial.md")
    text = (DOCS / "guides/tutorial.md").read_text("utf-8")
    figure, table = re.findall(r"\\(?:includegraphics|input)\{(.*?)\}", text)
    assert (folder / f"{figure}.pdf").exists()
    latex = (folder / table).read_text("utf-8")
    assert r"\toprule" in latex and "New rule" in latex and "clusters" in latex


@pytest.mark.parametrize(
    "name", ["sweeps", "plots", "paper", "measures", "own-methods", "own-problems", "tuning"]
)
def test_a_guides_commands_run(follow, name):
    follow(f"guides/{name}.md")
