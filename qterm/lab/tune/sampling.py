"""Chooses the next trials' parameters, through Optuna's ask and tell.

The choice is a function of the seed and the earlier batches alone. So the sampler has no state to
store, and a study that was killed goes on exactly as it would have.
"""

from collections.abc import Sequence

import numpy as np
import optuna
from optuna import distributions

from qterm.lab.analysis.study import Study, Trial, ranked
from qterm.lab.model.space import Dimension, Point

_RANDOM_FIRST = 9  # the default and two batches, before TPE has enough to model
_ATTEMPTS = 20


def propose(planned: Study, seed: int, history: Sequence[Trial], count: int) -> list[Point]:
    """Return the parameters of the next `count` trials, given those that have ended."""
    verbosity = optuna.logging.get_verbosity()
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    try:
        return _propose(planned, seed, history, count)
    finally:
        optuna.logging.set_verbosity(verbosity)  # a caller may use Optuna too


def _propose(planned: Study, seed: int, history: Sequence[Trial], count: int) -> list[Point]:
    space = planned.space
    places = {trial.number: i for i, trial in enumerate(ranked(history, planned.objective))}
    ranges = {key: _distribution(dimension) for key, dimension in space.items()}
    own_seed = int(np.random.SeedSequence([seed, len(history)]).generate_state(1)[0])
    at_random = optuna.samplers.RandomSampler(own_seed)
    tpe = optuna.samplers.TPESampler(seed=own_seed, n_startup_trials=_RANDOM_FIRST)
    chosen = at_random if planned.sampler == "random" else tpe
    study = optuna.create_study(sampler=chosen)
    for trial in history:
        if all(trial.parameters[key] in dimension for key, dimension in space.items()):
            study.enqueue_trial(trial.parameters)
            _tell(study, study.ask(ranges), trial, places.get(trial.number))
    points = [trial.parameters for trial in history]
    for _ in range(count):
        for attempt in range(_ATTEMPTS):  # a repeated point would waste a trial of the budget
            study.sampler = chosen if attempt < 3 else at_random
            asked = study.ask(ranges)
            point = {key: space[key].rounded(asked.params[key]) for key in space}
            if point not in points:
                break
            study.tell(asked, state=optuna.trial.TrialState.FAIL)
        points.append(point)
    return points[len(history) :]


def _tell(study: optuna.Study, asked: optuna.Trial, trial: Trial, place: int | None) -> None:
    if place is not None:  # TPE reads only the order of the complete trials
        study.tell(asked, place)
        return
    if trial.value is not None:
        asked.report(trial.value, step=0)
    # TPE ignores failed trials and would keep coming back to them. Pruned ones it avoids.
    study.tell(asked, state=optuna.trial.TrialState.PRUNED)


def _distribution(dimension: Dimension) -> distributions.BaseDistribution:
    if dimension.values:
        return distributions.CategoricalDistribution(dimension.values)
    kind = distributions.IntDistribution if dimension.whole else distributions.FloatDistribution
    return kind(dimension.low, dimension.high, log=dimension.log)
