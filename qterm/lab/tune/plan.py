"""Splits a command's jobs into studies, and checks them before anything is solved."""

import dataclasses
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

from qterm.errors import InputError
from qterm.lab.analysis.statistics import RESAMPLES
from qterm.lab.analysis.study import Study, override
from qterm.lab.jobs.choices import keys_of_search
from qterm.lab.jobs.identity import digest
from qterm.lab.jobs.instances import Load
from qterm.lab.jobs.job import Job, check_config, make_solver, method_code_of
from qterm.lab.jobs.planning import Plan, Planner
from qterm.lab.model.command import MOST_JOBS, Tuning
from qterm.lab.model.config import JobConfig, MethodConfig
from qterm.lab.model.labels import describe, varying_keys
from qterm.lab.model.measures import F_GAP, SECONDS, F, Measure, cost_among
from qterm.lab.model.space import Point, Space, read_space, size
from qterm.lab.model.tuning import OBJECTIVES
from qterm.lab.solvers.methods import FIRST_STEP, LINE_SEARCH, LINE_SEARCH_KEYS, as_keys
from qterm.lab.solvers.quadratic import as_function
from qterm.lab.tune.sampling import listed_points
from qterm.methods import ALL
from qterm.problems.base import Quadratic
from qterm.smooth.methods import DEFAULT_LINE_SEARCH
from qterm.support import shell
from qterm.support.limits import check_bytes
from qterm.support.parameters import kinds_of
from qterm.support.progress import log

FRESH_SEED = 1_000_000  # added to the largest seed of the tuning
_LEAST_FAMILIES = 3  # one to tune on, and two for an interval


@dataclass(frozen=True)
class StudyPlan:
    """All that a study will run, apart from the parameters that a sampler chooses."""

    study: Study  # with no id and no trials yet
    jobs: list[Job]  # the default parameters on each problem that trials run
    default: Point
    points: list[Point] | None  # every trial's parameters, unless a sampler chooses them
    validating: dict[str, JobConfig]  # what the validation runs for a job, by its identity
    search: str  # a digest of all but the number of trials
    identity: str
    of_command: Plan  # the jobs of all the command's studies

    @property
    def fresh(self) -> list[JobConfig]:
        """The starts, or else the problems, that no trial sees."""
        return list({repr(config): config for config in self.validating.values()}.values())

    @property
    def method(self) -> MethodConfig:
        return self.jobs[0].config.method

    @property
    def seed(self) -> int:
        return self.jobs[0].config.seed


def plan_studies(
    planner: Planner, settings: Sequence[JobConfig], tuning: Tuning, chosen: str | None
) -> list[StudyPlan]:
    """One study for each method, preconditioner and value of a parameter that is not searched.

    `chosen` is the objective, if the user set one.
    """
    if any(given.output for given in settings):
        raise InputError("A study has no one solution, so it takes no output=. See tune.folder.")
    configs = [check_config(_with_line_search(given)) for given in settings]
    if tuning.objective == SECONDS.key:  # a share of a lockstep solve is not what one solve takes
        configs = [dataclasses.replace(c, lockstep=bool(c.lockstep)) for c in configs]
    spaces = [_space(config) for config in configs]
    if not any(spaces):
        raise InputError(_nothing_to_tune(configs[0].method))
    _check_size(spaces, tuning)
    plan = planner.plan(configs)
    planner.check_plan(plan, rehearse=True)
    checked = list(plan.by_identity().values())
    objective = _objective(chosen, checked, planner)
    held_out = _held_out_families(checked)
    groups: dict[str, dict[str, Job]] = defaultdict(dict)
    space_of = {}
    for found, config, space in zip(plan.jobs, configs, spaces, strict=True):
        if found:
            # With no line search that the user did not ask for, the saved method suits Ax = b too.
            job = dataclasses.replace(found, config=config)
            fixed = {k: v for k, v in job.config.method.as_dict().items() if k not in space}
            key = repr([fixed, job.config.precond, space])
            groups[key][job.identity], space_of[key] = job, space
    firsts = [next(iter(jobs.values())).config for jobs in groups.values()]
    named_by = [key for key in varying_keys(firsts) if key.startswith(("method.", "precond."))]
    return [
        _plan(
            planner, list(jobs.values()), held_out, space_of[key], tuning, objective, named_by, plan
        )
        for key, jobs in groups.items()
    ]


def _with_line_search(config: JobConfig) -> JobConfig:
    """A search over a line search's keys starts from the default one."""
    given = config.method.parameters
    unset = [k for k, space in config.method.search.items() if space and given.get(k) is None]
    if given.get(LINE_SEARCH, "") is None and not LINE_SEARCH_KEYS.keys().isdisjoint(unset):
        return config.with_parameters({LINE_SEARCH: DEFAULT_LINE_SEARCH.name})
    return config


def _check_size(spaces: Sequence[Space], tuning: Tuning) -> None:
    """`spaces` has one for each job that a trial runs."""
    if sum(min(tuning.trials, size(space)) for space in spaces) > MOST_JOBS:
        raise InputError(
            f"With tune.trials={tuning.trials}, the studies have more than {MOST_JOBS:,} jobs in "
            "all. Lower it, or narrow the sweep."
        )
    starts = tuning.validation_starts
    check_bytes(16 * RESAMPLES * starts, f"An interval over tune.validation_starts={starts}")


def _objective(chosen: str | None, jobs: Sequence[Job], planner: Planner) -> Measure:
    budgets = {job.config.is_budget for job in jobs}
    if len(budgets) > 1:
        raise InputError("A study has one objective, so it cannot mix budgets with tolerances.")
    if budgets == {True}:
        if chosen not in (None, F.key):
            raise InputError(
                f"Under a budget (tol=0) every trial spends it all, so {chosen} cannot tell them "
                "apart. Use tune.objective=f, or give a tol."
            )
        return F_GAP if all(planner.run_task(_knows_minimum, job) for job in jobs) else F
    if chosen == F.key:
        raise InputError(
            "tune.objective=f compares f at the end of a budget. Add tol=0 with max_iter or "
            "max_evaluations, and no atol."
        )
    objective = chosen or cost_among([job.costs for job in jobs]).key
    for job in jobs:
        if objective not in job.costs:
            raise InputError(
                f"{job.name} counts no {objective}. Use tune.objective={' or '.join(job.costs)}."
            )
    return OBJECTIVES[objective]


def _knows_minimum(job: Job, load: Load) -> bool:
    with (loaded := load(job)).evaluating():
        sample = loaded.sample
        function = as_function(sample) if isinstance(sample, Quadratic) else sample
        return function.minimum is not None


def _space(config: JobConfig) -> Space:
    code, parameters = method_code_of(config.method), config.method.parameters
    method = code.method.load() if code.method else ALL[config.method.name]
    kinds = {key: kinds_of(method)[key] for key in method.defaults()}
    search = dict(config.method.search)
    if LINE_SEARCH in parameters and LINE_SEARCH not in kinds:
        kinds |= {LINE_SEARCH: str, FIRST_STEP: float, **keys_of_search(parameters[LINE_SEARCH])}
        for key in [key for key in search if key.startswith(LINE_SEARCH) and key not in kinds]:
            if search.pop(key) is not None:
                log.warning(f"{parameters[LINE_SEARCH]} has no {key}, so that is not searched.")
    space = read_space(search, kinds)
    # A user's class may tie its parameters together, so only a trial can tell what it refuses.
    if not code.classes:
        for key, dimension in space.items():
            for value in dimension.spaced(2):
                try:
                    make_solver(config.with_parameters({key: value}), code)
                except InputError as error:
                    raise InputError(f"method.search.{key} goes too far. {error}") from None
    return space


def _nothing_to_tune(method: MethodConfig) -> str:
    if not method.parameters:
        return f"{method.name} has no parameters to tune."
    key = f"method.search.{next(iter(method.parameters))}"
    return (
        f"{method.name} has no search space. Give a range for any of "
        f"{', '.join(method.parameters)}, as in {key}.low=... {key}.high=..."
    )


def _plan(
    planner: Planner,
    jobs: list[Job],
    held_out: list[str],
    space: Space,
    tuning: Tuning,
    objective: Measure,
    named_by: list[str],
    plan: Plan,
) -> StudyPlan:
    seen, unseen = _split(jobs, held_out)
    first, label = jobs[0].config, jobs[0].solver().label
    for job in jobs:
        _check_member(job, first.method)
        planner.check_starts(job, "tune.validation_starts", tuning.validation_starts)
    default = {key: first.method.parameters.get(key) for key in space}
    points = listed_points(space, default, tuning) if space else [default]
    apart = " ".join(describe(first, named_by))
    study = Study(
        id="",
        command="",
        method=first.method.name,
        label=f"{label} ({apart})" if apart else label,
        overrides=_overrides(jobs[0], space),
        sampler="grid" if points else tuning.sampler,
        objective=objective,
        budget=len(points) if points else tuning.trials,
        space=space,
        missing=plan.missing,
        skipped=plan.skipped,
        held_out=held_out,
    )
    seed, starts = FRESH_SEED + max(job.config.seed for job in jobs), tuning.validation_starts
    fresh = {j.identity: dataclasses.replace(j.config, seed=seed, starts=starts) for j in unseen}
    ranges = {key: vars(dimension) for key, dimension in space.items()}
    identities = [job.identity for job in seen]
    search = digest(identities, ranges, points, study.sampler, objective.key, tuning.batch)
    return StudyPlan(
        study=study,
        jobs=seen,
        default=default,
        points=points,
        validating=fresh,
        search=search,
        identity=digest(search, study.budget, starts, list(fresh)),
        of_command=plan,
    )


def _held_out_families(jobs: Sequence[Job]) -> list[str]:
    """Every second family in alphabetical order, or none if every job has starts that differ."""
    if not any(job.one_start for job in jobs):
        return []
    return sorted({job.family for job in jobs})[::2]


def _split(jobs: Sequence[Job], held_out: Sequence[str]) -> tuple[list[Job], list[Job]]:
    """The jobs of one study that its trials run, and those that its validation runs."""
    if not held_out:
        return list(jobs), list(jobs)
    seen = [job for job in jobs if job.family not in held_out]
    unseen = [job for job in jobs if job.family in held_out]
    if seen and len({job.family for job in unseen}) >= _LEAST_FAMILIES - 1:
        return seen, unseen
    config = next((job for job in jobs if job.one_start), jobs[0]).config
    raise InputError(
        f"{config.problem.name} has one fixed start, so no fresh start could show whether a gain "
        f"is real. Add problem.x0=random, or give {config.method.name} at least {_LEAST_FAMILIES} "
        "unrelated problems that suit it, so that the study can be judged on some that it did not "
        "see."
    )


def _check_member(job: Job, method: MethodConfig) -> None:
    for key, value in job.config.method.parameters.items():
        if value != method.parameters.get(key):
            listed = shell.quote(f"method.search.{key}.values=[a,b]")
            raise InputError(
                f"method.{key} of {method.name} is searched, so it takes one value to start "
                f"from. To try only some values, give {listed}. For one "
                f"study at each value, add method.search.{key}=null."
            )


def _overrides(job: Job, space: Space) -> list[str]:
    method, precond = job.config.method, job.config.precond
    bare = dataclasses.replace(job.config, method=dataclasses.replace(method, parameters={}))
    defaults = as_keys(DEFAULT_LINE_SEARCH, LINE_SEARCH_KEYS)
    defaults |= make_solver(bare, job.method_code).parameters
    changed = [
        override(key, value)
        for key, value in method.parameters.items()
        if key not in space and value != defaults.get(key)
    ]
    chosen = shell.quote(f"method={method.file or method.name}")
    return [chosen, *([f"precond={precond}"] if precond != "none" else []), *changed]
