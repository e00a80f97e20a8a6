"""CUTEst's problems without constraints other than bounds, from the optional package sif2jax.

`cutest.csv` lists what the pinned version exports, so that choosing problems imports nothing.
Loading one makes JAX 64-bit and synchronous for the whole process, which must not fork afterwards.
"""

import csv
import functools
import importlib
import importlib.metadata
import importlib.util
import sys
import threading
from pathlib import Path
from types import ModuleType
from typing import NamedTuple

import numpy as np

from qterm.errors import InputError
from qterm.problems.base import Inputs, Problem, Traits
from qterm.problems.files.data_file import DataFile
from qterm.problems.instances import Smooth
from qterm.support.arrays import Vector
from qterm.support.text import did_you_mean

SIF2JAX_VERSION = "0.0.8"
BENCHMARK_SIZES = (100, 10_000)


class Listing(NamedTuple):
    """One problem of the collection.

    Attributes:
        bounded: Whether any variable has a finite bound.
        family: Shared by near copies, such as the twelve TORSIONs, which count as one draw.
        location: Its class, as `package.module.Class` under `sif2jax.cutest`.
    """

    name: str
    n: int
    bounded: bool
    family: str
    location: str


@functools.cache
def catalogue() -> dict[str, Listing]:
    """Return every problem, by name."""
    with Path(__file__).with_suffix(".csv").open(encoding="utf-8", newline="") as file:
        _, *rows = csv.reader(file)
    return {
        name: Listing(name, int(n), kind == "bounded", family, location)
        for name, n, kind, family, location in rows
    }


def find(name: str) -> Listing:
    """Return the problem of this name, in any case."""
    if entry := catalogue().get(name.upper()):
        return entry
    hint = did_you_mean(name, catalogue())
    raise InputError(f"sif2jax has no unconstrained or bounded CUTEst problem {name!r}.{hint}")


def select(
    bounded: bool | None = None, min_n: int = 1, max_n: int | None = None, half: str | None = None
) -> list[Listing]:
    """Return the problems that `Cutest` selects by the keys of these names."""
    return [
        entry
        for entry in catalogue().values()
        if min_n <= entry.n <= (entry.n if max_n is None else max_n)
        and bounded in (None, entry.bounded)
        and half in (None, "design" if entry.family in design_families() else "held_out")
    ]


@functools.cache
def design_families() -> frozenset[str]:
    """Return the half on which the defaults of `minimize` were chosen. The rest judges them.

    It is every second family of the benchmark's sizes, in alphabetical order from the first, taken
    apart for problems with and without bounds.
    """
    least, most = BENCHMARK_SIZES
    entries = [entry for entry in catalogue().values() if least <= entry.n <= most]
    return frozenset(
        family
        for bounded in (False, True)
        for family in sorted({entry.family for entry in entries if entry.bounded == bounded})[::2]
    )


def require_sif2jax() -> None:
    """Say how to get the extra, if it is missing. This imports nothing."""
    try:
        version = importlib.metadata.version("sif2jax")
    except importlib.metadata.PackageNotFoundError:
        version = None
    if version != SIF2JAX_VERSION:
        found = f", and {version} is installed" if version else ""
        raise InputError(
            f"CUTEst problems need sif2jax {SIF2JAX_VERSION}{found}. "
            'Get it with: python -m pip install "qterm[cutest]"'
        )


def load(name: str) -> Smooth:
    """Return the problem at its standard size and start, with f and its gradient compiled."""
    entry = find(name)
    require_sif2jax()
    import jax

    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_cpu_enable_async_dispatch", False)  # a hand-over costs more than most f
    module, _, class_name = entry.location.rpartition(".")
    problem = getattr(_import_alone(f"sif2jax.cutest.{module}"), class_name)()
    x0, args = np.array(problem.y0, np.float64), problem.args
    compiled = jax.jit(jax.value_and_grad(lambda x: problem.objective(x, args)))

    def fun(x: Vector) -> tuple[float, Vector]:
        f, g = compiled(x)
        return float(np.asarray(f)), np.asarray(g)

    fun(x0)
    bounds = np.column_stack(problem.bounds).astype(np.float64) if entry.bounded else None
    return Smooth(fun, x0, bounds=bounds)


_imported: dict[str, ModuleType] = {}
_importing = threading.Lock()


def _import_alone(name: str) -> ModuleType:
    """Import one module of sif2jax, beneath empty stand-ins for the packages that load them all.

    The stand-ins leave `sys.modules` afterwards, so `import sif2jax` still gives the real thing.
    """
    with _importing:
        if "sif2jax" in sys.modules:
            return importlib.import_module(name)
        spec = importlib.util.find_spec("sif2jax")
        assert spec and spec.origin
        parts = name.split(".")
        for depth in range(1, len(parts)):
            package = ModuleType(".".join(parts[:depth]))
            package.__path__ = [str(Path(spec.origin).parent.joinpath(*parts[1:depth]))]
            _imported.setdefault(package.__name__, package)
        sys.modules.update(_imported)
        try:
            return importlib.import_module(name)
        finally:
            for key in [key for key in sys.modules if key.partition(".")[0] == "sif2jax"]:
                _imported[key] = sys.modules.pop(key)


class Cutest(Problem):
    """A problem of CUTEst, by name. Without a name, a sweep runs each one that the rest select.

    It needs the extra qterm[cutest].

    Args:
        name: One of those that `qterm problems cutest` lists.
        bounded: Selects the problems with a bound on some variable, or those with none.
        min_n, max_n: Select by the number of variables.
        half: Selects "design", on which qterm's defaults were chosen, or "held_out".
        x0, minimum: These replace the start and f*, as in any `Problem`.

    >>> "TORSION5" in Cutest(bounded=True, min_n=100).members()
    True
    """

    bounded: bool | None = None
    min_n: int | None = None
    max_n: int | None = None
    half: str | None = None

    SELECTING = ("bounded", "min_n", "max_n", "half")
    _traits = Traits(is_smooth=True, needs_name=True)

    def check(self) -> None:
        self.require("half", self.half in (None, "design", "held_out"), "design or held_out")
        if self.name not in ("", self.kind):
            self.name = find(self.name).name

    def members(self) -> list[str]:
        """Return the names of the problems that it stands for."""
        if all(getattr(self, key) is None for key in self.SELECTING):
            return [self.name]
        entries = select(self.bounded, self.min_n or 1, self.max_n, self.half)
        return [entry.name for entry in entries if self.name in (self.kind, entry.name)]

    @property
    def family(self) -> str:
        return find(self.name).family

    def read_inputs(self) -> Inputs:
        if self.name == self.kind:
            raise InputError(
                "problem=cutest needs a name, such as problem.name=TORSION5. A sweep "
                "also chooses by problem.bounded, min_n and max_n. See: qterm problems cutest"
            )
        if not self.members():
            raise InputError(f"{self.name} is not of that class and size.")
        require_sif2jax()
        # Its compiler decides how f is rounded, so its version counts as the problem's file.
        compiler = DataFile("jaxlib", importlib.metadata.version("jaxlib").encode())
        return {"compiler": compiler, **super().read_inputs()}

    @functools.cached_property
    def _compiled(self) -> Smooth:
        return load(self.name)

    def instance(self, rng: np.random.Generator) -> Smooth:
        return self._compiled
