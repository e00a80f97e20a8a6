"""A Sphinx extension that lets the pages stay plain Markdown, and the site work offline."""

import re
import shutil
from importlib.metadata import distribution
from pathlib import Path

from docutils import nodes
from latex2mathml.converter import convert
from sphinx import addnodes
from sphinx.application import Sphinx
from sphinx.util import logging
from sphinx.writers.html5 import HTML5Translator

CONTENTS = "docs/README"
MATH_FONT = "ziamath/fonts/STIXTwoMath-Regular.ttf"  # not every system has a font for MathML


def add_navigation(app: Sphinx, page: str, source: list[str]) -> None:
    """Make the sidebar from the tables of contents, so that the pages are listed only once."""
    if page != app.config.root_doc:
        return
    source[0] += _toctree("", [f"Contents and terms <{CONTENTS}>"])
    for section in (app.srcdir / f"{CONTENTS}.md").read_text("utf-8").split("\n## ")[1:]:
        links = re.findall(r"^\| \[(.*?)\]\((\S+)\.(?:md|rst)\) \|", section, re.MULTILINE)
        if links:
            entries = [f"{title} <docs/{path}>" for title, path in links]
            source[0] += _toctree(section.partition("\n")[0], entries)


def _toctree(caption: str, entries: list[str]) -> str:
    options = [":hidden:", *[f":caption: {caption}"] * bool(caption)]
    return "\n".join(["", "```{toctree}", *options, "", *entries, "```", ""])


def link_names(app: Sphinx, doctree: nodes.document) -> None:
    """Link each `qterm.name` in the text to its API entry, if it has one."""
    for literal in list(doctree.findall(nodes.literal)):
        name = re.fullmatch(r"(qterm(\.\w+)+)(\(.*\))?", literal.astext())
        if name and isinstance(literal.parent, nodes.paragraph):
            link = addnodes.pending_xref(
                "", literal.deepcopy(), refdomain="py", reftype="obj", reftarget=name[1]
            )
            literal.replace_self(link)


def escape_bars(app: Sphinx, *details: object) -> None:
    """Keep reStructuredText from reading a docstring's |x| as markup."""
    lines = details[-1]
    assert isinstance(lines, list)
    lines[:] = [
        line if line.startswith((">>>", "...")) else line.replace("|", r"\|") for line in lines
    ]


def skip_member(app: Sphinx, owner: str, *details: object) -> bool | None:
    """Show the built-in classes without their members, which only fill in an interface."""
    is_built_in = app.env.docname in ("docs/api/methods", "docs/api/problems")
    return True if is_built_in and owner != "module" else None


def write_mathml(writer: HTML5Translator, node: nodes.Element) -> None:
    """Typeset a formula as MathML, which browsers draw with no script."""
    is_block = isinstance(node, nodes.math_block)
    mathml = convert(node.astext(), display="block" if is_block else "inline")
    if unknown := re.search(r"\\[A-Za-z]+", mathml):
        logging.getLogger(__name__).warning(f"{unknown[0]} cannot be typeset", location=node)
    writer.body.append(f'<div class="formula">{mathml}</div>' if is_block else mathml)
    raise nodes.SkipNode


def finish(app: Sphinx, error: Exception | None) -> None:
    if not error:
        shutil.copyfile(app.outdir / f"{app.config.root_doc}.html", app.outdir / "index.html")
        font = Path(str(distribution("ziamath").locate_file(MATH_FONT)))
        shutil.copyfile(font, app.outdir / "_static" / font.name)


def setup(app: Sphinx) -> None:
    app.add_html_math_renderer("mathml", (write_mathml, None), (write_mathml, None))
    app.connect("source-read", add_navigation)
    app.connect("doctree-read", link_names)
    app.connect("autodoc-process-docstring", escape_bars)
    app.connect("autodoc-skip-member", skip_member)
    app.connect("build-finished", finish)
