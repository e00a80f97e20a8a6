"""Joins the sweeps of several commands, and keeps apart what changed between them."""

from collections import defaultdict
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace

from qterm.lab.analysis.samples import ORIGIN, Case, case_of, problem_of
from qterm.lab.analysis.wording import listed
from qterm.lab.model.measures import ITERATIONS
from qterm.lab.model.records import Run, Sweep

SourceReader = Callable[[str], bytes | None]  # the text of a user's rule, by the id of a run

_FILE_KEYS = ("path", "rhs", "x0")
_NO_FILE = (None, "random")  # as 0.1.0 read them


@dataclass
class _Version:
    """The runs of a problem or of a method between which, as far as is known, nothing changed."""

    origin: str  # the first sweep that has it
    runs: list[Run]


def join(sweeps: Sequence[Sweep], source_of: SourceReader | None) -> Sweep:
    """Join the sweeps. A problem or a method with several versions gets the setting `from`.

    With no `source_of`, the sweeps are known to have the same code.
    """
    if len(sweeps) == 1:
        return sweeps[0]
    warnings = []
    runs = {run.id: run for sweep in sweeps for run in sweep.runs}  # a reused job is in several

    def source(found: list[Run]) -> bytes | None:
        own = next((run for run in found if run.config.method.file and run.starts), None)
        return source_of(own.id) if own and source_of else None

    def same_method(earlier: list[Run], later: list[Run]) -> bool:
        if source_of and earlier[0].config.method.file and not _share_a_run(earlier, later):
            if len({source(earlier), source(later)} - {None}) > 1:
                return False
            warnings.append(_unchecked_imports(later[0]))
        return not _ended_otherwise([runs[r.id] for r in earlier], [runs[r.id] for r in later])

    for versions in _changed(sweeps, problem_of, _same_problem):
        for version in versions:
            runs |= {run.id: _problem_from(run, version.origin) for run in version.runs}
        warnings.append(_changed_problem(versions))
    for versions in _changed(sweeps, _method_of, same_method):
        for version in versions:
            marked = (runs[run.id] for run in version.runs)
            runs |= {run.id: _method_from(run, version.origin) for run in marked}
        warnings.append(
            f"{versions[0].runs[0].config.method.name} is not the same in {_origins(versions)}: "
            "its file changed, or the same solve ended otherwise. Each version has its own column."
        )
    present = {run.config.problem.name for run in runs.values()}
    experiments = {sweep.experiment for sweep in sweeps}
    return Sweep(
        id=",".join(sweep.id for sweep in sweeps),
        command="; ".join(sweep.command for sweep in sweeps),
        runs=list(runs.values()),
        experiment=experiments.pop() if len(experiments) == 1 else None,
        missing={k: why for s in sweeps for k, why in s.missing.items() if k not in present},
        skipped={name: why for sweep in sweeps for name, why in sweep.skipped.items()},
        unfinished=sum(sweep.unfinished for sweep in sweeps),
        deleted=sum(sweep.deleted for sweep in sweeps),
        differences=list(dict.fromkeys(warnings)),
    )


def _changed(
    sweeps: Sequence[Sweep],
    subject_of: Callable[[Run], Hashable],
    same: Callable[[list[Run], list[Run]], bool],
) -> list[list[_Version]]:
    """Return the versions of each subject that has several. Within one command nothing changes."""
    versions: dict[Hashable, list[_Version]] = defaultdict(list)
    for sweep in sweeps:
        groups: dict[Hashable, list[Run]] = defaultdict(list)
        for run in sweep.runs:
            groups[subject_of(run)].append(run)
        for subject, runs in groups.items():
            if known := next((v for v in versions[subject] if same(v.runs, runs)), None):
                known.runs += runs
            else:
                versions[subject].append(_Version(sweep.id[:8], runs))
    return [found for found in versions.values() if len(found) > 1]


def _method_of(run: Run) -> Hashable:
    return run.config.method.name, run.config.method.file


def _share_a_run(earlier: list[Run], later: list[Run]) -> bool:
    """Tell whether a job was reused, which shows that its problem and method are as they were."""
    return not {run.id for run in earlier}.isdisjoint(run.id for run in later)


def _same_problem(earlier: list[Run], later: list[Run]) -> bool:
    known = {run.problem_id for run in earlier} - {""}
    if known and later[0].problem_id:
        return later[0].problem_id in known
    # Runs of 0.1.0 have no digest, so only a problem that reads no file of the user's is certain.
    given = later[0].config.problem.parameters
    reads_files = any(given.get(key) not in _NO_FILE for key in _FILE_KEYS)
    return not reads_files or _share_a_run(earlier, later)


def _ended_otherwise(earlier: list[Run], later: list[Run]) -> bool:
    """Tell whether a solve that both made took another course, as by other code."""

    def job(run: Run) -> tuple[str, str, Case, int]:
        config = run.config
        return (
            repr(sorted(config.method.parameters.items())),
            config.precond,
            case_of(run),
            config.seed,
        )

    def ends(run: Run) -> list[tuple[bool, float]]:  # releases differ in the rest of an outcome
        return [(start.converged, ITERATIONS.of(start)) for start in run.starts]

    before = {job(run): ends(run) for run in sorted(earlier, key=lambda run: len(run.starts))}
    return any(
        then != now
        for run in later
        for then, now in zip(before.get(job(run), []), ends(run), strict=False)
    )


def _problem_from(run: Run, origin: str) -> Run:
    problem = run.config.problem
    marked = replace(problem, parameters={**problem.parameters, ORIGIN: origin})
    return replace(run, config=replace(run.config, problem=marked))


def _method_from(run: Run, origin: str) -> Run:
    return replace(run, config=run.config.with_parameters({ORIGIN: origin}))


def _origins(versions: list[_Version]) -> str:
    return "the sweeps " + listed(version.origin for version in versions)


def _changed_problem(versions: list[_Version]) -> str:
    name = versions[0].runs[0].config.problem.name
    if versions[0].runs[0].config.problem.file:
        reason = f"{name} may differ between {_origins(versions)}: in its code, data or release."
    elif all(version.runs[0].problem_id for version in versions):
        reason = f"The files of {name} differ between {_origins(versions)}."
    else:
        reason = f"qterm 0.1.0 kept no digest, so {name} may differ between {_origins(versions)}."
    return f"{reason} Each version has its own rows, and is paired only with itself."


def _unchecked_imports(run: Run) -> str:
    return (
        f"{run.config.method.name} counts as one method, as the sweeps show no change in it. "
        "The store lacks what it imports, so an edit there shows only in a solve that both made."
    )
