"""Splits a command's jobs into studies, and checks them before anything is solved."""

import dataclasses
import math
from collections import defaultdict
from collections.abc import Collection, Sequence
from dataclasses import dataclass

from qterm.errors import InputError
from qterm.lab.analysis.statistics import RESAMPLES
from qterm.lab.analysis.study import Study, override
from qterm.lab.jobs.identity import digest
from qterm.lab.jobs.instances import check_starts
from qterm.lab.jobs.job import Job, check_config, make_solver
from qterm.lab.jobs.planning import Plan, Planner
from qterm.lab.model.command import MOST_JOBS, Tuning
from qterm.lab.model.config import JobConfig, MethodConfig
from qterm.lab.model.goals import BUDGET
from qterm.lab.model.labels import describe, varying_keys
from qterm.lab.model.measures import F_GAP, F, Measure, cost_among, cost_named, measures_in
from qterm.lab.model.records import Run
from qterm.lab.model.space import Point, Space
from qterm.lab.solvers.methods import LINE_SEARCH_KEYS, as_keys
from qterm.lab.tune.search import grid, size, space_of, with_line_search
from qterm.smooth.methods import DEFAULT_LINE_SEARCH
from qterm.support import shell
from qterm.support.limits import check_bytes

FRESH_SEED = 1_000_000  # added to the largest seed of the tuning
_LEAST_FAMILIES = 3  # one to tune on, and two for an interval


@dataclass(frozen=True)
class StudyJob:
    """A study's method at its default parameters, on one of the study's problems."""

    job: Job
    config: JobConfig  # with no line search but the user's, so that a saved method suits Ax = b too
    space: Space
    rehearsal: Run  # which shows what it records, and whether it lacks a constant such as L

    @property
    def recorded(self) -> Collection[str]:
        """Return the keys of the values that its solves give."""
        return [key for start in self.rehearsal.starts for key in start.values]


@dataclass(frozen=True)
class StudyPlan:
    """All that a study will run, apart from the parameters that a sampler chooses."""

    study: Study  # with no id and no trials yet
    members: list[StudyJob]  # those that the trials run
    default: Point
    points: list[Point] | None  # every trial's parameters, unless a sampler chooses them
    validating: dict[str, JobConfig]  # what the validation runs for a job, by its identity
    search: str  # a digest of all but the number of trials
    identity: str

    @property
    def fresh(self) -> list[JobConfig]:
        """Return the configs of the starts, or else the problems, that no trial sees."""
        return list({repr(config): config for config in self.validating.values()}.values())

    @property
    def method(self) -> MethodConfig:
        return self.members[0].config.method


def plan_studies(
    planner: Planner, given: Sequence[JobConfig], tuning: Tuning
) -> tuple[Plan, list[StudyPlan]]:
    """Plan a study for each method, preconditioner and value of a parameter that is fixed."""
    if any(config.output for config in given):
        raise InputError("A study has no one solution, so it takes no output=. See tune.folder.")
    configs = [check_config(with_line_search(config)) for config in given]
    chosen = None if tuning.objective is None else cost_named(tuning.objective)
    if chosen and chosen.is_time:  # a share of a lockstep solve is not what one solve takes
        configs = [dataclasses.replace(c, lockstep=bool(c.lockstep)) for c in configs]
    spaces = [space_of(config) for config in configs]
    _check_size(spaces, tuning, configs[0].method)
    plan, runs = planner.plan(configs), dict[str, Run]()

    def check(job: Job) -> None:
        planner.check(job)
        runs[job.identity] = planner.rehearse(job, chosen.keys if chosen else ())

    plan.check(check)
    members = [
        StudyJob(job, config, space, runs[job.identity])
        for job, config, space in zip(plan.jobs, configs, spaces, strict=True)
        if job
    ]
    objective = _objective(chosen, members)
    # Where a problem has no fresh start, every second family of problems is kept from the trials.
    has_fixed_start = any(run.one_start for run in runs.values())
    held_out = sorted({run.family for run in runs.values()})[::2] if has_fixed_start else []
    groups: dict[str, dict[str, StudyJob]] = defaultdict(dict)
    for member in members:
        fixed = {k: v for k, v in member.config.method.as_dict().items() if k not in member.space}
        groups[repr([fixed, member.config.precond, member.space])][member.job.identity] = member
    studies = [list(group.values()) for group in groups.values()]
    varying = varying_keys([own[0].config for own in studies])
    named_by = [key for key in varying if key.startswith(("method.", "precond."))]
    return plan, [_plan(own, held_out, tuning, objective, named_by, plan) for own in studies]


def _check_size(spaces: Sequence[Space], tuning: Tuning, first: MethodConfig) -> None:
    """Refuse studies with nothing to search, or too much. There is a space for each job."""
    if not (any(spaces) or first.parameters):
        raise InputError(f"{first.name} has no parameters to tune.")
    if not any(spaces):
        key = f"method.search.{next(iter(first.parameters))}"
        raise InputError(
            f"{first.name} has no search space. Give a range for any of "
            f"{', '.join(first.parameters)}, as in {key}.low=... {key}.high=..."
        )
    if sum(min(tuning.trials, size(space)) for space in spaces) > MOST_JOBS:
        raise InputError(
            f"With tune.trials={tuning.trials}, the studies have more than {MOST_JOBS:,} jobs in "
            "all. Lower it, or narrow the sweep."
        )
    starts = tuning.validation_starts
    check_bytes(16 * RESAMPLES * starts, f"An interval over tune.validation_starts={starts}")


def _objective(chosen: Measure | None, members: Sequence[StudyJob]) -> Measure:
    """Return the chosen measure if it suits every member, or else what a sweep is ranked by."""
    goals, recorded = {member.config.goal for member in members}, [m.recorded for m in members]
    if len(goals) > 1:
        raise InputError("A study has one objective, so it cannot mix budgets with tolerances.")
    if BUDGET in goals and chosen in (None, F):
        return F_GAP if all(F_GAP.key in keys for keys in recorded) else F
    if chosen is None:
        return cost_among(recorded)
    if BUDGET in goals and chosen.is_cost:
        raise InputError(
            f"Under a budget (tol=0) every trial spends it all, so {chosen.key} cannot tell them "
            "apart. Use tune.objective=f or a measure of your own, or give a tol."
        )
    if chosen is F:
        raise InputError(
            "tune.objective=f compares f at the end of a budget. Add tol=0 with max_iter or "
            "max_evaluations, and no atol."
        )
    for name, start in ((m.job.name, start) for m in members for start in m.rehearsal.starts):
        unknown = [key for key, v in start.values.items() if math.isnan(v) and start.succeeded]
        found = [measure.key for measure in measures_in([start]) if measure.key not in unknown]
        if lacking := [key for key in chosen.keys if key not in found]:
            raise InputError(f"{name} counts no {lacking[0]}, only {', '.join(found)}.")
        if chosen.is_cost and not chosen.has_floor and chosen.of(start) == 0:
            raise InputError(
                f"{chosen.key} is 0 for {name} with its default parameters, but a study compares "
                "costs by their ratios. Choose another tune.objective, or a sum of counts."
            )
    return chosen


def _plan(
    members: list[StudyJob],
    held_out: list[str],
    tuning: Tuning,
    objective: Measure,
    named_by: list[str],
    plan: Plan,
) -> StudyPlan:
    """Plan the study of one method. `named_by` has the keys that tell it from its siblings."""
    seen, unseen = _split(members, held_out)
    first, space, starts = members[0], members[0].space, tuning.validation_starts
    for member in members:
        _check_job(member, first.config.method, starts)
    default, points = {key: first.config.method.parameters.get(key) for key in space}, None
    if not space or tuning.sampler == "grid" or size(space) < tuning.trials:
        points = [default, *(p for p in grid(space, max(1, tuning.trials - 1)) if p != default)]
    apart = " ".join(describe(first.config, named_by))
    study = Study(
        id="",
        command="",
        method=first.config.method.name,
        label=first.rehearsal.method_label + (f" ({apart})" if apart else ""),
        overrides=_overrides(first),
        sampler="grid" if points else tuning.sampler,
        objective=objective,
        budget=len(points) if points else tuning.trials,
        space=space,
        missing=plan.missing,
        skipped=plan.skipped,
        held_out=held_out,
    )
    seed = FRESH_SEED + max(member.config.seed for member in members)
    fresh = {
        m.job.identity: dataclasses.replace(m.config, seed=seed, starts=starts) for m in unseen
    }
    ranges = {key: vars(dimension) for key, dimension in space.items()}
    identities = [member.job.identity for member in seen]
    search = digest(identities, ranges, points, study.sampler, objective.key, tuning.batch)
    identity = digest(search, study.budget, starts, list(fresh))
    return StudyPlan(study, seen, default, points, fresh, search, identity)


def _split(members: list[StudyJob], held_out: list[str]) -> tuple[list[StudyJob], list[StudyJob]]:
    """Return the members that a study's trials run, and those that its validation runs."""
    if not held_out:
        return members, members
    seen = [member for member in members if member.rehearsal.family not in held_out]
    unseen = [member for member in members if member.rehearsal.family in held_out]
    if seen and len({member.rehearsal.family for member in unseen}) >= _LEAST_FAMILIES - 1:
        return seen, unseen
    config = next((member for member in members if member.rehearsal.one_start), members[0]).config
    raise InputError(
        f"{config.problem.name} has one fixed start, so no fresh start could show whether a gain "
        f"is real. Add problem.x0=random, or give {config.method.name} at least {_LEAST_FAMILIES} "
        "unrelated problems that suit it, so that the study can be judged on some that it did not "
        "see."
    )


def _check_job(member: StudyJob, method: MethodConfig, validation_starts: int) -> None:
    for key, value in member.config.method.parameters.items():
        if value != method.parameters.get(key):
            listed = shell.quote(f"method.search.{key}.values=[a,b]")
            raise InputError(
                f"method.{key} of {method.name} is searched, so it takes one value to start "
                f"from. To try only some values, give {listed}. For one "
                f"study at each value, add method.search.{key}=null."
            )
    if not (run := member.rehearsal).one_start:
        check_starts(run.config, run.unknowns, "tune.validation_starts", validation_starts)


def _overrides(member: StudyJob) -> list[str]:
    """Return the settings that choose the method, with its fixed parameters that are no default."""
    method, precond = member.config.method, member.config.precond
    bare = dataclasses.replace(member.config, method=dataclasses.replace(method, parameters={}))
    defaults = as_keys(DEFAULT_LINE_SEARCH, LINE_SEARCH_KEYS)
    defaults |= make_solver(bare, member.job.method_code).parameters
    changed = [
        override(key, value)
        for key, value in method.parameters.items()
        if key not in member.space and value != defaults.get(key)
    ]
    chosen = shell.quote(f"method={method.file or method.name}")
    return [chosen, *([f"precond={precond}"] if precond != "none" else []), *changed]
