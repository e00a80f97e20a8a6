"""Runs a command that has `tune=`: one study for each method."""

import dataclasses
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path

from qterm.lab.analysis.study import Study
from qterm.lab.jobs.identity import source_digest
from qterm.lab.jobs.planning import Planner
from qterm.lab.jobs.user_code import is_from_python
from qterm.lab.model.command import Command, Tuning
from qterm.lab.pools import open_pool
from qterm.lab.store import Writer, open_writer
from qterm.lab.store.views import View
from qterm.lab.tune.callbacks import tell_end, tell_start
from qterm.lab.tune.method_file import save_method
from qterm.lab.tune.plan import plan_studies
from qterm.lab.tune.study import earlier_study, run_study
from qterm.lab.tune.trials import Evaluator
from qterm.lab.views.pages import pages_or_plain
from qterm.lab.views.study import show_study
from qterm.support.progress import Progress, no_progress


@dataclass(frozen=True, kw_only=True)
class EndedStudies:
    """What running a command's studies gives back."""

    studies: list[Study]
    method_files: dict[str, Path]  # the best parameters, by the study's id
    store: str  # its path, or its URI without the password
    unlogged: bool  # the store went down, and what it lacks waits on disk
    pages: dict[str, str]  # where on a server the MLflow UI shows each study, by its id


def run_studies(command: Command, progress: Progress = no_progress) -> EndedStudies:
    tuning, planner = command.tune or Tuning(), Planner()
    studies, files, folder = [], {}, Path(tuning.folder).expanduser()
    with open_pool(command, planner) as pool, ExitStack() as opened:
        plans = plan_studies(planner, command.configs, tuning, tuning.objective)
        siblings = [plan.identity for plan in plans]
        # Only now, so that bad input makes no store.
        writer = opened.enter_context(open_writer(command, source_digest()))
        for plan in plans:
            if command.watcher:
                tell_start(command.watcher, plan, is_first=plan is plans[0])
            study = earlier_study(plan, writer) if command.running.resume else plan.study
            study = dataclasses.replace(study, command=command.line)
            evaluator = Evaluator(plan, planner, pool)
            study = run_study(study, plan, tuning, evaluator, writer, siblings, progress)
            studies.append(study)
            if (
                study.space
                and not any(map(is_from_python, plan.method.as_dict().values()))
                and study.validation
                and (path := save_method(study, plan.method, folder))
            ):
                files[study.id] = path
            if command.watcher:
                tell_end(command.watcher, plan, study)
        pages = {} if writer.unlogged else {s.id: _page(writer, s, studies) for s in studies}
    return EndedStudies(
        studies=studies,
        method_files=files,
        store=writer.store.name,
        unlogged=bool(writer.unlogged),
        pages=pages,
    )


def _page(writer: Writer, study: Study, studies: list[Study]) -> str:
    def show() -> list[View]:
        return [show_study(writer.store, writer.store.parent(study.id, ("study",)), studies)]

    return pages_or_plain(writer.experiment_id, show)[0]
