"""`qterm methods`, `qterm problems` and `qterm matrices`."""

from collections.abc import Mapping

from qterm.lab.cli.console import say, say_table
from qterm.lab.cli.options import Options
from qterm.lab.solvers.methods import LINE_SEARCH_KEYS, as_keys
from qterm.method import Method
from qterm.methods import ALL
from qterm.problems import KINDS, Spectrum, cutest, suitesparse
from qterm.problems.classics import CLASSICS
from qterm.problems.regression import BUNDLED
from qterm.rule import Rule
from qterm.smooth.line_search import LINE_SEARCHES
from qterm.support.parameters import Value
from qterm.support.progress import count


def methods(argv: list[str]) -> int:
    description = "List every method with its parameters, their defaults and its source."
    Options("methods", description).read(argv)
    for name, method in ALL.items():
        say(f"{name:<12}{method.label:<22}{_settings(method.defaults())}".rstrip())
        say(f"{'':<12}{_kind(method)} {method.source}".rstrip())
    say("\nOn smooth problems, rules and spg take a line search. The first is the default.")
    for search in LINE_SEARCHES.values():
        say(f"  {_settings(as_keys(search(), LINE_SEARCH_KEYS), 'method.')}")
    say("  method.line_search=FILE.py is your own, and method.first_step the first stepsize.")
    say("  method.mask=false shows a rule the whole change in g, also where x was held still.")
    say("\nUse one with: qterm method=alg1 method.tau=0.1    Your own: qterm method=FILE.py")
    return 0


def _kind(method: type[Rule | Method]) -> str:
    if issubclass(method, Rule):
        return "A rule."
    takes = "bounds or a term" if method.proximal else "bounds" if method.takes_bounds else ""
    return f"A method that takes {takes}." if takes else "A method."


def problems(argv: list[str]) -> int:
    parser = Options("problems", "List the kinds of problem, or the problems of one kind.")
    parser.add_argument("kind", nargs="?", choices=("function", "cutest"))
    kind = parser.read(argv)["kind"]
    if kind == "cutest":
        _say_cutest()
        return 0
    if kind is None:
        _say_kinds()
    _say_functions()
    return 0


def _say_kinds() -> None:
    for name, problem in KINDS.items():
        name = "set1 to set5" if problem is Spectrum else name
        say(f"{name:<14}{str(problem.__doc__).splitlines()[0]}")
        say(f"{'':<14}{_settings({k: v for k, v in problem.defaults().items() if k != 'name'})}")
    say(f"\nData for logistic and least_squares that needs no file: {', '.join(BUNDLED)}.")
    say("More names: qterm matrices, qterm problems cutest    Your own: qterm problem=FILE.py\n")


def _say_functions() -> None:
    rows = [
        [name, "yes" if found.convex else "no", "yes" if found.bounds else "no", found.description]
        for name, found in CLASSICS.items()
    ]
    say_table(["function", "convex", "bounds", "f"], rows, left=4)
    say("\nSolve one with: qterm problem=function problem.name=NAME problem.n=1000")


def _say_cutest() -> None:
    design = cutest.design_families()
    rows = [
        [
            entry.name,
            entry.family,
            "design" if entry.family in design else "held_out",
            str(entry.bounded).lower(),
            f"{entry.n:,}",
        ]
        for entry in cutest.select()
    ]
    say_table(["name", "family", "half", "bounded", "n"], rows, left=4)
    say(f"\n{count(len(rows), 'row')}. Solve one with: qterm problem=cutest problem.name=NAME")
    say("Or several: qterm problem=cutest problem.bounded=true problem.max_n=1000")


def _settings(values: Mapping[str, Value], prefix: str = "") -> str:
    texts = {k: str(v).lower() if isinstance(v, bool) else v for k, v in values.items()}
    return " ".join(f"{prefix}{k}={'' if v is None else v}" for k, v in texts.items())


def matrices(argv: list[str]) -> int:
    description = "List the SuiteSparse collection's positive definite matrices by size."
    parser = Options("matrices", description)
    parser.add_argument("text", nargs="?", default="", help="only names or kinds with this in them")
    parser.add_argument("--cached", action="store_true", help="only those on this machine")
    options = parser.read(argv)
    rows = [
        [f"{m.group}/{m.name}", m.kind, f"{m.n:,}", f"{m.nnz:,}", "yes" if m.cached else ""]
        for m in suitesparse.listing()
        if options["text"].lower() in f"{m.group}/{m.name} {m.kind}".lower()
        and (m.cached or not options["cached"])
    ]
    say_table(["matrix", "kind", "n", "nonzeros", "cached"], rows, left=2)
    say(f"\n{count(len(rows), 'row')}. Solve one with: qterm problem.name=NAME")
    say(f"Downloads are kept in {suitesparse.cache_dir()}")
    return 0
