"""Sorts runs into samples: what one method did on one problem."""

import math
from collections import defaultdict
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field, replace
from statistics import fmean, median

from qterm.lab.analysis.statistics import same_minimum
from qterm.lab.analysis.wording import settings_text
from qterm.lab.model.config import JOB_KEYS, flatten
from qterm.lab.model.measures import F_GAP, LEAST_F, RESTARTS, SECONDS, F, Measure
from qterm.lab.model.records import Outcome, Run
from qterm.problems import KINDS
from qterm.support.parameters import Value

Pairs = tuple[tuple[str, Value], ...]  # settings, in a form that can be hashed
Draw = tuple[int, int]  # the seed and the start's index, which together fix an instance
_PROBLEM_KEYS = {"kind", *(key for problem in KINDS.values() for key in problem.defaults())}
_RECORDING_KEYS = ("curves", "components")  # they choose what is kept, and change no solve
ORIGIN = "from"  # the setting that tells versions apart; as a keyword, it is nobody's parameter


@dataclass(frozen=True)
class Variant:
    """A column: a method, the values of its swept parameters, and a preconditioner."""

    name: str
    swept: Pairs
    precond: str
    title: str = field(default="", compare=False)  # "Algorithm 1"
    renamed: str = field(default="", compare=False)  # the whole label, if an author gave one

    @property
    def label(self) -> str:
        shown = {key: value for key, value in self.swept if (key, value) != ("file", None)}
        return self.renamed or self.decorated(f" ({settings_text(shown)})" if shown else "")

    def decorated(self, parameters: str = "") -> str:
        precond = "" if self.precond == "none" else f" + {self.precond.capitalize()}"
        return f"{self.title or self.name}{parameters}{precond}"

    @property
    def key(self) -> str:
        """What a user types to choose this column."""
        settings = [(f"method.{k}" if k == "precond" else k, value) for k, value in self.swept]
        settings += [("precond", self.precond)] if self.precond != "none" else []
        return ",".join([self.name, *(f"{key}={value}" for key, value in settings)])


@dataclass(frozen=True)
class Case:
    """A row: a problem with its tolerance, and whatever else is not the method or the seed."""

    name: str
    settings: Pairs  # a problem's parameter with the name of a job's key is `problem.NAME`
    is_budget: bool = False

    def get(self, key: str) -> Value:
        return dict(self.settings).get(key)

    def number(self, key: str) -> float:
        """Zero if it is not set."""
        return float(self.get(key) or 0)

    @property
    def stop(self) -> str:
        """The quantity that the tolerances apply to."""
        return str(self.get("stop") or "gradient")


@dataclass
class Sample:
    """What one method did on one case. Swept seeds are pooled, as more starts."""

    by_seed: dict[int, Run] = field(default_factory=dict)
    starts: dict[Draw, Outcome] = field(default_factory=dict)
    draws: set[Draw] = field(default_factory=set)  # those of failed jobs too
    higher: set[Draw] = field(default_factory=set)  # where another method found a lower minimum

    def add(self, run: Run, seed: int) -> None:
        if run.one_start and _ends(run) in map(_ends, self.runs):
            return  # another seed repeated the solve, which is no further evidence
        count = len(run.starts) or (1 if run.one_start else run.config.starts)
        draws = [(seed, index) for index in range(count)]
        if seed not in self.by_seed:  # a job may be named twice, or with fewer starts
            self.by_seed[seed] = run
            self.draws.update(draws)
            self.starts.update(zip(draws, run.starts, strict=False))

    @property
    def runs(self) -> list[Run]:
        return list(self.by_seed.values())

    @property
    def succeeded(self) -> dict[Draw, Outcome]:
        """The starts that converged, or used up their budget."""
        return {draw: start for draw, start in self.starts.items() if start.succeeded}

    def costs(self, measure: Measure) -> dict[Draw, float]:
        """Of the starts that succeeded."""
        return {draw: measure.of(start) for draw, start in self.succeeded.items()}

    def typical(self, measure: Measure) -> float:
        """The mean cost, but the median time: one interruption can double a mean of times."""
        return (median if measure is SECONDS else fmean)(self.costs(measure).values())

    @property
    def solved(self) -> int:
        return len(self.succeeded)

    @property
    def complete(self) -> bool:
        return self.solved == len(self.draws)

    @property
    def caveats(self) -> list[str]:
        return [start.message for start in self.succeeded.values() if start.message]

    @property
    def restarts(self) -> float:
        return sum(start.values.get(RESTARTS.key, 0) for start in self.starts.values())

    @property
    def shared(self) -> bool:
        return any(run.seconds_shared for run in self.runs)

    @property
    def timed_alone(self) -> bool:
        return not any(run.seconds_shared or run.in_worker for run in self.runs)

    @property
    def parameters(self) -> dict[str, Value]:
        return parameters_of(self.runs[0])


def parameters_of(run: Run) -> dict[str, Value]:
    return {key: value for key, value in run.config.method.as_dict().items() if key != "name"}


def _ends(run: Run) -> list[str]:
    """What a repeated solve repeats: all but its time."""
    return [repr(start.as_dict() | {SECONDS.key: 0}) for start in run.starts]


def problem_of(run: Run) -> Case:
    """A key that an earlier release lacked has its default."""
    problem = run.config.problem
    defaults = KINDS[problem.kind].defaults() if problem.kind in KINDS else {}
    settings = {"kind": problem.kind, **defaults, **problem.as_dict()}
    del settings["name"]
    if settings.get("minimum") is None:  # a user's problem lacked the key before 0.3
        settings.pop("minimum", None)
    own = ((f"problem.{key}" if key in JOB_KEYS else key, v) for key, v in settings.items())
    return Case(problem.name, tuple(own))


def case_of(run: Run) -> Case:
    apart = ("method", "problem", "precond", "seed", "starts", *_RECORDING_KEYS)
    taken = {*_PROBLEM_KEYS, *run.config.problem.as_dict()}
    rest = {  # a key that the user added, as with +kappa=1e6, must not pass for the problem's
        f"+{key}" if key in taken and key not in JOB_KEYS else key: value
        for key, value in run.config.as_dict().items()
        if key not in apart
    }
    problem = problem_of(run)
    return Case(problem.name, (*problem.settings, *flatten(rest).items()), run.config.is_budget)


def instance_keys(runs: Sequence[Run]) -> list[list[Hashable]]:
    """For each start of each run, something that is equal where the instances are the same."""
    problems = [problem_of(run) for run in runs]
    fixed = {problem for problem, run in zip(problems, runs, strict=True) if run.one_start}
    return [
        [(p,) if p in fixed else (p, run.config.seed, index) for index in range(len(run.starts))]
        for p, run in zip(problems, runs, strict=True)
    ]


def with_gaps(runs: Sequence[Run]) -> list[Run]:
    """Under a budget, where f* is not known, the least f at which any solve ended stands in."""
    lacking = [
        run
        for run in runs
        if run.config.is_budget and not any(F_GAP.key in start.values for start in run.starts)
    ]
    keys, least = instance_keys(lacking), defaultdict[Hashable, float](lambda: math.inf)
    for run, own in zip(lacking, keys, strict=True):
        for start, key in zip(run.starts, own, strict=True):
            least[key] = min(least[key], F.of(start) if start.succeeded else math.inf)

    def filled(start: Outcome, f: float) -> Outcome:
        gap = {F_GAP.key: F.of(start) - f, LEAST_F: f} if f < math.inf else {}
        return replace(start, values={**start.values, **gap})

    changed = {
        id(run): replace(run, starts=[*map(filled, run.starts, (least[key] for key in own))])
        for run, own in zip(lacking, keys, strict=True)
    }
    return [changed.get(id(run), run) for run in runs]


def variants_of(runs: list[Run], cases: list[Case] | None = None) -> list[Variant]:
    """The column of each run."""
    swept = _swept_parameters(runs, cases or [*map(case_of, runs)])
    variants = []
    for run in runs:
        name, parameters = run.config.method.name, parameters_of(run)
        values = tuple((key, parameters.get(key)) for key in swept[name])
        variants.append(Variant(name, values, run.config.precond, run.method_label))
    return variants


def samples_of(runs: list[Run]) -> dict[tuple[Variant, Case], Sample]:
    cases = [case_of(run) for run in runs]
    groups: dict[tuple[Variant, Case], list[Run]] = defaultdict(list)
    for run, method, case in zip(runs, variants_of(runs, cases), cases, strict=True):
        groups[method, case].append(run)
    samples: dict[tuple[Variant, Case], Sample] = {}
    first_seeds: dict[Case, int] = {}
    for (method, case), group in groups.items():
        sample = samples[method, case] = Sample()
        for run in sorted(group, key=_content, reverse=True):
            seed = run.config.seed
            if run.one_start and not sample.runs:  # every seed gives that one instance
                seed = first_seeds.setdefault(case, seed)
            sample.add(run, seed)
    _mark_higher_minima(samples)
    return samples


def _mark_higher_minima(samples: dict[tuple[Variant, Case], Sample]) -> None:
    lowest: dict[tuple[Case, Draw], Outcome] = {}
    solves = [
        (case, draw, start, sample)
        for (_, case), sample in samples.items()
        for draw, start in sample.starts.items()
        if start.converged and F.key in start.values and not case.is_budget
    ]
    for case, draw, start, _ in solves:
        lowest[case, draw] = min(lowest.get((case, draw), start), start, key=F.of)
    for case, draw, start, sample in solves:
        if not same_minimum(start, lowest[case, draw]):
            sample.higher.add(draw)


def _content(run: Run) -> tuple[int, int]:
    """Of runs that made the same solves, the one with the most stands for them all."""
    return len(run.starts), len(run.config.curves) + len(run.config.components)


def _swept_parameters(runs: list[Run], cases: list[Case]) -> dict[str, list[str]]:
    """For each rule, the parameters that take several values on one case.

    A parameter that only follows the problem, as SL's m does in the paper, makes no new column.
    """
    first: dict[tuple[str, Case], dict[str, Value]] = {}
    swept: dict[str, dict[str, bool]] = defaultdict(dict)
    files: dict[str, str | None] = {}
    for run, case in zip(runs, cases, strict=True):
        name, parameters = run.config.method.name, parameters_of(run)
        earlier = first.setdefault((name, case), parameters)
        for key in earlier | parameters:
            differs = key == ORIGIN or earlier.get(key) != parameters.get(key)
            swept[name][key] = swept[name].get(key, False) or differs
        if files.setdefault(name, run.config.method.file) != run.config.method.file:
            swept[name]["file"] = True  # namesakes are different rules, on whatever problems
    return defaultdict(list, {name: [k for k in keys if keys[k]] for name, keys in swept.items()})
