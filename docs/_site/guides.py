"""Follow the guides as a reader would, and keep their pictures: `make pictures`.

So a picture is what the commands beside it draw. The tests run those commands too.
"""

import re
import shlex
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

from PIL import Image

DOCS = Path(__file__).parents[1]
LARGEST = (1100, 640)  # pixels

# For each page, its pictures in docs/images/ and the files that its commands write them to.
PICTURES = {
    "guides/tutorial.md": {"tutorial": "build/figures/gap.png"},
    "guides/plots.md": {"kappa": "kappa.png", "curves": "curves.png"},
    "guides/paper.md": {"paper": "build/figures/kappa.png"},
    "guides/measures.md": {"measures": "test_error.png"},
    "guides/own-methods.md": {"own-method": "fista.png"},
    "guides/smooth-problems.md": {"logistic": "logistic.png"},
    "guides/reports.md": {"ranking": "report/figures/ranking.png"},
    "results/paper.md": {"table2-profile": "profile.png"},
    "results/league.md": {"league-profile": "profile.png"},
    "results/adaptive.md": {"adaptive": "adaptive.png"},
}


def commands(page: str, folder: Path) -> Iterator[list[str]]:
    """Save the files that a page tells its reader to save, and yield its commands' arguments."""
    text = (DOCS / page).read_text("utf-8")
    for name, content in re.findall(r"Save this as `(\S+)`.*?```\w+\n(.*?)```", text, re.DOTALL):
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(content, "utf-8")
    for block in re.findall(r"```sh\n(.*?)```", text, re.DOTALL):
        for line in block.replace("\\\n", "").splitlines():
            program, *arguments = shlex.split(line, comments=True)
            if program == "qterm":
                yield arguments


def draw(page: str) -> None:
    """Run a page's commands until its pictures exist, and store those with a small palette."""
    with tempfile.TemporaryDirectory() as folder:
        files = {name: Path(folder, file) for name, file in PICTURES[page].items()}
        for arguments in commands(page, Path(folder)):
            if not all(file.exists() for file in files.values()):
                subprocess.run([sys.executable, "-m", "qterm", *arguments], cwd=folder, check=True)
        for name, file in files.items():
            picture = Image.open(file).convert("RGB")
            picture.thumbnail(LARGEST, Image.Resampling.LANCZOS)
            small = picture.quantize(128, Image.Quantize.MAXCOVERAGE)
            small.save(DOCS / "images" / f"{name}.png", optimize=True)


if __name__ == "__main__":
    for page in sys.argv[1:] or PICTURES:
        draw(page)
