"""Writes a solution to a file."""

import os
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from qterm.errors import InputError
from qterm.support.files import is_writable, replacing

SUFFIXES = (".npy", ".mtx", ".txt")


def check_output(path: str | os.PathLike[str]) -> None:
    """Refuse a path that `write_vector` could not write, so that no solve is wasted on it."""
    file = Path(path).expanduser()
    if file.suffix.lower() not in SUFFIXES:
        raise InputError(f"The output {file} must end in one of {', '.join(SUFFIXES)}.")
    if file.is_dir():
        raise InputError(f"The output {file} is a folder.")
    folder = next(parent for parent in file.absolute().parents if parent.exists())
    if not is_writable(folder):
        raise InputError(f"Cannot write {file}: {folder} is not a folder that you may write to.")


def write_vector(path: str | os.PathLike[str], x: ArrayLike) -> None:
    """Write x, to the last bit, as .npy, .mtx or .txt. An old file stays whole if this fails."""
    check_output(path)
    file = Path(path).expanduser()
    values = np.asarray(x, dtype=np.float64)
    try:
        with replacing(file) as partial, partial.open("wb") as stream:
            if file.suffix.lower() == ".npy":
                np.save(stream, values)
                return
            if file.suffix.lower() == ".mtx":
                stream.write(b"%%%%MatrixMarket matrix array real general\n%d 1\n" % len(values))
            np.savetxt(stream, values, fmt="%.17g")
    except OSError as error:
        raise InputError(f"Cannot write {file}: {error.strerror}.") from error
