"""A saved method is a YAML file that `method=` takes. A study writes its best parameters as one."""

import inspect
import itertools
import os
import re
from pathlib import Path

import yaml

from qterm.errors import InputError
from qterm.lab.analysis.study import Study
from qterm.lab.jobs.identity import code_digest, digest
from qterm.lab.jobs.job import method_code_of
from qterm.lab.jobs.schema import escaped
from qterm.lab.jobs.user_code import is_from_python, load_class
from qterm.lab.model.config import MethodConfig, Settings
from qterm.lab.model.yaml_files import read_yaml
from qterm.method import Method
from qterm.methods import ALL
from qterm.rule import Rule
from qterm.support.files import user_path
from qterm.support.progress import log

_CODE_LINE = "# Tuned on the code "  # before its digest
_FORMULAS = ("qterm.methods.", "qterm.stepsizes")  # the modules of the built-in methods


def names_a_saved_method(choice: object) -> bool:
    return str(choice).endswith((".yaml", ".yml")) and (
        user_path(str(choice)).exists() or Path(str(choice)).stem not in ALL
    )


def read_method(file: str) -> Settings:
    """Read a method with its parameters from a file, such as a tuning study saves."""
    saved = read_yaml(file, "the method file")
    if "file" in saved:
        saved = {"name": escaped(load_class(str(saved["file"]), Rule, Method).name)} | saved
    elif str(saved.get("name")) not in ALL:
        raise InputError(f"{file} must name a method, in a line such as 'name: alg1'.")
    tuned_on = re.search(_CODE_LINE + r"(\w+)", user_path(file).read_text("utf-8"))
    if tuned_on and tuned_on[1] != _method_digest(MethodConfig.from_dict(saved)):
        log.warning(f"The code of {saved['name']} has changed since {file} was tuned.")
    return saved


def method_text(study: Study, method: MethodConfig) -> str:
    """Return the YAML text of a method with a study's best parameters."""
    found = study.best.parameters if study.best else {}
    heading = f"# From the study {study.id}. Use it with method=PATH.\n# {study.verdict()}\n"
    heading += f"{_CODE_LINE}{_method_digest(method)}\n"
    values = {key: escaped(value) for key, value in (method.as_dict() | found).items()}
    return heading + yaml.safe_dump(values, sort_keys=False)


def save_method(study: Study, method: MethodConfig, folder: Path) -> Path | None:
    """Return the file with the study's best, if it can have one. No other file is overwritten."""
    if not (study.space and study.validation) or any(
        map(is_from_python, method.as_dict().values())
    ):
        return None
    name = re.sub(r"\W", "_", method.name)[:50]
    stem, text = f"{name}-{study.id[:8]}", method_text(study, method)
    path, copies = folder / f"{stem}.yaml", itertools.count(2)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        while os.path.lexists(path):
            if path.is_file() and path.read_text("utf-8", errors="replace") == text:
                return path
            path = folder / f"{stem}-{next(copies)}.yaml"
        path.write_text(text, encoding="utf-8")
    except OSError as error:
        log.warning(f"Cannot write {path}: {error.strerror}. The study's run has it as best.yaml.")
        return None
    return path


def _method_digest(config: MethodConfig) -> str:
    """Return a digest of a method's own code, and of the built-in formulas that it rests on."""
    code = method_code_of(config)
    bases = (code.method.load() if code.method else ALL[config.name]).__mro__
    homes = [inspect.getmodule(base) for base in bases if base.__module__.startswith(_FORMULAS)]
    used = {*homes, *(inspect.getmodule(value) for m in homes for value in vars(m).values())}
    texts = [inspect.getsource(m) for m in used if m and m.__name__.startswith(_FORMULAS)]
    texts += [source.text for given in code.classes for source in given.sources]
    return digest(sorted(code_digest([text]) for text in texts))[:16]
