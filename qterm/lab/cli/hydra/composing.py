"""Composes the configs of a sweep's jobs, far faster than one at a time.

Hydra's time goes into reading files and into its own `hydra` node. Here each file is read once,
that node is left out, and each combination of groups is composed once. The merging and the
overriding are still Hydra's own code.
"""

import copy
import re
from collections.abc import Collection, Sequence
from functools import cache
from typing import NamedTuple, cast

from hydra.core.config_loader import ConfigLoader
from hydra.errors import ConfigCompositionException
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf, open_dict
from omegaconf.errors import OmegaConfBaseException, ValidationError

from qterm.errors import InputError
from qterm.lab.cli.hydra import internals
from qterm.lab.cli.hydra.key_use import KeyUse, is_under
from qterm.lab.cli.hydra.overrides import forced, key_of, parse, quote, setting_of
from qterm.lab.jobs.choices import names_a_saved_method
from qterm.lab.jobs.expansion import Axis, Overrides, expand, updated, with_problem
from qterm.lab.jobs.user_code import names_a_file
from qterm.lab.model.config import Settings, flatten
from qterm.support.progress import log
from qterm.support.text import did_you_mean

STOPPING_KEYS = ("stop", "tol", "atol")

SWEEPERS = "Use hydra/sweeper=qterm or basic. To search for parameters with Optuna, use tune=tpe."


class JobOverrides(NamedTuple):
    """The overrides of one job."""

    typed: list[str]  # as a command that runs only this job would have them
    groups: tuple[str, ...]  # those that choose an option, as Hydra must be given them
    values: list[str]  # the others


class _Base(NamedTuple):
    """The config of one combination of groups."""

    config: DictConfig
    plain: Settings  # the same, unresolved
    keys: Collection[str]  # all of them, dotted
    in_files: set[str]  # those that a file sets, and not only a schema
    is_literal: bool  # it has no interpolation and no missing value


class Composer:
    """The `Configs` of a command line: composes each job's groups, and applies its overrides."""

    def __init__(self, loader: ConfigLoader, config_name: str, fixed: Sequence[str]) -> None:
        """`fixed` are the overrides of Hydra's own config."""
        self._loader, self._config_name, self._fixed = loader, config_name, list(fixed)
        self._files = internals.ConfigFiles(loader, config_name, self._fixed)
        self._base, self._whole = cache(self._compose), cache(self._compose_whole)
        self._with_option = cache(self._option_for)
        self._hydra_values: dict[str, object] = {}
        self.keys = KeyUse()

    def chooses_group(self, override: str) -> bool:
        parsed = parse(override)
        is_group = self._files.repository.group_exists(parsed.key_or_group)
        return is_group and not isinstance(parsed.value(), dict)

    def without_idle_plus(self, override: str) -> str:
        """`+group=option` chooses the option where the defaults have that group."""
        is_added = override.startswith("+") and self.chooses_group(override)
        is_there = is_added and key_of(override) in self._files.default_groups()
        return override.lstrip("+") if is_there else override

    def jobs(self, axes: Sequence[Axis], preset: Collection[str]) -> list[JobOverrides]:
        """`preset` are the keys that the user did not type."""
        jobs, warnings = expand(axes, self, preset)
        for warning in warnings:
            log.warning(warning)
        values = (choice[0] for axis in axes for choice in axis)
        self.keys.add_texts(str(setting.value) for setting in values if "$" in setting.text)
        return list(map(self._as_texts, jobs))

    def for_hydra(self, overrides: Sequence[str]) -> list[str]:
        """One job's overrides, as Hydra's own commands must be given them."""
        job = self._as_texts(with_problem(tuple(map(setting_of, overrides)), self))
        return [*job.groups, *map(forced, job.values)]

    def defaults(self, job: Overrides) -> Settings:
        return self._base(self._as_texts(job).groups).plain

    def problem(self, job: Overrides) -> Settings:
        return as_plain(self._applied(self._as_texts(job)).problem)

    def _as_texts(self, job: Overrides) -> JobOverrides:
        texts = [text or f"{key}={'null' if value is None else value}" for key, value, text in job]
        typed = [t for t, s in zip(texts, job, strict=True) if s.text or s.key == "problem.name"]
        groups = tuple(self._with_option(text) for text in texts if self.chooses_group(text))
        return JobOverrides(typed, groups, [text for text in texts if not self.chooses_group(text)])

    def _option_for(self, override: str) -> str:
        """With the name of an option in place of a user's file."""
        key, choice = override.partition("=")[0], str(parse(override).value())
        group, options = key.removeprefix("+"), internals.options_of(self._loader)
        if group == "method" and names_a_saved_method(choice):
            return f"{key}={options.of_saved_method(choice)}"
        is_file = names_a_file(choice) and group in ("method", "problem")
        return f"{key}={quote(options.of_class(group, choice))}" if is_file else override

    def shared(self, jobs: Sequence[JobOverrides]) -> JobOverrides:
        """What all the jobs have, but for the keys of swept groups, which a default may lack."""
        first = jobs[0]
        common = set.intersection(*({*job.groups, *job.values} for job in jobs))
        groups = tuple(override for override in first.groups if override in common)
        swept = {key_of(o) for job in jobs for o in job.groups if o not in common}
        values = [o for o in first.values if o in common and not is_under(key_of(o), *swept)]
        return JobOverrides([], groups, values)

    def hydra_settings(self) -> dict[str, object]:
        """What the overrides and the jobs' files set in Hydra's own config, by dotted key."""
        typed = {key_of(override): parse(override).value() for override in self._fixed}
        return self._files.hydra_choices | self._hydra_values | typed

    def settings(self, jobs: Sequence[JobOverrides]) -> list[Settings]:
        """The jobs' resolved configs, which must not read Hydra's."""

        @cache
        def typed(groups: tuple[str, ...], override: str) -> tuple[str, object]:
            _apply(override, config := self._base(groups).config)
            value = OmegaConf.select(config, key := key_of(override))
            return key, OmegaConf.to_container(value) if OmegaConf.is_config(value) else value

        if all(map(self._is_literal, jobs)):  # then Hydra need only convert each value, and once
            configs = [
                updated(self._base(job.groups).plain, (typed(job.groups, o) for o in job.values))
                for job in jobs
            ]
        else:
            configs = [as_plain(self._applied(job)) for job in jobs]
        return [
            self.without_unset(config, [*job.groups, *job.values])
            for config, job in zip(configs, jobs, strict=True)
        ]

    def _is_literal(self, job: JobOverrides) -> bool:
        """Whether each override only replaces a value, and no value depends on another."""
        base = self._base(job.groups)
        return base.is_literal and all(
            o.partition("=")[0] in base.keys and not re.search(r"[{?]", o) for o in job.values
        )

    def _applied(self, job: JobOverrides, base: DictConfig | None = None) -> DictConfig:
        config = copy.deepcopy(base or self._base(job.groups).config)
        for override in job.values:
            _apply(override, config)
        return config

    def without_unset(self, settings: Settings, overrides: Sequence[str]) -> Settings:
        """Leave out the defaults that depend on the problem, unless an override or a file set them.

        A composed config cannot tell a default from the same value that a user gave.
        """
        base = self._base(tuple(filter(self.chooses_group, overrides)))
        typed = {key_of(o): parse(o).value() for o in overrides if not parse(o).is_delete()}
        given = {*base.in_files, *flatten(typed)}
        if given.isdisjoint(STOPPING_KEYS):
            settings = {key: value for key, value in settings.items() if key not in STOPPING_KEYS}
        if "tune.objective" not in given and isinstance(settings.get("tune"), dict):
            settings["tune"].pop("objective", None)
        return settings

    def whole(self, job: JobOverrides) -> DictConfig:
        """The job's unresolved config with the node `hydra`, which is slow to make."""
        return self._applied(job, self._whole(job.groups))

    def _compose_whole(self, groups: tuple[str, ...]) -> DictConfig:
        overrides = [*self._fixed, *groups]
        return self._loader.load_configuration(self._config_name, overrides, RunMode.MULTIRUN)

    def check_choice(self, override: str) -> None:
        parsed = parse(override)
        group, choice = parsed.key_or_group, parsed.value()
        if group in ("method", "problem") and (parsed.is_delete() or isinstance(choice, list)):
            raise InputError(f"A job has one {group}. To compare several, write {group}=a,b.")
        if parsed.is_delete() or isinstance(choice, list):
            return
        choice = override.partition("=")[2] if not isinstance(choice, str) else choice
        if self._files.repository.config_exists(f"{group}/{choice}"):
            return
        if group.startswith("hydra/sweeper"):
            raise InputError(SWEEPERS)
        hint = {
            "method": " For a rule or a method of your own, give its file: method=my_rule.py.",
            "problem": f" For a matrix, use problem.name={choice} or problem.path={choice}, "
            "and for a problem of your own, its .py file.",
            "experiment": " For one of your own in conf/experiment/, add --config-dir conf.",
            "hydra/launcher": " Others need their plugin, such as hydra-joblib-launcher.",
        }
        known = self._files.repository.get_group_options(group)
        options = did_you_mean(choice, known) or f" The choices are {', '.join(known)}."
        raise InputError(f"There is no {group} '{choice}'.{options}{hint.get(group, '')}")

    def _compose(self, groups: tuple[str, ...]) -> _Base:
        for override in groups:
            self.check_choice(override)
        try:
            config, in_files = self._files.compose([parse(override) for override in groups])
        except ConfigCompositionException as error:
            raise explained(error) from None
        plain = cast(Settings, OmegaConf.to_container(config))
        if isinstance(hydra := plain.pop("hydra", None), dict):
            self._hydra_values |= flatten(hydra, "hydra.")
        if hydra is not None:
            with open_dict(config):
                del config["hydra"]
        self.keys.add_config(plain)
        is_literal = not re.search(r"\$\{|\?\?\?", repr(plain))
        return _Base(config, plain, flatten(plain), in_files, is_literal)


def explained(error: Exception) -> InputError:
    """Hydra's or OmegaConf's error, without its lines on their insides."""
    message = "\n".join(str(e) for e in (error, error.__cause__) if e and str(e))
    if "find 'hydra/sweeper/" in message:
        return InputError(SWEEPERS)
    message = re.sub(r"\n +(full_key:|\w+_type=).*", "", message)
    return InputError(message.partition("\nConfig search path")[0].strip())


def as_plain(config: DictConfig) -> Settings:
    if "hydra" not in config:
        return cast(dict, OmegaConf.to_container(config, resolve=True, throw_on_missing=True))
    values = {str(key): config[key] for key in config if key != "hydra"}
    return {
        key: OmegaConf.to_container(value, resolve=True) if OmegaConf.is_config(value) else value
        for key, value in values.items()
    }


def _apply(override: str, config: DictConfig) -> None:
    key, value = key_of(override), parse(override).value()
    if key.startswith("tune.") and config.get("tune") is None:
        raise InputError(f"{key} belongs to a search. Add tune=tpe, tune=random or tune=grid.")
    try:
        internals.apply(parse(forced(override)), config)
    except ConfigCompositionException as error:
        cause = error.__cause__
        if not isinstance(cause, OmegaConfBaseException):
            raise
        if isinstance(cause, AttributeError | KeyError):
            raise InputError(f"There is no key {key}.{_nearest_keys(key, config)}") from None
        if isinstance(value, float) and value.is_integer() and "Integer" in str(cause):
            return _apply(f"{override.partition('=')[0]}={int(value)}", config)  # problem.n=1e6
        fault = "has the wrong type" if isinstance(cause, ValidationError) else "cannot be applied"
        raise InputError(f"{override} {fault}. {str(cause).splitlines()[0]}.") from None


def _nearest_keys(key: str, config: DictConfig) -> str:
    plain = cast(dict, OmegaConf.to_container(config))
    known = [k for k in {**dict.fromkeys(plain), **flatten(plain)} if ".search" not in k]
    same = [k for k in known if k.endswith(f".{key}")]  # the group was left out
    near = did_you_mean(same[0], same) if same else did_you_mean(key, [*known, "experiment"])
    return near or f" The keys are {', '.join(known)}, experiment."
