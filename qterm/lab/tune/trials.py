"""Runs and scores trials and the validation, on a pool."""

import dataclasses
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence

from qterm.lab.analysis.penalties import Limit, limit_for, penalised
from qterm.lab.analysis.statistics import geometric_mean
from qterm.lab.analysis.study import Trial, TrialState, Validation, converged_share, scored
from qterm.lab.jobs.execution import log_failure
from qterm.lab.jobs.planning import Planner
from qterm.lab.model.config import JobConfig
from qterm.lab.model.records import Run
from qterm.lab.model.space import Point
from qterm.lab.pools import Pool
from qterm.lab.tune.plan import StudyPlan
from qterm.support.progress import log

PATIENCE = 3  # a start is cut at this many times what the best trial's slowest start spent


class Evaluator:
    """Turns parameters into jobs on a study's problems, and their runs into trials."""

    def __init__(self, plan: StudyPlan, planner: Planner, pool: Pool) -> None:
        self.plan, self._planner, self._pool = plan, planner, pool
        self._configs = [member.config for member in plan.members]
        self._limits = [limit_for(member.recorded) for member in plan.members]
        self._complaints: set[str] = set()

    def trials(self, points: Mapping[int, Point], best: Trial | None) -> Iterator[Trial]:
        """Yield each trial as it ends. Only one that is sure to lose to `best` is cut short."""
        slowest = best.slowest if best else [None] * len(self._configs)
        capped = list(map(_capped, self._configs, self._limits, slowest))
        undecided = {}
        for number, runs in self._run(points, capped):
            trial = self._scored(number, points[number], runs)
            if best and trial.state is TrialState.CUT and (trial.value or 0) < (best.value or 0):
                undecided[number] = points[number]
            else:
                yield trial
        for number, runs in self._run(undecided, self._configs):
            yield self._scored(number, points[number], runs)

    def validation(self, best: Trial) -> Validation:
        points = {0: self.plan.default, best.number: best.parameters}
        runs = dict(self._run(points, self.plan.fresh))
        return Validation(default=runs[0], best=runs[best.number])

    def _run(
        self, points: Mapping[int, Point], configs: Sequence[JobConfig]
    ) -> Iterator[tuple[int, list[Run]]]:
        """Yield each point's runs, in the order of the configs, as soon as it has them all."""
        jobs, wanted, identities = {}, defaultdict(list), {}
        for number, point in points.items():
            named_by = [f"method.{key}" for key in point]
            try:
                own = [self._planner.job(c.with_parameters(point), named_by) for c in configs]
                for job in own:
                    self._planner.check(job)
            except Exception as error:  # a user's `check` may raise anything
                log.warning(f"Trial {number} failed: {error}")
                yield number, [Run(config=config, failure=str(error)) for config in configs]
                continue
            identities[number] = [job.identity for job in own]
            for job in own:
                jobs[job.identity] = job
                wanted[job.identity].append(number)
        done: dict[str, Run] = {}
        for ended in self._pool.run(list(jobs.values())) if jobs else ():
            log_failure(jobs[ended.identity], ended, self._complaints)
            done[ended.identity] = ended.run
            for number in dict.fromkeys(wanted[ended.identity]):
                if all(identity in done for identity in identities[number]):
                    yield number, [done[identity] for identity in identities[number]]

    def _scored(self, number: int, point: Point, runs: list[Run]) -> Trial:
        """Make a trial of a point's runs, with a penalty for each start that did not converge."""
        if failed := next((run for run in runs if run.failure is not None), None):
            return Trial(number, point, TrialState.FAILED, failure=failed.failure, lost=failed.lost)
        objective = self.plan.study.objective
        if not objective.is_cost:  # only a cost is sure to grow, so no other trial can be cut
            trial = scored(number, point, runs, objective)
            return dataclasses.replace(trial, slowest=[None] * len(runs))
        cut = [
            limit.of(run.config) != limit.of(config)
            and any(start.status is limit.reached for start in run.starts)
            for run, config, limit in zip(runs, self._configs, self._limits, strict=True)
        ]
        value = geometric_mean(
            cost
            for run, config, was_cut in zip(runs, self._configs, cut, strict=True)
            for cost in penalised(dataclasses.replace(run, config=config), objective, was_cut)
        )
        slowest = [
            int(max(map(limit.measure.of, run.starts))) if converged_share([run]) == 1 else None
            for run, limit in zip(runs, self._limits, strict=True)
        ]
        state = TrialState.CUT if any(cut) else TrialState.COMPLETE
        return Trial(number, point, state, value, converged_share(runs), slowest)


def _capped(config: JobConfig, limit: Limit, slowest: int | None) -> JobConfig:
    if slowest is None or (cap := PATIENCE * max(slowest, 10)) >= limit.of(config):
        return config
    return limit.lowered(config, cap)
