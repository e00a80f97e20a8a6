"""`qterm paper`: runs what a paper's file needs and the store lacks, and writes what it names."""

from contextlib import ExitStack, chdir
from dataclasses import replace
from pathlib import Path

from qterm.errors import InputError
from qterm.lab.cli.console import progress, say
from qterm.lab.cli.hydra.app import command_of
from qterm.lab.cli.options import Options
from qterm.lab.cli.solve import say_tally
from qterm.lab.model.command import Command
from qterm.lab.model.goals import BUDGET
from qterm.lab.model.measures import EVALUATIONS, F_GAP, ITERATIONS
from qterm.lab.model.records import Outcome, Run
from qterm.lab.report.paper import Paper, check_output, read_paper, write_paper
from qterm.lab.store import open_store
from qterm.lab.store.paths import locate
from qterm.lab.sweep import PlannedSweep, planned
from qterm.result import Status
from qterm.support.files import user_path

SETTINGS = {
    "tracking.uri": ("URI", "the store (default: MLFLOW_TRACKING_URI, else mlflow.db beside FILE)")
}


def main(argv: list[str]) -> int:
    parser = Options(
        "paper",
        "Build the figures and tables that FILE names. Only jobs that the store lacks are run.",
        SETTINGS,
    )
    parser.add_argument(
        "file", nargs="?", default="paper.yaml", metavar="FILE", help="(default: paper.yaml)"
    )
    options = parser.read(argv)
    path = user_path(options["file"])
    uri = options["tracking.uri"] and str(locate(options["tracking.uri"]))
    if not path.is_file():
        raise InputError(f"There is no file {path}. Give a paper's YAML file: qterm paper FILE.")
    with chdir(path.parent), ExitStack() as open_sweeps:
        paper = read_paper(Path(path.name))
        check_output(paper.output)
        sweeps: dict[str, PlannedSweep] = {}
        for name, line in paper.sweeps.items():
            try:
                sweeps[name] = open_sweeps.enter_context(planned(_command(name, line, uri)))
            except InputError as error:
                raise InputError(f"In the sweep {name}: {error}") from None
        paper.check({name: _foreseen(sweep, paper, name) for name, sweep in sweeps.items()})
        ended = {}
        for name, sweep in sweeps.items():
            ended[name] = sweep.run(progress, unless_stored=True)
            say_tally(ended[name], f"{name}: ")
        with open_store(uri) as store:
            page = write_paper(paper, store, {name: sweep.id for name, sweep in ended.items()})
    say(f"Wrote {path.parent / page}, with the files in figures/ and tables/ beside it.")
    return int(any(sweep.failures for sweep in ended.values()))


def _command(name: str, line: str, uri: str | None) -> Command:
    command = command_of(line)
    tracking = command.running.tracking
    if command.tune:
        raise InputError("A paper runs no study. Tune first, and name the tuned file as a method.")
    if tracking.uri or tracking.name:
        raise InputError("Its key is its tracking.name, and qterm paper takes the tracking.uri.")
    return replace(
        command, running=replace(command.running, tracking=replace(tracking, uri=uri, name=name))
    )


def _foreseen(sweep: PlannedSweep, paper: Paper, name: str) -> list[Run]:
    """Return stand-ins for the runs of a sweep, with the measures that its jobs will record."""
    configs = [job.config for job in sweep.jobs]
    certain = {"gradient", "stepsize", EVALUATIONS.key}  # and f − f*, by the least f if need be
    certain |= {F_GAP.key for config in configs if config.goal is BUDGET or "f" in config.curves}
    keys = sweep.recorded({ITERATIONS.key, *paper.measures_of(name) - certain}) | certain
    start = Outcome(Status.CONVERGED, dict.fromkeys(keys - {"gradient", "stepsize"}, 1.0))
    return [Run(config=config, starts=[start]) for config in configs]
