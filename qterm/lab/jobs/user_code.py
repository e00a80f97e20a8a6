"""A user's class, from a file or from Python, as it is named in configs and sent to workers."""

import functools
import inspect
import io
import pickle
import sys
import traceback
from collections.abc import Iterator, Sequence, Set
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from types import ModuleType
from typing import Any, Generic, TypeVar

from qterm.errors import InputError
from qterm.lab.jobs.fingerprint import Fingerprint
from qterm.lab.jobs.source_files import ClassInFile, Sources, cut_out, import_file
from qterm.lab.jobs.watchdog import watchdog
from qterm.method import Method
from qterm.rule import Rule
from qterm.smooth import LineSearch
from qterm.support.files import user_path
from qterm.support.parameters import snake_case

T_co = TypeVar("T_co", covariant=True)

_PREFIX = "python:"  # begins the reference to a class from a script or a notebook


@dataclass(frozen=True)
class UserClass(Generic[T_co]):
    """A class as it was when the command began, so that an edit cannot split a sweep."""

    digest: str
    recipe: bytes = field(repr=False)  # its pickle; empty if it cannot be pickled
    paths: tuple[str, ...]  # the files or cells that its code is from
    text: str
    sources: Sources = field(repr=False)  # of its files, without the other methods there
    from_file: bool  # its text says all, so another process makes the very same class

    def load(self, fresh: bool = False) -> type[T_co]:
        """Return the class, or with `fresh` a copy of it that shares no state with any other."""
        if self.digest in _classes and not (fresh and self.recipe):
            return _classes[self.digest]
        with watchdog.watching(None):  # a file may take long to run
            made = pickle.loads(self.recipe)
        return made if fresh else _classes.setdefault(self.digest, made)


# What the present command has captured.
_captured: dict[str, UserClass] = {}  # by reference
_classes: dict[str, type] = {}  # by digest


def forget() -> None:
    """Begin a command, which reads its files and captures its classes anew."""
    _captured.clear()
    _classes.clear()
    _imported.cache_clear()


def names_a_file(choice: object) -> bool:
    return str(choice).endswith(".py") or ".py:" in str(choice)


def is_from_python(reference: object) -> bool:
    return str(reference).startswith(_PREFIX)


def names_a_class(choice: object) -> bool:
    """Return whether a choice is a user's class, in a file or from Python."""
    return names_a_file(choice) or is_from_python(choice)


def reference_to(cls: type) -> str:
    """Capture a script's or a notebook's class as it is now, and return its name in a config."""
    reference = _PREFIX + cls.__name__
    if reference not in _captured:
        _captured[reference] = _capture(cls, (), None, set())
    if _captured[reference].load() is not cls:
        raise InputError(f"Two classes are called {cls.__name__}. Rename one of them.")
    return reference


def load_class(reference: str, *bases: type) -> Any:
    """Return the subclass of a base that `mine.py`, `mine.py:Class` or `reference_to` names."""
    return user_class(reference, *bases).load()


def user_class(reference: str, *bases: type) -> UserClass:
    """Return the class that a reference names, as it was when the command first asked for it."""
    if reference not in _captured and is_from_python(reference):
        raise InputError(f"{reference} was defined in Python, so only qterm.lab.run can run it.")
    key = reference if is_from_python(reference) else f"{reference} {bases[0].__name__}"
    if key not in _captured:
        _captured[key] = _read(reference, bases)
    return _captured[key]


@functools.cache
def _imported(path: Path) -> tuple[ModuleType, Sources, Set[str]]:
    """Import a file, and also return the names of the modules that were in memory before."""
    before = set(sys.modules)
    try:
        module, sources = import_file(path)
    except PermissionError:
        raise
    except (Exception, SystemExit) as error:
        raise InputError(f"Cannot load {_explain(error, [str(path)])}") from None
    return module, sources, before - {module.__name__}


def _read(reference: str, bases: tuple[type, ...]) -> UserClass:
    """Import a file, and capture the class that is named, or else its only one of these kinds."""
    file, name = (reference, "") if reference.endswith(".py") else reference.rsplit(":", 1)
    nouns = [snake_case(base.__name__).replace("_", " ") for base in bases]
    if not (path := user_path(file).absolute()).is_file():
        raise InputError(f"There is no {' or '.join(nouns)} file {path}.")
    module, sources, in_memory = _imported(path)
    known = {key: value for key, value in vars(module).items() if isinstance(value, type)}
    classes = {
        key: cls for key, cls in known.items() if issubclass(cls, bases) and cls not in bases
    }
    own = [key for key, cls in classes.items() if cls.__module__ == module.__name__]
    if (name := name or (own[0] if len(own) == 1 else "")) in classes:
        # An edit to another method in the file must not run this class's jobs again.
        methods = {key for key, cls in known.items() if issubclass(cls, Rule | Method | LineSearch)}
        own_sources = cut_out(sources, methods, kept=name)
        return _capture(classes[name], own_sources, ClassInFile(sources, name), in_memory)
    if not own:
        kinds = " or ".join(f"qterm.{base.__name__}" for base in bases)
        raise InputError(f"{file} defines no subclass of {kinds}.")
    fault = f"has no {' or '.join(nouns)} {name}" if name else "has several classes"
    raise InputError(f"{file} {fault}. Use {' or '.join(f'{file}:{key}' for key in own)}.")


def _capture(
    cls: type, sources: Sources, file: ClassInFile | None, in_memory: Set[str]
) -> UserClass:
    """Pickle a class: as the text of its files, unless it uses modules in the caller's memory."""
    fingerprint = Fingerprint(cls, sources)
    from_file = bool(file) and in_memory.isdisjoint(fingerprint.modules)
    recipe = b"" if from_file else _by_value(cls, fingerprint.modules)
    recipe = recipe or (pickle.dumps(file) if file else b"")
    digest, text = f"{fingerprint.digest} {cls.__name__}", file.sources[0].text if file else ""
    with suppress(OSError, TypeError):
        text = text or inspect.getsource(cls)
    _classes.setdefault(digest, cls)
    paths = tuple(fingerprint.paths) or (cls.__name__,)
    return UserClass(digest, recipe, paths, text, sources, from_file)


def _by_value(cls: type, modules: set[str]) -> bytes:
    """Pickle a class with its code and that of these modules, or return nothing if that fails."""
    import cloudpickle

    class Pickler(cloudpickle.Pickler):
        def reducer_override(self, value: object) -> object:
            if isinstance(value, functools.cached_property):  # it holds a lock before Python 3.12
                return type(value), (value.func,), {"attrname": value.attrname}
            reduced = super().reducer_override(value)
            if type(reduced) is tuple and reduced[0].__name__ == "_make_skeleton_class":
                # With its tracking id, loading it would overwrite the caller's own class.
                return reduced[0], (*reduced[1][:4], None, None), *reduced[2:]
            return reduced

    buffer = io.BytesIO()
    with ExitStack() as undo:
        for name in (modules & sys.modules.keys()) - cloudpickle.list_registry_pickle_by_value():
            cloudpickle.register_pickle_by_value(sys.modules[name])
            undo.callback(cloudpickle.unregister_pickle_by_value, sys.modules[name])
        try:
            Pickler(buffer).dump(cls)
        except (pickle.PicklingError, TypeError, ValueError):
            return b""
    return buffer.getvalue()


def _explain(error: BaseException, paths: Sequence[str]) -> str:
    """Name the last line of these files that the error passed through, and then the error."""
    frames = [f for f in traceback.extract_tb(error.__traceback__) if f.filename in paths]
    place = f"{frames[-1].filename}, line {frames[-1].lineno}" if frames else paths[0]
    reason = "".join(traceback.format_exception_only(error)).rstrip()
    return f"{place}:\n{error if isinstance(error, InputError) else reason}"


def users_traceback(error: BaseException, paths: Sequence[str]) -> str:
    """Return the traceback from the user's own code on, or nothing if it never got there."""
    frame = error.__traceback__
    while frame and frame.tb_frame.f_code.co_filename not in paths:
        frame = frame.tb_next
    return "".join(traceback.format_exception(type(error), error, frame)) if frame else ""


@contextmanager
def blaming(paths: Sequence[str], what: str) -> Iterator[None]:
    """Turn whatever the code in these files raises into an InputError that names the line."""
    try:
        yield
    except (Exception, SystemExit) as error:
        if not users_traceback(error, paths) or isinstance(error, MemoryError):
            raise
        raise InputError(f"{what} in {_explain(error, paths)}") from None
