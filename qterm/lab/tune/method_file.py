"""Saves a study's best parameters as a file that `method=` takes."""

import itertools
import os
import re
from pathlib import Path

import yaml

from qterm.lab.analysis.study import Study
from qterm.lab.jobs.choices import CODE_LINE, literal
from qterm.lab.jobs.job import method_digest
from qterm.lab.jobs.user_code import is_from_python
from qterm.lab.model.config import MethodConfig
from qterm.support.progress import log


def method_text(study: Study, method: MethodConfig) -> str:
    found = study.best.parameters if study.best else {}
    heading = f"# From the study {study.id}. Use it with method=PATH.\n# {study.verdict()}\n"
    heading += f"{CODE_LINE}{method_digest(method)}\n"
    values = {key: literal(value) for key, value in (method.as_dict() | found).items()}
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
