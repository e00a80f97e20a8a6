"""`qterm KEY=VALUE ...`: runs a sweep or its studies, and says how they ended."""

from collections import defaultdict

from qterm.lab.cli.console import progress, say
from qterm.lab.cli.hydra.app import read_command
from qterm.lab.cli.summary import say_summary
from qterm.lab.model.command import Command
from qterm.lab.store.remote import is_server, link_on
from qterm.lab.sweep import EndedSweep, run_sweep
from qterm.support import shell
from qterm.support.progress import count
from qterm.support.text import redact


def main(argv: list[str]) -> int:
    command = read_command(argv, shell.join(["qterm", *map(redact, argv)]))
    if command is None:
        return 0
    if command.watcher:
        command.watcher.start_command()
    status = _tune(command) if command.tune else _sweep(command)
    if command.watcher:
        command.watcher.end_command()
    return status


def _sweep(command: Command) -> int:
    sweep = run_sweep(command, progress)
    say_summary(sweep.runs)
    say_tally(sweep, "\n")
    _say_next_steps(command, sweep.store, sweep.unlogged, sweep.page)
    return _status(command, bool(sweep.failures), sweep.missing)


def say_tally(sweep: EndedSweep, lead: str) -> None:
    """Say how many jobs ran, were reused or failed, and what was left out."""
    ran = len(sweep.runs) - sweep.reused - sweep.failures
    tally = {"run": ran, "reused": sweep.reused, "failed": sweep.failures}
    parts = ", ".join(f"{number:,} {what}" for what, number in tally.items() if number)
    say(f"{lead}{count(len(sweep.runs), 'job')}: {parts}.")
    _say_left_out(sweep.missing, sweep.skipped)


def _tune(command: Command) -> int:
    # Optuna takes a second to load, which a sweep should not wait for.
    from qterm.lab.analysis.study import any_failed
    from qterm.lab.cli.study_summary import say_standings, say_study
    from qterm.lab.tune.command import run_studies

    ended = run_studies(command, progress)
    studies = ended.studies
    for study in studies:
        if study.space or not study.validation:  # the others are only there to be compared
            say_study(study, ended.method_files.get(study.id))
    say_standings(studies)
    _say_left_out(studies[0].missing, studies[0].skipped)
    say("")
    shown = next((study for study in reversed(studies) if study.space), studies[-1]).id
    _say_next_steps(command, ended.store, ended.unlogged, ended.pages.get(shown, ""), shown)
    failed = any(not s.validation or any_failed(s.validation.best) for s in studies)
    return _status(command, failed, studies[0].missing)


def _status(command: Command, failed: bool, missing: dict[str, str]) -> int:
    # An experiment lists more matrices than a user may have. One that the user named is needed.
    return int(failed or bool(missing and not command.experiment))


def _say_left_out(missing: dict[str, str], skipped: dict[str, str]) -> None:
    if missing:
        say(f"Missing, so left out: {', '.join(missing)}.")
    by_reason = defaultdict(list)
    for name, reason in skipped.items():
        by_reason[reason].append(name)
    for reason, (first, *others) in by_reason.items():
        more = f" and {count(len(others), 'other job')}" if others else ""
        say(f"Skipped {first}{more}: {reason}")


def _say_next_steps(
    command: Command, store: str, unlogged: bool, page: str, study: str = ""
) -> None:
    if unlogged:
        say("The store went down. What it lacks is on disk, and the next command will log it.")
        return
    uri = " " + shell.quote(f"tracking.uri={store}") if command.running.tracking.uri else ""
    chosen = f" sweep={study[:8]}" if study else ""
    say(f"Tables and plots: qterm report{chosen}{uri}")
    link = link_on(store, page) if is_server(store) else f"qterm ui{chosen}{uri}"
    say(f"Runs and curves in the MLflow UI: {link}")
