"""What a study consists of, how its trials are scored, and what they gain."""

import json
from bisect import bisect_left
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from enum import StrEnum, auto

from qterm.lab.analysis.penalties import PENALTY, penalised
from qterm.lab.analysis.ranking import Pairing, paired, solved_share
from qterm.lab.analysis.samples import Sample, Unsolved
from qterm.lab.analysis.statistics import Ratio, geometric_mean
from qterm.lab.model.measures import F_GAP, F, Measure, mean
from qterm.lab.model.records import Run
from qterm.lab.model.space import Point, Space
from qterm.support import shell
from qterm.support.progress import count

PENALISED = "Some starts did not converge, and count with their penalty."


def is_ranked(objective: Measure) -> bool:
    """Tell whether trials are compared by their ranks, as the objective may be zero or negative."""
    return not objective.is_cost and objective is not F_GAP


def score(runs: Iterable[Run], objective: Measure) -> float:
    """Return the geometric mean over all starts, or the plain mean if values may be negative."""
    values = [value for run in runs for value in penalised(run, objective)]
    return mean(values) if is_ranked(objective) and values else geometric_mean(values)


def any_failed(runs: Iterable[Run]) -> bool:
    return any(run.failure for run in runs)


def converged_share(runs: Iterable[Run]) -> float:
    return solved_share([Sample([run]) for run in runs])


def pairing(runs: Sequence[Run], baselines: Sequence[Run], objective: Measure) -> Pairing:
    """Pair two lists of runs on the same problems, penalties included."""
    return paired(
        [(Sample([a]), Sample([b])) for a, b in zip(runs, baselines, strict=True)],
        objective,
        by_family=any(run.one_start for run in (*runs, *baselines)),
        unsolved=Unsolved.PENALISED,
        by_ranks=is_ranked(objective),
    )


class TrialState(StrEnum):
    """How a trial ended. One that is cut was stopped early, once it was sure to lose."""

    COMPLETE = auto()
    CUT = auto()
    FAILED = auto()


@dataclass(frozen=True)
class Trial:
    """One choice of parameters, run on every problem of a study."""

    number: int
    parameters: Point
    state: TrialState
    value: float | None = None  # the objective; for a trial that was cut, a lower bound
    converged: float = 0.0  # the share of its starts that converged, or used up their budget
    slowest: list[int | None] = field(default_factory=list)  # by problem; None if one is unsolved
    failure: str | None = None
    scores: list[float] = field(default_factory=list)  # the objective on each problem
    lost: bool = False  # its worker failed it, which says nothing about its parameters


def scored(number: int, parameters: Point, runs: Sequence[Run], objective: Measure) -> Trial:
    """Make the trial whose runs these are, none of which failed or was cut."""
    value, scores = score(runs, objective), [score([run], objective) for run in runs]
    return Trial(
        number, parameters, TrialState.COMPLETE, value, converged_share(runs), scores=scores
    )


def ranked(trials: Iterable[Trial], objective: Measure) -> list[Trial]:
    """Return the complete trials, the best first.

    Under a budget no penalty could outweigh the decades that the other starts gain, so a trial
    with fewer failed starts always comes first. Problems may differ in the scale of f, so where f*
    is not known the trials are ranked on each problem, and their ranks are added.
    """
    complete = [trial for trial in trials if trial.state is TrialState.COMPLETE]
    scores = (trial.scores for trial in complete if is_ranked(objective))
    by_problem = list(map(sorted, zip(*scores, strict=True)))

    def place(trial: Trial) -> tuple[float, ...]:
        ranks = sum(map(bisect_left, by_problem, trial.scores))
        succeeded = 0 if objective.is_cost else trial.converged
        return -succeeded, ranks, trial.value or 0, trial.number

    return sorted(complete, key=place)


def best_of(trials: Iterable[Trial], objective: Measure) -> Trial | None:
    return next(iter(ranked(trials, objective)), None)


@dataclass(frozen=True)
class Validation:
    """The default and the best parameters on what no trial saw: one run a problem each."""

    default: list[Run]
    best: list[Run]

    @property
    def whole(self) -> bool:
        return not any_failed((*self.default, *self.best))


@dataclass(frozen=True)
class Study:
    """The search for one method's best parameters, as far as it has got."""

    id: str
    command: str
    method: str
    label: str  # the method's, with whatever tells this study from the command's others
    overrides: list[str]  # what selects the method, apart from the searched parameters
    sampler: str
    objective: Measure
    budget: int
    space: Space
    missing: dict[str, str]  # matrix name → why it could not be had
    trials: list[Trial] = field(default_factory=list)
    validation: Validation | None = None
    skipped: dict[str, str] = field(default_factory=dict)  # job name → why it does not suit
    held_out: list[str] = field(default_factory=list)  # families that only the validation runs

    @property
    def unseen(self) -> str:
        """Say what the study is validated on."""
        return "unseen problems" if self.held_out else "fresh starts"

    @property
    def interval_kind(self) -> str:
        """Say what the intervals of the validation resample."""
        runs = self.validation.best if self.validation else []
        families = len({run.family for run in runs})
        return f"{families} families of problems" if any(r.one_start for r in runs) else "starts"

    @property
    def best(self) -> Trial | None:
        return best_of(self.trials, self.objective)

    @property
    def meaning(self) -> str:
        """Explain the study's objective, its penalty and its ratios."""
        if self.objective.is_cost:
            return (
                f"The geometric mean of {self.objective.noun} over all problems and starts. A "
                f"start that does not converge counts as {PENALTY} times its limit."
            )
        failing = "A trial with fewer failed starts is always preferred."
        if self.objective is F_GAP:
            return (
                "The geometric mean of f − f* at the end of the budget, over all problems and "
                f"starts. A start that diverges counts as {PENALTY} times its first f − f*, or its "
                f"last if that is higher. {failing}"
            )
        if self.objective is not F:
            return (
                f"The mean of {self.objective.noun} at the end. {failing} Trials are ranked on "
                "each problem and their ranks are added, and a ratio is of the ranks in each pair "
                "of solves: 0.5 means a lower value in every pair, and 2 a higher one."
            )
        return (
            "The mean of f at the end of the budget. A start that diverges counts as its first f, "
            f"or its last if that is higher. {failing} As f* is not known, trials are ranked on "
            "each problem and their ranks are added, and a ratio is of the ranks in each pair of "
            "solves: 0.5 means a lower f in every pair, and 2 a higher one."
        )

    def best_overrides(self) -> str:
        found = self.best.parameters if self.best else {}
        return " ".join([*self.overrides, *(override(key, v) for key, v in found.items())])

    def gain(self) -> Ratio | None:
        """Return the best trial's objective over the default's, in the validation."""
        if self.validation is None:
            return None
        return pairing(self.validation.best, self.validation.default, self.objective).ratio

    def verdict(self) -> str:
        gain, best = self.gain(), self.best
        if len(self.trials) == self.budget and best is None:
            return "Every trial failed."
        if self.validation is None or gain is None or best is None:
            return "The study has not ended. Running its command again completes it."
        sides = {"best": self.validation.best, "default": self.validation.default}
        for side, runs in sides.items():
            if any_failed(runs):
                return f"The {side} parameters failed on {self.unseen}, so there is no ratio."
        fault = "did not converge" if self.objective.is_cost else "failed"
        caveat = "".join(
            f" With the {side} parameters, {unsolved} of {sum(len(run.starts) for run in runs)} "
            f"starts {fault}, and count with their penalty."
            for side, runs in sides.items()
            if (unsolved := sum(not start.succeeded for run in runs for start in run.starts))
            and (best.number or side == "default")
        )
        if not self.objective.is_cost:
            if converged_share(sides["best"]) < converged_share(sides["default"]):
                return (
                    f"The best trial fails more often on {self.unseen}: keep the default.{caveat}"
                )
            ours, theirs = (score(runs, self.objective) for runs in sides.values())
            if gain.value < 1 and ours > theirs:
                caveat += " The best trial's mean is the higher, as a few solves end far worse."
        elif apart := pairing(sides["best"], sides["default"], self.objective).apart:
            caveat += f" Left out, as they ended at different minima: {count(apart, 'pair')}."
        if best.number and self.objective.is_time:
            caveat += " The interval does not cover a change in the machine's load."
        if best.number == 0:
            return ("No trial beat the default." if self.space else "Nothing to tune.") + caveat
        if gain.within_noise:
            return "The gain is within noise: keep the default." + caveat
        if gain.value > 1:
            return f"The best trial loses on {self.unseen}: keep the default." + caveat
        return f"The gain is real: {self._saving(gain)} on {self.unseen}." + caveat

    def _saving(self, gain: Ratio) -> str:
        if is_ranked(self.objective):
            return f"{self.objective.noun} is more often lower than higher"
        if self.objective is F_GAP:
            return f"f − f* is {gain.texts()[0]} times the default's"
        less = "less time" if self.objective.is_time else f"fewer {self.objective.key}"
        return f"{gain.saving()} {less}"


def override(key: str, value: object) -> str:
    text = f"method.{key}={json.dumps(value) if isinstance(value, bool | None) else value}"
    return shell.quote(text)


@dataclass(frozen=True)
class TunedRank:
    """A study's place among those of its command, in the validation."""

    study: Study
    default: float | None  # None if the default parameters failed
    tuned: float
    behind: Ratio  # its tuned cost over that of the leader
    default_penalised: bool  # some start did not converge
    tuned_penalised: bool

    @property
    def verdict(self) -> str:
        if self.behind.within_noise:
            return "within noise"
        return "behind" if self.behind.value > 1 else "no clear order"


def standings(studies: Sequence[Study]) -> list[TunedRank]:
    """Order the studies that met the same fresh instances as the first, by their tuned scores."""
    done = [(s, v) for s in studies if (v := s.validation) and not any_failed(v.best)]
    done = [(s, v) for s, v in done if _instances(v) == _instances(done[0][1])]
    objective = studies[0].objective
    tuned = [scored(number, {}, found.best, objective) for number, (_, found) in enumerate(done)]
    done = [done[trial.number] for trial in ranked(tuned, objective)]
    return [
        TunedRank(
            study,
            None if any_failed(found.default) else score(found.default, study.objective),
            score(found.best, study.objective),
            pairing(found.best, done[0][1].best, study.objective).ratio,
            default_penalised=any(not s.succeeded for run in found.default for s in run.starts),
            tuned_penalised=converged_share(found.best) < 1,
        )
        for study, found in done
    ]


def _instances(validation: Validation) -> list[object]:
    return [(run.config.problem, run.config.tol) for run in validation.best]
