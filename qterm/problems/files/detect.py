"""Tells a file's format from its content alone, and which of its arrays is meant."""

import math
import re
from dataclasses import replace
from functools import partial
from pathlib import PurePosixPath

from qterm.errors import InputError
from qterm.problems.files import (
    archives,
    boeing,
    data_sets,
    market,
    matlab,
    matrix_table,
    numpy_files,
    text,
)
from qterm.problems.files.data_file import (
    NOT_NUMBERS,
    Array,
    Contents,
    Hints,
    LazyArray,
    Samples,
    listing,
)
from qterm.support.limits import naming

DEEPEST_PACKING = 4
_DATA_SUFFIX = "(?i:mtx|txt|csv|npy|rb)"
_NOTES = re.compile(r"(^|/)(readme|licen[cs]e)[^/]*$|\.(md|names|pdf)$", re.IGNORECASE)
MISTAKES = {
    rb"\s*\Z": "it is empty.",
    rb"(?i)\s*<(!doctype|html|head|body|\?xml|!--|meta|script)": (
        "it is a web page and not the data. A download may have saved a redirect or an error page: "
        "fetch it again, following redirects (curl -L)."
    ),
    rb"version https://git-lfs": "it is a Git LFS pointer and not the data. Run git lfs pull.",
    rb"(# Created by Octave|# name: \w+\n# type:)": (
        "it is in Octave's own text format. Save it with save -v7."
    ),
    rb"(\0{4})?\0\x12\x7b[\x4e\x50]": (
        "it is in PETSc's binary format. Read it with PETSc's PetscBinaryIO.py, and save it with "
        "scipy.sparse.save_npz or numpy.save."
    ),
    rb"MATLAB \d": "this MATLAB file is damaged or cut off.",
}


def array(data: bytes, hints: Hints, depth: int = 0) -> Array:
    """Return the matrix or the vector that is meant. Where several could be, the user must say."""
    found, wanted = _contents(data, hints, depth), hints.array
    found.pop(NOT_NUMBERS, None)
    if hints.length is None:
        what, how = "matrix", "Name one with variable= (problem.variable=)."
    else:
        what, how = "vector", "Name one after a colon, as in data.mat:b or archive:b."
    if wanted is None:
        names = _likeliest(found, hints.length) or list(found)
    else:
        usual = (wanted,) if isinstance(wanted, str) else wanted
        names = [name for given in usual for name in _called(found, given)]
        what = f"array called {repr(wanted) if isinstance(wanted, str) else ' or '.join(usual)}"
    if len(names) == 1:
        return found[names[0]].read()
    listed = listing(found, names or list(found))
    if names:
        raise InputError(f"it holds more than one {what}: {listed}. {how}")
    raise InputError(f"it holds no {what}." + (f" It has {listed}. {how}" if listed else ""))


def _likeliest(found: Contents, length: int | None) -> list[str]:
    shapes = {name: item.shape or () for name, item in found.items()}
    if length is not None:
        return [name for name, shape in shapes.items() if math.prod(shape) == length]
    tables = [name for name, shape in shapes.items() if len(shape) == 2 and min(shape) > 1]
    square = [name for name in tables if shapes[name][0] == shapes[name][1]]
    return [name for name, item in found.items() if item.main] or square or tables


def _called(found: Contents, wanted: str) -> list[str]:
    """Return the names that are or end in `wanted`: Problem.b for b, and folder/K.mtx for K."""
    ending = re.compile(rf"[./]{re.escape(wanted)}$|(^|/){re.escape(wanted)}\.{_DATA_SUFFIX}$")
    return [wanted] if wanted in found else list(filter(ending.search, found))


def _contents(data: bytes, hints: Hints, depth: int = 0) -> Contents:
    """Return the arrays that a file holds, by name."""
    if (members := _unpack(data, depth)) is not None:
        if numpy_files.is_npz(members):
            return numpy_files.npz(members)
        if "" in members:
            return _contents(members[""], hints, depth + 1)
        return _archive(members, hints, depth + 1)
    if (arrays := _binary_arrays(data)) is not None:
        return arrays
    data = _plain_text(data, "Matrix Market, MATLAB, Rutherford-Boeing, Harwell-Boeing, NumPy, CSV")
    if market.recognises(data):
        return {"": LazyArray(partial(market.read, data, hints))}
    if boeing.recognises(data):
        return boeing.contents(data)
    return {"": LazyArray(partial(matrix_table.read, data, hints))}


def samples(data: bytes, hints: Hints, depth: int = 0) -> Samples:
    """Return the data for a regression that a file holds. An archive may hold notes beside it."""
    if (members := _unpack(data, depth)) is not None:
        if members and numpy_files.is_npz(members):
            return data_sets.from_arrays(numpy_files.npz(members), hints)
        names = [name for name in members if not _NOTES.search(name)] or list(members)
        if len(names) != 1:
            listed = ", ".join(sorted(names))[:200] or "nothing"
            raise InputError(f"it holds {listed}. Unpack it, and name one file of data.")
        return samples(members[names[0]], hints, depth + 1)
    if (arrays := _binary_arrays(data)) is not None:
        return data_sets.from_arrays(arrays, hints)
    data = _plain_text(data, "CSV, LIBSVM, ARFF, MATLAB, NumPy")
    if market.recognises(data) or boeing.recognises(data):
        raise InputError(
            "it is a Matrix Market or Harwell-Boeing file, which is for problem=file. Give a "
            "table, or X and y in a MATLAB or NumPy file."
        )
    return data_sets.from_text(data, hints)


def _unpack(data: bytes, depth: int) -> dict[str, bytes] | None:
    if depth > DEEPEST_PACKING:
        raise InputError(f"it is packed more than {DEEPEST_PACKING} times over.")
    return archives.members(data)


def _binary_arrays(data: bytes) -> Contents | None:
    if data.startswith(numpy_files.MAGIC):
        return {"": numpy_files.npy(data)}
    return matlab.contents(data)


def _plain_text(data: bytes, formats: str) -> bytes:
    binary = text.is_binary(data)
    data = data if binary else text.normalise(data)
    for pattern, message in MISTAKES.items():
        if re.match(pattern, data):
            raise InputError(message)
    if binary:
        raise InputError(f"it is a binary file in none of the known formats: {formats}.")
    return data


def _archive(members: dict[str, bytes], hints: Hints, depth: int) -> Contents:
    """Name an archive's arrays: name/name.mtx is the matrix, and name/name_b.mtx is called b."""

    def read(name: str) -> Array:
        with naming(name):
            return array(members[name], replace(hints, array=None), depth)

    paths = {name: PurePosixPath(name) for name in members}
    stems = {name: path.stem for name, path in paths.items()}
    data = [name for name in members if paths[name].suffix.lower() not in (".txt", ".md", "")]
    data = data or list(members)
    mains = [name for name in data if stems[name] == paths[name].parent.name] or [
        name
        for name in data
        if all(stems[other].startswith(stems[name] + "_") for other in data if other != name)
    ]
    if len(mains) != 1:
        return {name: LazyArray(partial(read, name)) for name in members}
    main = mains[0]
    with naming(main):
        found = _contents(members[main], hints, depth)
    if "" in found:
        found = {main: replace(found[""], read=naming(main)(found[""].read), main=True)}
    for name in members.keys() - {main}:
        key = stems[name].removeprefix(stems[main] + "_")
        found[name if key in found or key == stems[name] else key] = LazyArray(partial(read, name))
    return found
