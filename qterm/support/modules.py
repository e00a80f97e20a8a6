"""Tells a user's code from a library's by where its file lies, since any name can be reused."""

import functools
import importlib.util
import sysconfig
from collections.abc import Mapping
from pathlib import Path


@functools.cache
def _library_folders() -> list[Path]:
    """List the standard library, and the packages that may be installed anywhere."""
    specs = map(importlib.util.find_spec, ("qterm", "numpy", "scipy", "numba"))
    packages = [Path(spec.origin).parent for spec in specs if spec and spec.origin]
    standard = [Path(sysconfig.get_path(name)) for name in ("stdlib", "platstdlib")]
    extensions = sysconfig.get_config_var("DESTSHARED") or Path(sysconfig.get_path("data"), "DLLs")
    return [folder.resolve() for folder in (*packages, *standard, Path(extensions))]


@functools.cache
def is_users_file(file: str) -> bool:
    """Tell whether a file is no part of Python, of an installed package or of qterm."""
    path = Path(file).resolve()
    is_installed = not {"site-packages", "dist-packages"}.isdisjoint(
        (*path.parts, *Path(file).parts)
    )
    return not (is_installed or any(map(path.is_relative_to, _library_folders())))


def is_users_module(namespace: Mapping[str, object]) -> bool:
    """Tell whether these globals are those of a user's module, or of a notebook."""
    if getattr(namespace.get("__spec__"), "origin", None) in ("built-in", "frozen"):
        return False
    file = namespace.get("__file__")
    return not isinstance(file, str) or is_users_file(file)
