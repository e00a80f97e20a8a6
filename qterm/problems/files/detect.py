"""Which format some bytes are in. The file's name plays no part."""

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
    Array,
    Columns,
    Contents,
    Hints,
    LazyArray,
    Samples,
    the_matrix,
    the_vector,
)
from qterm.support.limits import naming

DEEPEST_PACKING = 4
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


def contents(data: bytes, hints: Hints, depth: int = 0) -> Contents:
    """Return the arrays that a file holds, by name."""
    if (members := _unpack(data, depth)) is not None:
        if numpy_files.is_npz(members):
            return numpy_files.npz(members)
        if "" in members:
            return contents(members[""], hints, depth + 1)
        return _archive(members, hints, depth + 1)
    if (arrays := _binary_arrays(data)) is not None:
        return arrays
    data = _plain_text(data, "Matrix Market, MATLAB, Rutherford-Boeing, Harwell-Boeing, NumPy, CSV")
    if market.recognises(data):
        return {"": LazyArray(partial(market.read, data, hints))}
    if boeing.recognises(data):
        return boeing.contents(data)
    return {"": LazyArray(partial(matrix_table.read, data, hints))}


def samples(data: bytes, columns: Columns, depth: int = 0) -> Samples:
    """Return the data for a regression that a file holds. An archive may hold notes beside it."""
    if (members := _unpack(data, depth)) is not None:
        if members and numpy_files.is_npz(members):
            return data_sets.from_arrays(numpy_files.npz(members), columns)
        names = [name for name in members if not _NOTES.search(name)] or list(members)
        if len(names) != 1:
            listed = ", ".join(sorted(names))[:200] or "nothing"
            raise InputError(f"it holds {listed}. Unpack it, and name one file of data.")
        return samples(members[names[0]], columns, depth + 1)
    if (arrays := _binary_arrays(data)) is not None:
        return data_sets.from_arrays(arrays, columns)
    data = _plain_text(data, "CSV, LIBSVM, ARFF, MATLAB, NumPy")
    if market.recognises(data) or boeing.recognises(data):
        raise InputError(
            "it is a Matrix Market or Harwell-Boeing file, which is for problem=file. Give a "
            "table, or X and y in a MATLAB or NumPy file."
        )
    return data_sets.from_text(data, columns)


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
            found = contents(members[name], hints, depth)
            return the_matrix(found, None) if hints.length is None else the_vector(found, None)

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
        found = contents(members[main], hints, depth)
    if "" in found:
        found = {main: replace(found[""], read=partial(_named, main, found[""]), main=True)}
    for name in members.keys() - {main}:
        key = stems[name].removeprefix(stems[main] + "_")
        found[name if key in found or key == stems[name] else key] = LazyArray(partial(read, name))
    return found


def _named(name: str, item: LazyArray) -> Array:
    with naming(name):
        return item.read()
