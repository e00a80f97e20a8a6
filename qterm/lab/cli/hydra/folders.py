"""Gives a command's jobs what a stock Hydra program has: folders, `${hydra:...}` and callbacks.

Most commands ask for none of this. Callbacks run in the command's process. The solves run where
they always do, and never change folder, so that every input's path keeps its meaning.
"""

import contextlib
import copy
import logging
import os
import re
import sys
from collections.abc import Collection, Iterator, Mapping
from functools import lru_cache
from pathlib import Path
from typing import cast

from hydra._internal.callbacks import Callbacks
from hydra._internal.config_loader_impl import get_overrides_dirname
from hydra.core.hydra_config import HydraConfig
from hydra.core.utils import JobReturn, JobRuntime, JobStatus
from hydra.errors import InstantiationException
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf, read_write

from qterm.errors import InputError
from qterm.lab.cli.hydra.composing import Composer
from qterm.lab.cli.hydra.overrides import parse
from qterm.lab.jobs.expansion import Combination, choices_in, overlaps
from qterm.lab.model.command import JobResult
from qterm.lab.model.config import TEST_KEYS, JobConfig, Settings, flatten
from qterm.support.files import replacing
from qterm.support.progress import log
from qterm.support.text import redact

# The key in ${key}, ${.key}, ${oc.select:key,1} or ${hydra:key}.
_INTERPOLATION = re.compile(r"""\$\{\s*(?:oc\.(?:select|dict\.\w+):[\s'"\\]*)?\.*([\w.:-]+)""")
_SAVED = ("config.yaml", "hydra.yaml", "overrides.yaml")
_RUN_DIR, _SWEEP_DIR, _SUBDIR = "hydra.run.dir", "hydra.sweep.dir", "hydra.sweep.subdir"
_STOCK = {
    _RUN_DIR: "outputs/${now:%Y-%m-%d}/${now:%H-%M-%S}",
    _SWEEP_DIR: "multirun/${now:%Y-%m-%d}/${now:%H-%M-%S}",
    _SUBDIR: "${hydra.job.num}",
    "hydra.output_subdir": ".hydra",
    "hydra.job.chdir": None,
}
_ASK_FOR_FOLDERS = ("hydra.output_subdir", "hydra.job.chdir", "hydra.callbacks")
_NAME_A_FOLDER = (_RUN_DIR, _SWEEP_DIR, "hydra.runtime.output_dir")
_ALWAYS_WORK = (
    *_STOCK,
    *("hydra.callbacks", "hydra.mode", "hydra.searchpath", "hydra.sweeper.params"),
    *("hydra/callbacks", "hydra/env", "hydra/launcher", "hydra/output", "hydra/sweeper"),
)
_WORK_WITH_FOLDERS = ("hydra.job.name", "hydra.job.config")
_WORK_WITH_A_LAUNCHER = (
    *("hydra.launcher", "hydra.job.env_set", "hydra.job.env_copy", "hydra.verbose"),
    *("hydra.hydra_logging", "hydra.job_logging", "hydra/hydra_logging", "hydra/job_logging"),
)
_OFF = (None, False, "none", "disabled", "[]")


def keys_read(text: str) -> set[str]:
    """Return the keys that a text's interpolations read. `${hydra:job.num}` reads hydra.job.num."""
    return {key.replace(":", ".").rstrip(".") for key in _INTERPOLATION.findall(text)}


def has_launcher(master: DictConfig) -> bool:
    return not master.hydra.launcher._target_.endswith(".BasicLauncher")


def hydra_use(
    master: DictConfig, given: Mapping[str, object], read: Collection[str], is_sweep: bool
) -> tuple[RunMode, bool]:
    """Return Hydra's mode and whether the jobs need folders, and warn of each idle setting.

    `given` is what the overrides and the files set in Hydra's own config.
    """
    node = flatten(cast(Settings, OmegaConf.to_container(master.hydra)), "hydra.")
    if is_sweep and master.hydra.mode is RunMode.RUN:
        log.warning("hydra.mode=RUN has no effect on a sweep.")
    # An option of one of Hydra's own groups, such as a launcher, may set these too.
    changed = {key: node.get(key) for key, stock in _STOCK.items() if node.get(key) != stock}
    callbacks = {"hydra.callbacks": bool(master.hydra.get("callbacks"))}
    asked = [key for key, value in {**given, **changed, **callbacks}.items() if value not in _OFF]
    only_run_dir = _RUN_DIR in asked and _SWEEP_DIR not in asked
    is_study = OmegaConf.select(master, "tune") is not None and not only_run_dir
    is_multirun = is_sweep or is_study or master.hydra.mode is RunMode.MULTIRUN
    own = (_SWEEP_DIR, _SUBDIR) if is_multirun else (_RUN_DIR,)
    folders = any(overlaps(key, (*own, *_ASK_FOR_FOLDERS)) for key in asked)
    folders |= any(overlaps(key, read) for key in _NAME_A_FOLDER)
    working = [
        *_ALWAYS_WORK,
        *(_WORK_WITH_FOLDERS if folders or overlaps("hydra", read) else ()),
        *(_WORK_WITH_A_LAUNCHER if has_launcher(master) else ()),
    ]
    for key in (key for key in asked if not overlaps(key, read)):
        if key in (_RUN_DIR, _SWEEP_DIR, _SUBDIR) and set(own).isdisjoint(asked):
            case = "a sweep" if is_multirun else "one job without -m"
            log.warning(f"{key} has no effect on {case}, whose folder is {own[0]}.")
        elif not overlaps(key, working):
            log.warning(f"{key} has no effect on this command.")
    return RunMode.MULTIRUN if is_multirun else RunMode.RUN, folders


@contextlib.contextmanager
def current(config: DictConfig | None) -> Iterator[None]:
    """Make a config the one that `HydraConfig.get()` and `${hydra:...}` read."""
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
        self, composer: Composer, arguments: list[str], jobs: list[Combination], mode: RunMode
    ) -> None:
        self._composer, self._arguments, self.jobs, self.mode = composer, arguments, jobs, mode
        self.master = self._whole(self._shared(), arguments)
        with current(self.master):
            self.sweep_dir = self.master.hydra.sweep.dir if mode is RunMode.MULTIRUN else ""
        self._stamps = self.master  # every config reads the same ${now:...}

    def of_job(self, number: int) -> DictConfig:
        """Make a job's config anew, as keeping those of a long sweep would fill the memory."""
        job = self.jobs[number]
        own = dict.fromkeys(setting.text for setting in job.overrides if setting.text)
        # Only a sweeper rewrites values, such as 1e-6 to 1e-06.
        config = self._whole(job, self._arguments if self.mode is RunMode.RUN else list(own))
        OmegaConf.copy_cache(self._stamps, config)
        hydra = config.hydra
        if self.mode is RunMode.MULTIRUN:
            hydra.job.id = hydra.job.num = number
        with current(config), read_write(hydra):
            parts = [hydra.run.dir] if self.mode is RunMode.RUN else hydra.sweep.values()
            hydra.runtime.output_dir = os.path.abspath(os.path.join(*parts))
        self._stamps = config
        return config

    def resolved(self, number: int) -> Settings:
        """Return a job's resolved settings, with its output where Hydra would put it."""
        with current(config := self.of_job(number)):
            settings = _as_plain(config)
        if config.hydra.job.chdir and (output := settings.get("output")):
            folder = config.hydra.runtime.output_dir
            settings["output"] = os.path.join(folder, os.path.expanduser(output))
        return settings

    def _shared(self) -> Combination:
        """Return what all the jobs have, but for the keys of swept groups."""
        first, others = self.jobs[0].overrides, [job.overrides for job in self.jobs[1:]]
        common = [setting for setting in first if all(setting in job for job in others)]
        swept = {s.key for job in self.jobs for s in choices_in(job.overrides) if s not in common}
        kept = tuple(s for s in common if not overlaps(s.key.lstrip("~"), swept))
        return Combination(self._composer.compose(choices_in(kept)), kept)

    def _whole(self, job: Combination, typed: list[str]) -> DictConfig:
        config = OmegaConf.create(job.settings())
        config.hydra = self._composer.whole(choices_in(job.overrides)).hydra
        OmegaConf.set_struct(config, True)
        hydra = config.hydra
        hydra.mode, hydra.overrides.task = self.mode, typed
        hydra.overrides.hydra.append(f"hydra.mode={self.mode.name}")
        style = hydra.job.config.override_dirname
        hydra.job.override_dirname = get_overrides_dirname(
            list(map(parse, typed)), style.exclude_keys, style.item_sep, style.kv_sep
        )
        return config


class HydraJobs:
    """The `Watcher` that writes each job's folder and tells the user's callbacks."""

    def __init__(self, configs: WholeConfigs, inputs: Collection[Path]) -> None:
        """Set the callbacks up. `inputs` are the config files, which nothing may overwrite."""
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
        self._config = lru_cache(maxsize=1)(configs.of_job)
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

    def start_job(self, number: int, planned: JobConfig | None = None, /) -> None:
        config = self._config(number)
        if planned and planned.has_default_test:  # so that the saved config runs the same job again
            for key in filter(config.__contains__, TEST_KEYS):
                config[key] = getattr(planned, key)
        hydra = config.hydra
        if self._is_multirun and not self._has_begun:  # only now, so bad input leaves no folder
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
            self._callbacks.on_job_start(config=config, task_function=_as_plain)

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

    def _save(self, config: DictConfig, path: Path) -> None:
        if os.path.realpath(path) in self._inputs:
            raise InputError(f"Hydra's files would overwrite the config file {path}. Move them.")
        with _writing(path), replacing(path) as partial:
            partial.write_text(redact(OmegaConf.to_yaml(config)), encoding="utf-8")


def _working_dir(config: DictConfig) -> str:
    return config.hydra.runtime.output_dir if config.hydra.job.chdir else os.getcwd()


def _as_plain(config: DictConfig) -> Settings:
    """Return a job's resolved settings, which may read the node `hydra` but do not include it."""
    values = {str(key): config[key] for key in config if key != "hydra"}
    return {
        key: OmegaConf.to_container(value, resolve=True) if OmegaConf.is_config(value) else value
        for key, value in values.items()
    }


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
    """Let callbacks import from the command's folder and show what they log, as a script would."""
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
