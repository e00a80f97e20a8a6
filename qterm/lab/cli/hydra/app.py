"""The Hydra application, which reads a command line into a `Command`."""

import argparse
import contextlib
import copy
import io
import os
import re
import tempfile
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NoReturn

from hydra import version
from hydra._internal.callbacks import Callbacks
from hydra.core.plugins import Plugins
from hydra.errors import HydraException
from hydra.types import HydraContext, RunMode
from omegaconf import OmegaConf, open_dict
from omegaconf.errors import OmegaConfBaseException
from yaml import YAMLError

from qterm.errors import InputError
from qterm.lab.cli.console import say
from qterm.lab.cli.hydra import folders
from qterm.lab.cli.hydra.composing import BASIC_SWEEPER, SWEEPERS, Composer
from qterm.lab.cli.hydra.overrides import key_of, parse, quote, tidy
from qterm.lab.cli.hydra.sweeps import read_sweep, settings_in
from qterm.lab.jobs import expansion, schema, user_code
from qterm.lab.jobs.choices import CONF
from qterm.lab.model.command import Command
from qterm.support import shell
from qterm.support.progress import log
from qterm.support.text import redact


class _Flags(argparse.ArgumentParser):
    """The flags of a Hydra program. Python 3.14 refuses a help text in Hydra's own parser."""

    def __init__(self) -> None:
        super().__init__(prog="qterm", add_help=False)
        add, switch = self.add_argument, "store_true"
        add("overrides", nargs="*", help="settings, as key=value")
        add("--multirun", "-m", action=switch, help="count even one job as a sweep")
        add("--run", "-r", action=switch, help="run the command, which is the default")
        add("--cfg", "-c", choices=["job", "hydra", "all"], help="show a config, and run nothing")
        add("--package", "-p", help="with --cfg, show only this key")
        add("--resolve", action=switch, help="with --cfg, resolve the interpolations")
        add("--config-dir", "-cd", help="a folder with more config files")
        add("--config-path", "-cp", help="a folder whose config.yaml replaces qterm's")
        add("--config-name", "-cn", help="the main config file, in place of config")
        topics = ["all", "config", "defaults", "defaults-tree", "plugins", "searchpath"]
        add("--info", "-i", nargs="?", const="all", choices=topics, help="show Hydra's workings")
        add("--shell-completion", "-sc", action=switch, help="with install=bash, set up Tab")
        add("--hydra-help", action=switch, help="show this")
        add("--experimental-rerun", help=argparse.SUPPRESS)

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message.capitalize()}. Settings are key=value; see qterm --help.")


def read_flags(argv: Sequence[str]) -> argparse.Namespace:
    """Read Hydra's flags, so that a config which the user names is never hidden by qterm's."""
    flags = _Flags().parse_intermixed_args(argv)
    for folder in filter(None, (flags.config_path, flags.config_dir)):
        if not os.path.isdir(folder):
            raise InputError(f"There is no config folder {folder}.")
    is_named, name = flags.config_name, (flags.config_name or "config").removesuffix(".yaml")
    file = Path(flags.config_path or flags.config_dir or ".", f"{name}.yaml")
    if is_named and file.is_file() and not (flags.config_path or flags.config_dir):
        flags.config_dir, name = str(file.parent), file.stem
    if name == "config" and flags.config_path and not file.is_file():
        log.warning(f"{flags.config_path} has no config.yaml, so qterm's own is used.")
    elif name == "config" and not flags.config_path and flags.config_dir and file.is_file():
        if is_named:
            flags.config_path = flags.config_dir
        elif not CONF.samefile(flags.config_dir):
            log.warning(f"{file} is not read without --config-name config.")
    flags.config_name = name
    return flags


@contextlib.contextmanager
def composer_for(flags: argparse.Namespace, fixed: Sequence[str] = ()) -> Iterator[Composer]:
    """Set Hydra up on the config folders that the flags name, and explain its errors."""
    version.setbase("1.3")
    given = {"main": flags.config_path or CONF, "command-line": flags.config_dir, "qterm": CONF}
    try:
        with folders.current(None):
            yield Composer({key: at for key, at in given.items() if at}, flags.config_name, fixed)
    except (HydraException, OmegaConfBaseException, YAMLError) as error:
        message, cause = str(error), str(error.__cause__ or "")
        message += "" if cause in message else f"\n{cause}"
        message = re.sub(r"\n +(full_key:|\w+_type=).*|\nConfig search path(?s:.*)", "", message)
        raise InputError(SWEEPERS if "'hydra/sweeper/" in message else message.strip()) from None


def command_of(text: str) -> Command:
    """Return the command for a line of settings. Paths are relative to the current folder."""
    words = shell.split(text)
    if (command := read_command(words, shell.join(["qterm", *map(redact, words)]))) is None:
        raise InputError(f"'{text}' shows something, and runs no sweep.")
    return command


def read_command(argv: Sequence[str], line: str) -> Command | None:
    """Return the command to run, or None if a flag asked to show something and that is done."""
    user_code.forget()
    flags = read_flags(argv)
    if flags.experimental_rerun:
        log.warning("--experimental-rerun has no effect. Run the same command again to go on.")
    tidied = list(map(tidy, flags.overrides))
    # Hydra's launchers and callbacks write the config to disk, so it never sees a password.
    secret = [o for o in tidied if key_of(o) == "tracking.uri" and redact(o) != o]
    arguments = [o for o in map(redact, tidied) if not parse(o).is_hydra_override()]
    fixed = [re.sub(r"^\+hydra\.", "++hydra.", o) for o in tidied if parse(o).is_hydra_override()]
    with composer_for(flags, fixed) as composer:
        if flags.cfg or flags.info or flags.hydra_help or flags.shell_completion:
            with contextlib.redirect_stdout(io.StringIO()) as shown:
                _show(composer, arguments, flags)
            say(shown.getvalue().rstrip())
            return None
        command = _compose(composer, arguments, flags, line)
    if secret:
        command.running.tracking.uri = str(parse(secret[-1]).value())
    return command


def _compose(
    composer: Composer, arguments: list[str], flags: argparse.Namespace, line: str
) -> Command:
    """Expand the overrides into a command, with Hydra's launcher and folders if it asks."""
    master = composer.whole(shared := _shared_choices(composer, arguments))
    if master.hydra.sweeper._target_ != BASIC_SWEEPER:
        raise InputError(SWEEPERS)
    params = [f"{key}={values}" for key, values in (master.hydra.sweeper.params or {}).items()]
    axes, preset = read_sweep(composer, arguments, params)
    jobs = expansion.expand(axes, composer.compose, preset)
    defaults = {id(job.defaults): job.defaults.config for job in jobs}
    read = folders.keys_read(f"{arguments} {params} {defaults}")
    given = composer.hydra_settings | {key_of(o): parse(o).value() for o in composer.fixed}
    is_sweep = flags.multirun or len(jobs) > 1 or bool(params)
    mode, has_folders = folders.hydra_use(master, given, read, is_sweep)
    resolved = (schema.resolved(job.settings()) for job in jobs)
    if has_folders or expansion.overlaps("hydra", read):
        wholes = folders.WholeConfigs(composer, arguments, jobs, mode)
        resolved = (wholes.resolved(number) for number in range(len(jobs)))
        read |= folders.keys_read(OmegaConf.to_yaml(master.hydra))
    command = expansion.command_for(line, jobs, resolved, read)
    command.experiment = master.hydra.runtime.choices.get("experiment")
    command.config_files = list(composer.repository.files)
    if folders.has_launcher(master):
        is_submitit = "submitit" in master.hydra.launcher._target_
        command.launch = Launch(flags, composer.fixed, shared, is_submitit)
    if has_folders:
        command.watcher = folders.HydraJobs(wholes, command.config_files)
    return command


def _shared_choices(composer: Composer, arguments: Sequence[str]) -> expansion.Overrides:
    """Return the choices that all jobs share, which decide the sweep and the launcher."""
    for override in map(parse, composer.fixed):
        if composer.is_group(override.key_or_group) and isinstance(override.value(), str):
            composer.check_option(override.key_or_group, str(override.value()))
    single = [override for override in arguments if not parse(override).is_sweep_override()]
    if any(key_of(override) == "experiment" for override in arguments if override not in single):
        raise InputError("Run one experiment at a time: each is a sweep with its own report.")
    settings = (s for o in single for s in settings_in(o, composer))
    return expansion.choices_in(s for s in settings if s.key not in schema.CLASS_GROUPS)


def _show(composer: Composer, arguments: list[str], flags: argparse.Namespace) -> None:
    """Have Hydra print what --cfg, --info, --hydra-help or --shell-completion asks for."""
    hydra, name = composer.hydra, composer.config_name
    if flags.hydra_help:
        return hydra.hydra_help(name, _Flags(), flags)
    if flags.shell_completion:
        try:
            return hydra.shell_completion(name, arguments)
        except ValueError:
            raise InputError('For tab completion, run eval "$(qterm -sc install=bash)".') from None
    if any(parse(override).is_sweep_override() for override in arguments):
        raise InputError("--cfg and --info show one job, so give each key one value.")
    [job], _ = expansion.combine(read_sweep(composer, arguments)[0], composer.compose)
    whole = folders.WholeConfigs(composer, arguments, [job], RunMode.RUN).master
    chosen = [*composer.fixed, *composer.for_hydra(expansion.choices_in(job.overrides))]
    vars(hydra)["compose_config"] = lambda *_, **__: copy.deepcopy(whole)  # as qterm composed it
    if flags.cfg:
        return hydra.show_cfg(name, chosen, flags.cfg, flags.package, flags.resolve)
    return hydra.show_info(flags.info, name, chosen)


@dataclass(frozen=True)
class Launch:
    """The launcher that the user chose, as plain data from which another process can set it up."""

    flags: argparse.Namespace
    fixed: list[str]
    chosen: expansion.Overrides
    is_submitit: bool

    def __call__(self, task: Callable[[object], None], count: int, folder: Path) -> None:
        """Call `task` `count` times through the launcher, and hide the folders that it makes."""
        with composer_for(self.flags, self.fixed) as composer:
            master = composer.whole(self.chosen)
        context = HydraContext(composer.hydra.config_loader, Callbacks())  # no task is a user's job
        with tempfile.TemporaryDirectory(dir=folder, ignore_cleanup_errors=True) as scratch:
            with open_dict(master):
                master.hydra.sweep.dir = scratch
                master.hydra.overrides.hydra += [
                    f"hydra.sweep.dir={quote(scratch)}",
                    "hydra.sweep.subdir=${hydra.job.num}",
                    "hydra.output_subdir=null",
                    "hydra.job.chdir=false",
                ]
            launcher = Plugins.instance().instantiate_launcher(context, task, master)
            for job in launcher.launch([[]] * count, initial_job_idx=0):
                _ = job.return_value  # raises what the task raised
