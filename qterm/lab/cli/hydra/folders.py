"""Gives a command's jobs what a stock Hydra program has: folders, `${hydra:...}` and callbacks.

Callbacks run in the command's process. The solves run where they always do, and never change
folder, so that every input's path keeps its meaning.
"""

import contextlib
import copy
import logging
import os
import sys
from collections.abc import Collection, Iterator, Mapping, Sequence
from pathlib import Path
from typing import cast

from hydra.core.hydra_config import HydraConfig
from hydra.core.utils import JobReturn, JobRuntime, JobStatus
from hydra.errors import InstantiationException
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf, read_write

from qterm.errors import InputError
from qterm.lab.cli.hydra.composing import STOPPING_KEYS, Composer, JobOverrides, as_plain
from qterm.lab.cli.hydra.internals import Callbacks, override_dirname
from qterm.lab.cli.hydra.overrides import is_readable, parse
from qterm.lab.model.command import JobResult
from qterm.lab.model.config import JobConfig, Settings
from qterm.support.files import replacing
from qterm.support.progress import log
from qterm.support.text import redact

_SAVED = ("config.yaml", "hydra.yaml", "overrides.yaml")


@contextlib.contextmanager
def current(config: DictConfig | None) -> Iterator[None]:
    """Make it what `HydraConfig.get()` and `${hydra:...}` read."""
    holder = HydraConfig.instance()
    before, holder.cfg = holder.cfg, None
    try:
        if config is not None:
            holder.set_config(config)
        yield
    finally:
        holder.cfg = before


class WholeConfigs:
    """The configs of a command and of its jobs, with the node `hydra` as Hydra would fill it."""

    def __init__(
        self,
        composer: Composer,
        arguments: Sequence[str],
        typed: Mapping[str, str],
        jobs: Sequence[JobOverrides],
        mode: RunMode,
    ) -> None:
        """`typed` gives back the user's spelling of an argument that had to be quoted."""
        self._composer, self.mode = composer, mode
        self._typed = {tidy: text for tidy, text in typed.items() if is_readable(text)}
        if mode is RunMode.RUN:  # only a sweeper rewrites values, such as 1e-6 to 1e-06
            jobs = [jobs[0]._replace(typed=list(arguments))]
        self.jobs = jobs
        self.master = self._whole(composer.shared(jobs)._replace(typed=list(arguments)))
        with current(self.master):
            self.sweep_dir = self.master.hydra.sweep.dir if mode is RunMode.MULTIRUN else None
        self._stamps = self.master  # every config reads the same ${now:...}

    def of_job(self, number: int) -> DictConfig:
        """Made anew on each call, as a long sweep's would fill the memory."""
        config = self._whole(self.jobs[number])
        OmegaConf.copy_cache(self._stamps, config)
        hydra = config.hydra
        if self.mode is RunMode.MULTIRUN:
            hydra.job.id = hydra.job.num = number
        with current(config), read_write(hydra):
            parts = [hydra.run.dir] if self.mode is RunMode.RUN else hydra.sweep.values()
            hydra.runtime.output_dir = os.path.abspath(os.path.join(*parts))
        self._stamps = config
        return config

    def settings(self, number: int) -> Settings:
        with current(config := self.of_job(number)):
            job = self.jobs[number]
            settings = self._composer.without_unset(as_plain(config), [*job.groups, *job.values])
        if config.hydra.job.chdir and (output := settings.get("output")):
            folder = config.hydra.runtime.output_dir
            settings["output"] = os.path.join(folder, os.path.expanduser(output))
        return settings

    def _whole(self, job: JobOverrides) -> DictConfig:
        config = self._composer.whole(job)
        config.hydra.mode = self.mode
        config.hydra.overrides.hydra.append(f"hydra.mode={self.mode.name}")
        typed = [self._typed.get(override, override) for override in job.typed]
        config.hydra.overrides.task = typed
        config.hydra.job.override_dirname = override_dirname(list(map(parse, typed)), config)
        return config


class HydraJobs:
    """The `Watcher` that writes each job's folder and tells the user's callbacks."""

    def __init__(self, configs: WholeConfigs, inputs: Collection[Path]) -> None:
        """`inputs` are the config files that the command has read."""
        self._configs, self._inputs = configs, {os.path.realpath(path) for path in inputs}
        self._is_multirun = configs.mode is RunMode.MULTIRUN
        self._master = configs.master if self._is_multirun else configs.of_job(0)
        self._name = self._master.hydra.job.config_name
        with _for_callbacks(self._master):
            try:
                self._callbacks = Callbacks(self._master)
            except InstantiationException as error:
                cause = " ".join(str(error.__cause__ or error).split())
                raise InputError(f"Cannot set up a callback: {cause}") from None
        self.one_at_a_time = bool(self._callbacks.callbacks)
        self._has_begun = False
        self._latest: tuple[int, DictConfig] | None = None
        self._returned: JobReturn | None = None

    def start_command(self) -> None:
        callbacks = self._callbacks
        tell = callbacks.on_multirun_start if self._is_multirun else callbacks.on_run_start
        with _for_callbacks(self._master):
            tell(config=self._master, config_name=self._name)

    def end_command(self) -> None:
        with _for_callbacks(self._master):
            if self._is_multirun:
                self._callbacks.on_multirun_end(config=self._master, config_name=self._name)
            else:
                self._callbacks.on_run_end(
                    config=self._master, config_name=self._name, job_return=self._returned
                )

    def start_job(self, number: int, config: JobConfig | None = None) -> None:
        self._start(self._config(number), config)

    def _start(self, config: DictConfig, planned: JobConfig | None) -> None:
        if planned and planned.has_default_test:  # so that the saved config runs the same job again
            for key in filter(config.__contains__, STOPPING_KEYS):
                config[key] = getattr(planned, key)
        hydra = config.hydra
        if (
            self._configs.sweep_dir is not None and not self._has_begun
        ):  # so that bad input leaves no folder
            self._save(self._master, Path(self._configs.sweep_dir, "multirun.yaml"))
        self._has_begun = True
        with current(config):
            folder = Path(hydra.runtime.output_dir)
            with _writing(folder):
                folder.mkdir(parents=True, exist_ok=True)
            if hydra.output_subdir is not None:
                parts = (_task_part(config), _hydra_part(config), hydra.overrides.task)
                for name, part in zip(_SAVED, parts, strict=True):
                    self._save(part, folder / hydra.output_subdir / name)
        with _for_callbacks(config), contextlib.chdir(_working_dir(config)):
            self._callbacks.on_job_start(config=config, task_function=as_plain)

    def end_job(self, number: int, result: JobResult) -> None:
        if not self._callbacks.callbacks:
            return
        config = self._config(number)
        self._returned = JobReturn(
            overrides=cast(list[str], OmegaConf.to_container(config.hydra.overrides.task)),
            cfg=_task_part(config),
            hydra_cfg=_hydra_part(config),
            working_dir=_working_dir(config),
            task_name=JobRuntime.instance().get("name"),
            status=JobStatus.FAILED if isinstance(result, Exception) else JobStatus.COMPLETED,
        )
        self._returned.return_value = result
        with _for_callbacks(config), contextlib.chdir(_working_dir(config)):
            self._callbacks.on_job_end(config=config, job_return=self._returned)

    def _config(self, number: int) -> DictConfig:
        if not (self._latest and self._latest[0] == number):
            self._latest = number, self._configs.of_job(number)
        return self._latest[1]

    def _save(self, config: DictConfig, path: Path) -> None:
        if os.path.realpath(path) in self._inputs:
            raise InputError(f"Hydra's files would overwrite the config file {path}. Move them.")
        with _writing(path), replacing(path) as partial:
            partial.write_text(redact(OmegaConf.to_yaml(config)), encoding="utf-8")


def _working_dir(config: DictConfig) -> str:
    return config.hydra.runtime.output_dir if config.hydra.job.chdir else os.getcwd()


def _task_part(config: DictConfig) -> DictConfig:
    part = OmegaConf.masked_copy(config, [str(key) for key in config if key != "hydra"])
    OmegaConf.copy_cache(config, part)
    OmegaConf.set_struct(part, True)
    return part


def _hydra_part(config: DictConfig) -> DictConfig:
    with current(config):
        return cast(DictConfig, copy.deepcopy(HydraConfig.instance().cfg))


@contextlib.contextmanager
def _writing(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror}.") from None


@contextlib.contextmanager
def _for_callbacks(config: DictConfig) -> Iterator[None]:
    """As under a script of their own, they import from the folder and what they log is shown."""
    root, folder = logging.getLogger(), config.hydra.runtime.cwd
    level, handlers = root.level, [h for h in log.handlers if h not in root.handlers]
    root.setLevel(logging.INFO)
    root.handlers += handlers
    sys.path.append(folder)
    try:
        with current(config):
            yield
    finally:
        del sys.path[len(sys.path) - 1 - sys.path[::-1].index(folder)]
        root.setLevel(level)
        root.handlers = [handler for handler in root.handlers if handler not in handlers]
