"""Records what a release offers and stores, for the tests beside this file to hold later ones to.

Run it with the released qterm's Python: python record.py VERSION
"""

import dataclasses
import enum
import importlib
import inspect
import json
import shutil
import sqlite3
import subprocess
import sys
import tempfile
from contextlib import chdir, closing
from pathlib import Path

PACKAGES = ("qterm", *(f"qterm.{p}" for p in ("methods", "stepsizes", "smooth", "problems", "lab")))
RULE = """import qterm


class Damped(qterm.Rule):
    factor: float = 0.9

    def stepsize(self, now, past):
        return self.factor * (now.sd if now.k == 0 else now.bb1) * (1 // (self.factor < 1))
"""
PROBLEM = """import numpy as np
import qterm


class Valley(qterm.Problem):
    depth: float = 10.0

    def instance(self, rng):
        d = np.linspace(1, self.depth, 6)
        fun = lambda x: (d @ (np.exp(x) - x), d * (np.exp(x) - 1))
        return qterm.Smooth(fun, rng.normal(size=6), bounds=[(-1, 2)] * 6, minimum=d.sum())
"""
METHOD = """import qterm


class Ista(qterm.Method):
    proximal = True
    scale: float = 1.0

    def iterates(self, oracle, x):
        step = self.scale / oracle.L
        while True:
            x = oracle.prox(x - step * oracle.gradient(x), step)
            yield x, step
"""
FILES = {
    "ista.py": METHOD,
    "damped.py": RULE,
    "valley.py": PROBLEM,
    "K.txt": "4 -1 0\n-1 3 -1\n0 -1 5\n",
    "f.txt": "1\n2\n3\n",
    "labelled.txt": "+1 1:0.5 2:-1\n-1 1:2 2:0.25\n+1 2:3\n-1 1:-1 2:1\n",
}
SMALL = "problem.n=20 problem.kappa=100 starts=3"
LASSO = "problem=least_squares problem.path=labelled.txt problem.l1=0.1 workers=1"
COMMANDS = [
    f"method=alg1,bb1 problem=set1,set5 {SMALL}",
    f"method=alg1,cr,damped.py method.factor=0.9,1 problem=set1 compiled=true,false {SMALL}",
    "method=alg1,cg problem.path=K.txt problem.rhs=f.txt seed=0,1 max_iter=5 +note=mine",
    f"tune=tpe method=alg1,abbmin2 tune.trials=3 tune.validation_starts=4 {SMALL}",
    # From here on they need 0.2.0.
    "method=spg,lbfgsb,scipy_cg,alg1 problem=function,logistic problem.n=8 tol=1e-8 "
    "problem.path=labelled.txt",
    "method=bb1,lbfgsb problem=valley.py problem.depth=5,50 starts=3 curves=[f] tol=1e-7 workers=1",
    "tune=random method=abbbon,spg problem=valley.py tune.trials=3 tune.validation_starts=4 "
    "starts=2 tol=1e-7 workers=1",
    # From here on they need 0.3.0.
    f"method=ista.py,fista,sparsa method.scale=1,0.5 {LASSO} tol=0 max_iter=30 curves=[f]",
    f"method=gd,ista.py,adapgm {LASSO} tol=1e-4",
    f"tune=grid method=ista.py {LASSO} tol=0 max_evaluations=20 tune.trials=4 "
    "method.search.scale.low=0.5 method.search.scale.high=1.5 tune.validation_starts=2 "
    "problem.x0=random starts=2",
]


def parameters(function):
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)]
        for p in inspect.signature(function).parameters.values()
    ]


def describe(value):
    """A function's parameters; a class's too, with its public members."""
    if isinstance(value, enum.EnumMeta):
        return {"members": {member.name: member.value for member in value}}
    if inspect.isfunction(value):
        return {"parameters": parameters(value)}
    if isinstance(value, dict):
        return {"members": dict.fromkeys(value)}
    if not inspect.isclass(value) or issubclass(value, Exception):
        return {}
    fields = dataclasses.fields(value) if dataclasses.is_dataclass(value) else ()
    members = dict.fromkeys(field.name for field in fields if field.init)
    for name, member in inspect.getmembers(value):
        if not name.startswith("_") and not isinstance(member, dataclasses.Field):
            members[name] = parameters(member) if inspect.isfunction(member) else None
    return {"parameters": parameters(value), "members": members}


def public_names():
    packages = map(importlib.import_module, PACKAGES)
    return {f"{p.__name__}.{n}": describe(getattr(p, n)) for p in packages for n in p.__all__}


def qterm(*arguments):
    command = [Path(sys.executable).with_name("qterm"), *arguments]
    return subprocess.run(command, capture_output=True, text=True).stdout


def configs():
    """What `--cfg job` shows for each option of each group."""
    import yaml

    import qterm as package

    root = Path(package.__file__).parent
    conf = root / "conf" if (root / "conf").is_dir() else root.parent / "conf"
    groups = ("method", "problem", "precond", "tune", "experiment")
    options = [f"{g}={file.stem}" for g in groups for file in sorted((conf / g).glob("*.yaml"))]
    shown = {option: yaml.safe_load(qterm(option, "--cfg", "job")) for option in options}
    whole = {option: shown[option] for option in options if option.startswith("experiment")}
    group_of = {option: option.partition("=")[0] for option in options}
    return {o: whole.get(o) or {group_of[o]: shown[o][group_of[o]]} for o in options}


def stored_names(database):
    """The names of metrics, params and tags, by the kind of run."""
    query = (
        "SELECT DISTINCT kind.value, item.key FROM {} item JOIN tags kind USING (run_uuid) "
        "WHERE kind.key = 'qterm.kind' AND item.key NOT LIKE '%git%' "
        "AND item.key NOT LIKE 'qterm.sweep.%' ORDER BY 1, 2"  # those hold a sweep's id
    )
    with closing(sqlite3.connect(database)) as db:
        return {
            table: [" ".join(row) for row in db.execute(query.format(table))]
            for table in ("metrics", "params", "tags")
        }


def write_store():
    """Run the commands in the current folder, and keep what this release reads back."""
    import qterm.lab as lab

    for name, text in FILES.items():
        Path(name).write_text(text)
    for number, command in enumerate(COMMANDS):
        summary = qterm(*command.split())
        qterm("report", f"output=report{number}")
        kept = Path("expected", str(number))
        shutil.copytree(
            f"report{number}/tables", kept, ignore=shutil.ignore_patterns("*.md", "*.tex")
        )
        shutil.rmtree(f"report{number}")
        (kept / "summary.txt").write_text(summary)
        if "tune=" not in command:
            lab.results().to_csv(kept / "jobs.table", index=False)
            lab.results(per_start=True).to_csv(kept / "starts.table", index=False)
    with closing(sqlite3.connect("mlflow.db", isolation_level=None)) as db:
        owner = json.dumps({"host": "elsewhere", "pid": 1, "started": 0})
        db.execute("UPDATE tags SET value = ? WHERE key = 'qterm.owner'", [owner])
        db.execute("VACUUM")
    for page in Path().glob("mlruns/*/*/artifacts/report.html"):  # large, and qterm never reads one
        page.unlink()
    shutil.rmtree("__pycache__", ignore_errors=True)


if __name__ == "__main__":
    target = Path(__file__).resolve().with_name(sys.argv[1])
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        write_store()
        surface = {"names": public_names(), "configs": configs(), **stored_names("mlflow.db")}
        shutil.make_archive(f"{target}-store", "xztar", folder)
    lines = [
        f'"{part}": ' + json.dumps(content).replace('}, "', '},\n"')
        for part, content in surface.items()
    ]
    Path(f"{target}-surface.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
