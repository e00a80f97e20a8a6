"""What the store holds, as plain data. Jobs produce these records and reports read them."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from qterm.lab.model.config import JobConfig
from qterm.lab.model.measures import FALLBACKS, ITERATIONS
from qterm.result import Status
from qterm.support.arrays import Vector
from qterm.support.progress import count

_MANY_REPLACED = 0.1  # of the steps


@dataclass(frozen=True)
class Curve:
    """The whole history of one solve, from `qterm.lab.curves`. What a job lacks is None.

    Attributes:
        gradient_norms: ‖g‖ at each iterate. With bounds or a term, g is the projected gradient.
        stepsizes: α at each step, or NaN for a method that gives none.
        evaluations, seconds: The totals so far at each iterate, but for a rule on Ax = b.
        f: With curves=[f], f − f* at each iterate, or f if f* is not known.
        error: With curves=[error], ‖x − x*‖ at each iterate.
        components: A row for each iterate, and a column for each that components= names.
        spectrum: Of a diagonal problem, after preconditioning: the least positive eigenvalue and
            the greatest.
        measures: Each of your own measures or recorded values that curves= names, at each iterate.
        counts: The totals so far of `f_calls` and the other counts, at each iterate.

    >>> [run_id] = qterm.lab.run("alg1", "set3", starts=3).results()["run_id"]
    >>> curve = qterm.lab.curves(run_id)[0]
    >>> len(curve.gradient_norms) - len(curve.stepsizes)
    1
    """

    gradient_norms: Vector
    stepsizes: Vector
    evaluations: Vector | None = None
    seconds: Vector | None = None
    f: Vector | None = None
    error: Vector | None = None
    components: Vector | None = None
    spectrum: tuple[float, float] | None = None
    measures: Mapping[str, Vector] = field(default_factory=dict)
    counts: Mapping[str, Vector] = field(default_factory=dict)


@dataclass(frozen=True)
class Outcome:
    """How one solve ended, whatever the solver."""

    status: Status
    values: Mapping[str, float]  # by the key of each measure
    message: str = ""  # the solver's advice, where it did not converge or x is in doubt

    @property
    def converged(self) -> bool:
        return self.status is Status.CONVERGED

    @property
    def succeeded(self) -> bool:
        """Tell whether the solve did what was asked: it converged, or it used up a budget."""
        return self.status in (Status.CONVERGED, Status.BUDGET_USED)

    @property
    def caveat(self) -> str:
        """Say why the result is in doubt although the solve succeeded, if it is."""
        if not self.succeeded:
            return ""
        replaced, steps = FALLBACKS.of(self), ITERATIONS.of(self)
        if self.message or not replaced > max(2, _MANY_REPLACED * steps):
            return self.message
        return f"qterm replaced the rule's formula at {replaced:,.0f} of {steps:,.0f} steps."

    def as_dict(self) -> dict[str, str | float]:
        return {"status": str(self.status), **self.values, "message": self.message}


@dataclass(frozen=True, kw_only=True)
class Run:
    """One job that has run: a method on a problem, from several starts."""

    id: str = ""  # the store gives it one
    config: JobConfig
    starts: list[Outcome] = field(default_factory=list)  # empty if the job failed
    seconds_shared: bool = False  # the starts ran in lockstep and split the time among them
    failure: str | None = None  # the traceback
    lost: bool = False  # it failed through its worker, which says nothing about the job
    method_label: str = ""  # "Algorithm 1"; a user's rule may not be importable by a reader
    in_worker: bool = False  # so other jobs may have slowed it
    one_start: bool = False  # all starts would be the same solve, so there is only one
    problem_id: str = ""  # a digest of the problem's settings, files and code; empty before 0.2
    family: str = ""  # near copies of a problem share it; the problem's name by default
    unknowns: int = 0  # n; 0 before 0.2

    def __post_init__(self) -> None:
        object.__setattr__(self, "family", self.family or self.config.problem.name)

    @property
    def planned_starts(self) -> int:
        return 1 if self.one_start else self.config.starts


@dataclass(frozen=True)
class Sweep:
    """The jobs of one command, reused ones included, in the command's order."""

    id: str
    command: str
    runs: list[Run]
    experiment: str | None = None  # the experiment file's name, such as "table2"
    missing: dict[str, str] = field(default_factory=dict)  # matrix name → why it could not be had
    skipped: dict[str, str] = field(default_factory=dict)  # job name → why its method does not suit
    unfinished: int = 0  # jobs with no run, because the command was stopped or is still going
    deleted: int = 0  # jobs that it ran or reused, whose runs or files are gone now
    differences: list[str] = field(default_factory=list)  # between commands that were joined

    @property
    def warnings(self) -> list[str]:
        """Say which jobs the sweep lacks, and which are not alike."""
        found, again = list(self.differences), "Run its command again to complete it."
        if self.deleted:
            found.append(f"The sweep lacks {count(self.deleted, 'deleted job')}. {again}")
        if self.unfinished:
            jobs = count(self.unfinished, "job")
            found.append(f"The sweep lacks {jobs} that did not finish. {again}")
        return found


def last_line(failure: str) -> str:
    """Return the last line of a traceback, which is the exception and its message."""
    return failure.strip().splitlines()[-1]
