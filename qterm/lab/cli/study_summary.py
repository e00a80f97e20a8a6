"""What a tuning command prints when its studies have ended."""

from collections import Counter
from collections.abc import Sequence
from pathlib import Path

from qterm.lab.analysis.statistics import Ratio
from qterm.lab.analysis.study import (
    PENALISED,
    Study,
    TrialState,
    any_failed,
    is_ranked,
    score,
    standings,
)
from qterm.lab.analysis.wording import telling_digits
from qterm.lab.cli.console import say, say_table
from qterm.lab.model.measures import Measure
from qterm.support import shell
from qterm.support.progress import count


def say_study(study: Study, path: Path | None) -> None:
    states = Counter(trial.state for trial in study.trials)
    tally = {"cut short": states[TrialState.CUT], "failed": states[TrialState.FAILED]}
    trouble = "".join(f", {number} {what}" for what, number in tally.items() if number)
    say(f"\n{study.label}: {count(len(study.trials), 'trial')}{trouble}.")
    if lost := sum(trial.lost for trial in study.trials):
        say(f"Lost with a worker: {count(lost, 'trial')}, which the same command runs again.")
    if not (study.validation and study.best):
        say(study.verdict())
        return
    sides = [("default", study.trials[0], study.validation.default)]
    sides += [("best", study.best, study.validation.best)] if study.best.number else []
    tuning = _figures([trial.value for _, trial, _ in sides], study.objective)
    scores = [None if any_failed(runs) else score(runs, study.objective) for *_, runs in sides]
    rows = [
        [side, " ".join(f"{key}={value}" for key, value in trial.parameters.items()), *figures]
        for (side, trial, _), *figures in zip(
            sides, tuning, _figures(scores, study.objective), strict=True
        )
    ]
    headings = ["", "parameters", f"{_name(study.objective)} in tuning", f"on {study.unseen}"]
    say_table(headings, rows, left=2)
    if is_ranked(study.objective):
        say(study.meaning)
    if study.best.number and (gain := study.gain()) and gain.pairs:
        say(
            f"Best over default on {study.unseen}, with its 95% interval over "
            f"{study.interval_kind}: {_interval(gain)}."
        )
    say(study.verdict())
    say(f"As overrides: {study.best_overrides()}")
    if path:
        precond = [word for word in study.overrides if word.startswith("precond=")]
        say(" ".join(["As a config file:", shell.quote(f"method={path.as_posix()}"), *precond]))


def say_standings(studies: Sequence[Study]) -> None:
    if len(ranked := standings(studies)) < 2:
        return
    objective = studies[0].objective
    default = _figures([standing.default for standing in ranked], objective)
    tuned = _figures([standing.tuned for standing in ranked], objective)
    rows = [
        [
            standing.study.label,
            "*" * (standing.default_penalised and standing.default is not None) + default[place],
            "*" * standing.tuned_penalised + tuned[place],
            _interval(standing.behind) if place else "1.00",
            standing.verdict if place else "leads",
        ]
        for place, standing in enumerate(ranked)
    ]
    mean = "mean" if is_ranked(objective) else "geometric mean"
    say(f"\nAll methods on the same {studies[0].unseen} ({mean} of {_name(objective)}):")
    say_table(["method", "default", "tuned", "tuned over the leader", ""], rows)
    say(f"The intervals are at 95%, over {ranked[0].study.interval_kind}.")
    if any(standing.default_penalised or standing.tuned_penalised for standing in ranked):
        say(f"* {PENALISED}")


def _name(objective: Measure) -> str:
    return objective.key if objective.is_cost else objective.noun


def _figures(values: Sequence[float | None], objective: Measure) -> list[str]:
    """Write values of the objective. One that is no cost gets digits enough to tell them apart."""
    digits = telling_digits(value for value in values if value is not None)

    def text(value: float) -> str:
        if not objective.is_cost:
            return f"{value:.{digits + is_ranked(objective)}g}"
        return f"{value:.1f}" if value >= 1 else f"{value:.3g}"

    return ["failed" if value is None else text(value) for value in values]


def _interval(ratio: Ratio) -> str:
    return " ".join(ratio.texts()) if ratio.pairs else "no pairs"
