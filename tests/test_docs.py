"""The manual and the docstrings say what the code does."""

import dataclasses
import doctest
import importlib
import inspect
import re
import sys
import types
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import scipy.sparse

import qterm
import qterm.lab
from qterm.lab.analysis.style import HouseStyle
from qterm.lab.cli.report import PLOT, TABLE
from qterm.problems.base import traits_of

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").rglob("*.md"))]
MODULES = ["qterm", *(f"qterm.{m}" for m in ("methods", "stepsizes", "smooth", "problems", "lab"))]
NAMES = {module: importlib.import_module(module).__all__ for module in MODULES}
PUBLIC = {
    name: item
    for module, names in NAMES.items()
    for name in names
    if callable(item := getattr(sys.modules[module], name))
}
NOT_RUN = "# Not run by the tests"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    """The current one, with the file that the examples read."""
    monkeypatch.chdir(tmp_path)
    scipy.io.savemat("model.mat", {"K": scipy.sparse.csc_array([[4.0, 0], [1, 3]])})


def blocks(page):
    return re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.DOTALL)


def check_classes(namespace):
    """An example that only defines a rule or a problem has yet to show that it works."""
    for item in list(namespace.values()):
        if not isinstance(item, type) or item.__module__ != "example":
            continue
        if issubclass(item, qterm.Rule):
            assert qterm.solve([[4, 1], [1, 3]], [6, 7], method=item, compiled=False).converged
        elif issubclass(item, qterm.Problem):
            instance = item().draw(np.random.default_rng(0))
            assert isinstance(instance, qterm.Quadratic | qterm.Smooth)


@pytest.fixture
def namespace(monkeypatch):
    monkeypatch.setitem(sys.modules, "example", module := types.ModuleType("example"))
    return vars(module)


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page)], ids=lambda p: p.name)
def test_a_pages_python_runs(page, namespace):
    for block in blocks(page):
        code = compile(block, page.name, "exec")
        if block.startswith(NOT_RUN):
            continue
        exec(code, namespace)
        if (result := namespace.pop("result", None)) is not None:
            assert result.converged if isinstance(result, qterm.Result) else result.success
    check_classes(namespace)


def arguments(item):
    """Those that a user gives. A protocol or an enum has a signature that is Python's own."""
    if item in (qterm.Status, qterm.Oracle, qterm.Step, qterm.History):
        return set()
    if isinstance(item, type) and issubclass(item, Exception):
        return set()
    names = set(inspect.signature(item).parameters)
    if item in qterm.problems.KINDS.values() and traits_of(item).is_smooth:
        names.remove("rhs")  # a function refuses it
    return names


@pytest.mark.parametrize("name", PUBLIC)
def test_a_docstring_has_the_purpose_each_argument_and_an_example_that_runs(name, namespace):
    item = PUBLIC[name]
    text = inspect.cleandoc(item.__doc__ or "")
    prose = text.partition(">>>")[0]
    assert prose.partition("\n\n")[0].endswith(".")
    assert {key for key in arguments(item) if not re.search(rf"\b{key}\b", prose)} == set()

    namespace |= vars(sys.modules[item.__module__]) | {"qterm": qterm, "__name__": "example"}
    example = doctest.DocTestParser().get_doctest(text, namespace, name, None, 0)
    runner = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS)
    assert example.examples and not runner.run(example, clear_globs=False).failed
    check_classes(example.globs)


def test_the_table_of_public_names_is_whole():
    page = (ROOT / "docs/reference/python.md").read_text("utf-8")
    rows = re.findall(r"^\| \[`(.*?)`\]\S+ \| (.*) \|$", page, re.MULTILINE)
    listed = {module: set(re.findall(r"`(\w+)`", names)) for module, names in rows}
    methods = (ROOT / "docs/reference/methods.md").read_text("utf-8")
    listed["qterm.methods"] |= set(re.findall(r"`(\w+)[`(]", methods)) & {*NAMES["qterm.methods"]}
    assert listed == {module: set(names) for module, names in NAMES.items()}


def test_the_api_pages_have_every_public_name():
    pages = "".join(page.read_text("utf-8") for page in (ROOT / "docs/api").glob("*.rst"))
    shown = set(re.findall(r"^\.\. auto\w+:: (?:\w+\.)*(\w+)", pages, re.MULTILINE))
    for module in re.findall(r"automodule:: (\S+)\n +:members:", pages):
        shown.update(NAMES[module])
    assert PUBLIC.keys() - shown == set()


def test_the_reference_has_every_key_of_a_plot_a_table_and_a_style():
    page = (ROOT / "docs/reference/plots.md").read_text("utf-8")
    plots, styles = (
        set(re.findall(r"`([\w.]+)`", " ".join(re.findall(r"^\|(.*?)\|", part, re.MULTILINE))))
        for part in page.split("## Styles")
    )
    assert plots == {*PLOT, *TABLE}
    assert styles == {field.name for field in dataclasses.fields(HouseStyle)} - {"is_shared"}


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text("utf-8"), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def test_every_link_leads_somewhere_and_the_index_has_every_page():
    broken = []
    for page in PAGES:
        for target, anchor in re.findall(
            r"\]\((?!http)([^)#\s]*)#?([^)\s]*)\)", page.read_text("utf-8")
        ):
            file = page.parent / target if target else page
            if not file.exists() or (anchor and anchor not in anchors(file)):
                broken.append(f"{page.name}: {target}#{anchor}")
    assert broken == []
    index = (ROOT / "docs/README.md").read_text("utf-8")
    assert [p.name for p in (ROOT / "docs").glob("*/*.md") if f"/{p.name})" not in index] == []
