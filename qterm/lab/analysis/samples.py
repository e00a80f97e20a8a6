"""The rows of the table of results. A sample is what one method did on one problem."""

import math
from collections import defaultdict
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from enum import Enum, auto
from functools import cached_property

from qterm.lab.analysis.penalties import penalised
from qterm.lab.analysis.statistics import deviation, same_minimum
from qterm.lab.analysis.wording import APART, CAVEAT, UNSOLVED, Formula, settings_text
from qterm.lab.model.config import JOB_KEYS, flatten
from qterm.lab.model.goals import BUDGET, TOLERANCE, Goal
from qterm.lab.model.measures import (
    COSTS,
    F_GAP,
    LEAST_F,
    F,
    Measure,
    gap_or_rounding,
    mean,
    measures_in,
    rounding_of_f,
)
from qterm.lab.model.records import Outcome, Run
from qterm.support.parameters import Value

Pairs = tuple[tuple[str, Value], ...]  # settings, in a form that can be hashed
Draw = tuple[int, int]  # the seed and the start's index, which together fix an instance
ORIGIN = "from"  # the setting that tells versions apart; as a keyword, it is nobody's parameter
_PRECOND = "precond.name"  # which no parameter can be called
NO_ROW_KEYS = ("seed", "starts", "curves", "components")  # they add solves, or keep more of them


@dataclass(frozen=True)
class Variant:
    """A method, with the values of its swept parameters and its preconditioner."""

    name: str
    swept: Pairs
    precond: str
    title: str = field(default="", compare=False)  # "Algorithm 1"
    unspoken: frozenset[tuple[str, Value]] = field(default=frozenset(), compare=False)  # in labels
    formula: str = field(default="", compare=False)  # what figures and LaTeX show for the title

    @property
    def spoken(self) -> Pairs:
        """Return the settings that its label shows, as its title does not stand for them."""
        unsaid = {("file", None), (_PRECOND, "none"), *self.unspoken}
        return tuple(pair for pair in (*self.swept, (_PRECOND, self.precond)) if pair not in unsaid)

    @property
    def label(self) -> str:
        """Name the method for a reader, as in "Algorithm 1 (τ = 0.1) + Jacobi"."""
        title, shown = self.title or self.name, dict(self.spoken)
        precond = f" + {self.precond.capitalize()}" if shown.pop(_PRECOND, None) else ""
        rest = (f" ({settings_text(shown)})" if shown else "") + precond
        return Formula(title, self.formula) + rest if self.formula else title + rest

    @property
    def family(self) -> "Variant":
        """Return the method with its preconditioner, whatever its parameters."""
        return replace(self, swept=())

    @property
    def key(self) -> str:
        """Return what a user types to choose the method."""
        settings = [(f"method.{k}" if k == "precond" else k, value) for k, value in self.swept]
        settings += [("precond", self.precond)] if self.precond != "none" else []
        return ",".join([self.name, *(f"{key}={value}" for key, value in settings)])


@dataclass(frozen=True)
class Case:
    """A problem with its tolerance, and whatever else is not the method or the seed."""

    name: str
    settings: Pairs  # a problem's parameter with the name of a job's key is `problem.NAME`
    goal: Goal = TOLERANCE

    def __hash__(self) -> int:
        return hash((self.name, self.settings))

    def get(self, key: str) -> Value:
        return dict(self.settings).get(key)

    def number(self, key: str) -> float:
        """Return a setting as a number, which is zero if it is not set."""
        return float(self.get(key) or 0)

    @property
    def stop(self) -> str:
        """Name the quantity that the tolerances apply to."""
        return str(self.get("stop") or "gradient")


class Unsolved(Enum):
    """What becomes of a start that did not succeed, when starts are averaged or paired."""

    LEFT_OUT = auto()  # in tables and plots, which mark the figure
    COUNTED = auto()  # with what it spent: in a job's metrics, which cover all its solves
    PENALISED = auto()  # in a study, so that no trial wins by breaking down early


class Sample:
    """What one method did on one case. Swept seeds are pooled, as more starts."""

    def __init__(self, runs: Iterable[Run]) -> None:
        self.by_seed: dict[int, Run] = {}
        self.draws: list[Draw] = []  # those of failed jobs too
        self.starts: dict[Draw, Outcome] = {}
        self.higher: set[Draw] = set()  # where another method found a lower minimum
        for run in sorted(runs, key=_content, reverse=True):
            is_repeat = run.one_start and _ends(run) in map(_ends, self.runs)  # no more evidence
            if (seed := run.config.seed) in self.by_seed or is_repeat:
                continue
            draws = [(seed, index) for index in range(len(run.starts) or run.planned_starts)]
            self.by_seed[seed] = run
            self.draws += draws
            self.starts.update(zip(draws, run.starts, strict=False))
        self.succeeded = {draw: start for draw, start in self.starts.items() if start.succeeded}

    def values(self, measure: Measure, unsolved: Unsolved = Unsolved.LEFT_OUT) -> dict[Draw, float]:
        """Return the measure's value at each start."""
        if unsolved is Unsolved.PENALISED:
            return {
                (seed, index): value
                for seed, run in self.by_seed.items()
                for index, value in enumerate(penalised(run, measure))
            }
        starts = self.starts if unsolved is Unsolved.COUNTED else self.succeeded
        return {draw: measure.of(start) for draw, start in starts.items()}

    def value(self, measure: Measure, unsolved: Unsolved = Unsolved.LEFT_OUT) -> float:
        """Combine the starts. An f − f* within rounding counts as 0, so that it ties."""
        values = self.values(measure, unsolved)
        if measure is F_GAP:
            values = {d: v * (abs(v) > rounding_of_f(self.starts[d])) for d, v in values.items()}
        return measure.typical(list(values.values())) if values else math.nan

    def score(self, measure: Measure) -> float:
        """Return the value, but no less than can be told from zero, so that it has a logarithm."""
        if measure is F_GAP and self.succeeded:
            return mean([*map(gap_or_rounding, self.succeeded.values())])
        value = self.value(measure)
        return max(value, 1e-9 if measure.is_time else 1) if measure.is_cost else value

    def has(self, measure: Measure) -> bool:
        """Tell whether any start recorded the measure."""
        return not all(map(math.isnan, self.values(measure, Unsolved.COUNTED).values()))

    @property
    def runs(self) -> list[Run]:
        return list(self.by_seed.values())

    @property
    def solved(self) -> int:
        return len(self.succeeded)

    @property
    def complete(self) -> bool:
        """Tell whether every start succeeded."""
        return self.solved == len(self.draws)

    @property
    def is_single(self) -> bool:
        """Tell whether the one solve is what every seed and start would give."""
        return len(self.draws) == 1 and self.runs[0].one_start

    @property
    def caveats(self) -> list[str]:
        return [start.caveat for start in self.starts.values() if start.caveat]

    @property
    def marks(self) -> str:
        """Return the signs that stand beside the sample's figures."""
        signs = {UNSOLVED: not self.complete, APART: self.higher, CAVEAT: self.caveats}
        return "".join(sign for sign, applies in signs.items() if applies)

    @property
    def shared(self) -> bool:
        """Tell whether starts ran in lockstep, and share their time."""
        return any(run.seconds_shared for run in self.runs)

    @property
    def uses_least_f(self) -> bool:
        return any(LEAST_F in start.values for start in self.starts.values())

    @property
    def parameters(self) -> dict[str, Value]:
        return _parameters_of(self.runs[0])

    @cached_property
    def settings(self) -> dict[str, Value]:
        """Return the sample's config, by the keys of the command line."""
        return settings_of(self.runs[0])


def settings_of(run: Run) -> dict[str, Value]:
    """Return a run's config by the keys of the command line."""
    return {key.replace("precond.name", "precond"): v for key, v in run.config.flat().items()}


def job_metrics(run: Run) -> dict[str, float]:
    """Return the metrics that are stored for a job. A job that failed has none."""
    metrics = {}
    for measure in measures_in(run.starts):
        values = [*map(measure.of, run.starts)]
        if not all(map(math.isnan, values)):
            metrics[measure.key] = float(measure.combine(values))
            if measure in COSTS:
                metrics[f"{measure.key}_std"] = deviation(values)
    return metrics | {"converged": mean([s.converged for s in run.starts])} if run.starts else {}


def matched(*samples: Sample) -> dict[Draw, tuple[Draw, ...]]:
    """Return the draws of the samples' solves on each instance that they all met.

    On a problem with one instance, a single solve stands beside every seed of a random method.
    """
    first, *others = [sample for sample in samples if not sample.is_single] or samples[:1]
    shared = set(first.draws).intersection(*(sample.draws for sample in others))
    return {
        draw: tuple(sample.draws[0] if sample.is_single else draw for sample in samples)
        for draw in first.draws
        if draw in shared
    }


def met_the_same(samples: Iterable[Sample]) -> bool:
    """Tell whether these samples of one case are of the same instances."""
    samples = list(samples)
    is_fixed = any(sample.is_single for sample in samples)
    return is_fixed or len({frozenset(sample.draws) for sample in samples}) <= 1


def problem_of(run: Run) -> Case:
    """Return a run's problem, without its tolerance or limits."""
    problem = run.config.problem
    settings = problem.as_dict()
    del settings["name"]
    if settings.get("minimum") is None:  # a user's problem lacked the key before 0.3
        settings.pop("minimum", None)
    own = ((f"problem.{key}" if key in JOB_KEYS else key, v) for key, v in settings.items())
    return Case(problem.name, tuple(own))


def case_of(run: Run) -> Case:
    """Return a run's problem with its tolerance and limits."""
    config, problem = run.config, problem_of(run)
    apart = ("method", "problem", "precond", *NO_ROW_KEYS)
    rest = {key: value for key, value in config.as_dict().items() if key not in apart}
    if config.added:  # a key that the user added, as with +kappa=1e6, must not pass for a problem's
        from qterm.problems import KINDS  # which a plot should not wait for

        taken = {key for kind in KINDS.values() for key in kind.defaults()} | {
            *dict(problem.settings)
        }
        rest = {f"+{key}" if key in taken - JOB_KEYS else key: value for key, value in rest.items()}
    return Case(problem.name, (*problem.settings, *flatten(rest).items()), config.goal)


def instance_keys(runs: Sequence[Run]) -> list[list[Hashable]]:
    """Return a key for each start of each run, which is equal where the instances are the same."""
    problems = [problem_of(run) for run in runs]
    fixed = {problem for problem, run in zip(problems, runs, strict=True) if run.one_start}
    return [
        [(p,) if p in fixed else (p, run.config.seed, index) for index in range(len(run.starts))]
        for p, run in zip(problems, runs, strict=True)
    ]


def with_gaps(runs: Sequence[Run]) -> list[Run]:
    """Give f − f* to the solves under a budget that lack it, by the least f at which any ended."""
    lacking = [
        run
        for run in runs
        if run.config.goal is BUDGET and not any(F_GAP.key in start.values for start in run.starts)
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


def places_of(runs: Sequence[Run]) -> list[tuple[Variant, Case]]:
    """Return the method and the case of each run."""
    cases = [case_of(run) for run in runs]
    swept, places = _swept_parameters(runs, cases), []
    for run, case in zip(runs, cases, strict=True):
        name, parameters = run.config.method.name, _parameters_of(run)
        values = tuple((key, parameters.get(key)) for key in swept[name])
        places.append((Variant(name, values, run.config.precond, run.method_label), case))
    return places


def mark_higher_minima(samples: Sequence[Sample]) -> None:
    """Note which solves of one case converged above another method's minimum."""
    is_fixed = any(sample.is_single for sample in samples)
    solves = [
        (None if is_fixed else draw, draw, start, sample)
        for sample in samples
        for draw, start in sample.starts.items()
        if start.converged and F.key in start.values
    ]
    lowest: dict[Draw | None, Outcome] = {}
    for instance, _, start, _ in solves:
        lowest[instance] = min(lowest.get(instance, start), start, key=F.of)
    for instance, draw, start, sample in solves:
        if not same_minimum(start, lowest[instance]):
            sample.higher.add(draw)


def _parameters_of(run: Run) -> dict[str, Value]:
    return {key: value for key, value in run.config.method.as_dict().items() if key != "name"}


def _ends(run: Run) -> list[str]:
    """Return what a repeated solve repeats, which is all but its times."""
    times = {measure.key: 0 for measure in measures_in(run.starts) if measure.is_time}
    return [repr(start.as_dict() | times) for start in run.starts]


def _content(run: Run) -> tuple[int, int]:
    """Order the runs that made the same solves, as the one with the most stands for them all."""
    return len(run.starts), len(run.config.curves) + len(run.config.components)


def _swept_parameters(runs: Sequence[Run], cases: list[Case]) -> dict[str, list[str]]:
    """Return each method's parameters that the command changed, or that vary on one case.

    A parameter that only follows the problem, as SL's m does in the paper, makes no new column.
    """
    first: dict[tuple[str, Case], dict[str, Value]] = {}
    swept: dict[str, dict[str, bool]] = defaultdict(dict)
    files: dict[str, str | None] = {}
    for run, case in zip(runs, cases, strict=True):
        method, parameters = run.config.method, _parameters_of(run)
        earlier, own = first.setdefault((method.name, case), parameters), swept[method.name]
        for key in earlier | parameters:
            differs = earlier.get(key) != parameters.get(key)
            own[key] = own.get(key) or differs or key in (ORIGIN, *method.changed)
        if files.setdefault(method.name, method.file) != method.file:
            own["file"] = True  # namesakes are different methods, on whatever problems
    return {name: [key for key in keys if keys[key]] for name, keys in swept.items()}
