"""The Hydra application: reads a command line into a Command."""

import argparse
import contextlib
import io
import os
import tempfile
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NoReturn

from hydra import version
from hydra.core.global_hydra import GlobalHydra
from hydra.core.plugins import Plugins
from hydra.core.utils import JobReturn
from hydra.errors import HydraException
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf, open_dict
from omegaconf.errors import OmegaConfBaseException

from hydra_plugins.qterm_sweeper import QtermSweeper
from qterm.errors import InputError
from qterm.lab.cli.console import say
from qterm.lab.cli.hydra.composing import SWEEPERS, Composer, as_plain, explained
from qterm.lab.cli.hydra.folders import HydraJobs, WholeConfigs, current
from qterm.lab.cli.hydra.internals import Hydra, context_of, get_args_parser, options_of, start
from qterm.lab.cli.hydra.overrides import forced, key_of, parse, quote, tidy
from qterm.lab.cli.hydra.settings import has_launcher, hydra_use
from qterm.lab.jobs.choices import CONF
from qterm.lab.model.command import Command, split_off_shared
from qterm.lab.model.config import Settings
from qterm.support.progress import log
from qterm.support.text import redact

_NO_FILES = (
    "hydra.sweep.subdir=${hydra.job.num}",
    "hydra.output_subdir=null",
    "hydra.job.chdir=false",
)


class _Arguments(argparse.ArgumentParser):
    """Hydra's flags, with a one-line error."""

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message.capitalize()}. Settings are key=value; see qterm --help.")


@contextlib.contextmanager
def hydra_for(options: argparse.Namespace) -> Iterator[Hydra]:
    version.setbase("1.3")
    main = os.path.abspath(options.config_path) if options.config_path else CONF
    if options.config_dir and not os.path.isdir(options.config_dir):
        raise InputError(f"There is no config folder {options.config_dir}.")
    folders = {"command-line": options.config_dir, "qterm": CONF}
    others = {key: os.path.abspath(at) for key, at in folders.items() if at and at != main}
    try:
        with current(None):
            yield start(str(main), others)
    except (HydraException, OmegaConfBaseException) as error:
        raise explained(error) from None
    finally:
        GlobalHydra.instance().clear()


def read_flags(argv: Sequence[str]) -> tuple[argparse.ArgumentParser, argparse.Namespace]:
    parser = _Arguments(prog="qterm", parents=[get_args_parser()], add_help=False)
    options = parser.parse_intermixed_args(argv)
    options.config_name = (options.config_name or "config").removesuffix(".yaml")
    return parser, options


def read_command(argv: Sequence[str], line: str) -> Command | None:
    """The command to run, or None if a flag asked Hydra to show something and it has."""
    parser, options = read_flags(argv)
    if options.experimental_rerun:
        log.warning("--experimental-rerun has no effect. Run the same command again to go on.")
    overrides = [tidy(override) for override in options.overrides]
    # Hydra's launchers write the config to disk, so it never sees a password.
    secret = [o for o in overrides if key_of(o) == "tracking.uri" and redact(o) != o]
    overrides = [redact(override) for override in overrides]
    fixed = [forced(o) if o.lstrip("+").startswith("hydra.") else o for o in overrides]
    fixed = [override for override in fixed if parse(override).is_hydra_override()]
    with hydra_for(options) as hydra:
        composer = Composer(hydra.config_loader, options.config_name, fixed)
        arguments = [
            composer.without_idle_plus(o) for o in overrides if not parse(o).is_hydra_override()
        ]
        if options.cfg or options.info or options.hydra_help or options.shell_completion:
            _show(hydra, composer, [*fixed, *arguments], options, parser)
            return None
        chosen = _choices(composer, fixed, arguments)
        master = hydra.compose_config(options.config_name, chosen, RunMode.MULTIRUN)
        configs, wholes = _expand(hydra, composer, master, arguments, options)
        running, tune = split_off_shared(configs)
        if secret:
            running.tracking.uri = str(parse(secret[-1]).value())
        command = Command(
            line, configs, running, master.hydra.runtime.choices.get("experiment"), tune
        )
        if has_launcher(master):
            is_submitit = "submitit" in master.hydra.launcher._target_
            command.launch = Launch(options, chosen, is_submitit=is_submitit)
        command.config_files = list(options_of(hydra.config_loader).files)
        if wholes:
            command.watcher = HydraJobs(wholes, command.config_files)
    return command


def _show(
    hydra: Hydra,
    composer: Composer,
    overrides: list[str],
    options: argparse.Namespace,
    parser: argparse.ArgumentParser,
) -> None:
    if options.cfg and any(parse(override).is_sweep_override() for override in overrides):
        raise InputError("--cfg shows the config of one job, so give each key one value.")
    name = options.config_name
    if options.cfg or options.info:
        overrides = composer.for_hydra(overrides)
    with contextlib.redirect_stdout(io.StringIO()) as shown:
        if options.cfg:
            hydra.show_cfg(name, overrides, options.cfg, options.package, options.resolve)
        elif options.info:
            hydra.show_info(options.info, name, overrides)
        elif options.hydra_help:
            hydra.hydra_help(name, parser, options)
        else:
            try:
                hydra.shell_completion(name, overrides)
            except ValueError:
                raise InputError(
                    'For tab completion, run eval "$(qterm -sc install=bash)".'
                ) from None
    say(shown.getvalue().rstrip())


def _choices(composer: Composer, fixed: list[str], arguments: list[str]) -> list[str]:
    """The overrides of the config that chooses the sweeper and the launcher.

    What a job's method or problem lacks, the default one may lack too, so it has only other groups.
    """
    chosen = [
        override
        for override in arguments
        if not parse(override).is_sweep_override()
        and composer.chooses_group(override)
        and key_of(override) not in ("method", "problem")
    ]
    for override in [*fixed, *chosen]:
        if key_of(override) == "hydra/sweeper" and "optuna" in override:
            raise InputError(SWEEPERS)
        if not parse(override).is_sweep_override() and composer.chooses_group(override):
            composer.check_choice(override)
    if any(key_of(o) == "experiment" and parse(o).is_sweep_override() for o in arguments):
        raise InputError("Run one experiment at a time: each is a sweep with its own report.")
    return [*fixed, *chosen]


def _expand(
    hydra: Hydra,
    composer: Composer,
    master: DictConfig,
    arguments: list[str],
    options: argparse.Namespace,
) -> tuple[list[Settings], WholeConfigs | None]:
    """The configs of the jobs, and those that Hydra's folders need if the user asked for them."""
    if not master.hydra.sweeper._target_.endswith((".QtermSweeper", ".BasicSweeper")):
        raise InputError(SWEEPERS)
    sweeper = QtermSweeper(master.hydra.sweeper.get("params"))
    sweeper.setup(hydra_context=context_of(hydra), task_function=as_plain, config=master)
    jobs = composer.jobs(*sweeper.sweep(arguments))
    given = composer.hydra_settings()
    is_sweep = options.multirun or len(jobs) > 1 or bool(master.hydra.sweeper.get("params"))
    use = hydra_use(master, given, composer.keys, is_sweep=is_sweep)
    wholes = None
    if given.get("hydra/sweeper") == "basic" and not use.folders:
        overrides = [o if composer.chooses_group(o) else forced(o) for o in arguments]
        ended = _by_basic_sweeper(hydra, master, overrides)
        configs = [composer.without_unset(job.return_value, job.overrides or []) for job in ended]
    elif use.folders or use.interpolates:
        typed = {tidy(override): redact(override) for override in options.overrides}
        wholes = WholeConfigs(composer, arguments, typed, jobs, use.mode)
        configs = [wholes.settings(number) for number in range(len(wholes.jobs))]
    else:
        configs = composer.settings(jobs)
    if use.folders:
        composer.keys.add_texts([OmegaConf.to_yaml(master.hydra)])
    composer.keys.warn_of_unread(override for job in jobs for override in job.values)
    return configs, wholes if use.folders else None


def _by_basic_sweeper(hydra: Hydra, master: DictConfig, arguments: list[str]) -> list[JobReturn]:
    sweeper = Plugins.instance().instantiate_sweeper(
        config=master, hydra_context=context_of(hydra), task_function=as_plain
    )
    with _scratch(master):
        return [job for batch in sweeper.sweep(arguments) for job in batch]


@contextlib.contextmanager
def _scratch(master: DictConfig, folder: str | None = None) -> Iterator[None]:
    """Hydra's own sweeper and the launchers make a folder for each job. Keep them out of sight."""
    with tempfile.TemporaryDirectory(dir=folder, ignore_cleanup_errors=True) as scratch:
        with open_dict(master):
            master.hydra.sweep.dir = scratch
            master.hydra.overrides.hydra.extend([f"hydra.sweep.dir={quote(scratch)}", *_NO_FILES])
        yield


@dataclass(frozen=True)
class Launch:
    """The launcher that the user chose, as plain data from which another process can set it up."""

    options: argparse.Namespace
    overrides: list[str]
    is_submitit: bool

    def __call__(self, task: Callable[[object], None], count: int, folder: Path) -> None:
        """Call `task` `count` times through the launcher."""
        with hydra_for(self.options) as hydra:
            master = hydra.compose_config(
                self.options.config_name, self.overrides, RunMode.MULTIRUN
            )
            context = context_of(hydra)
        with _scratch(master, str(folder)):
            launcher = Plugins.instance().instantiate_launcher(context, task, master)
            for job in launcher.launch([[]] * count, initial_job_idx=0):
                _ = job.return_value  # raises what the task raised
