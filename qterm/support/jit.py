"""How qterm uses Numba: a disk cache that is never stale, methods on tuples, and clocks."""

import functools
import hashlib
import logging
import os
import re
import threading
import time
import types
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from llvmlite import binding
from numba.core import caching, codegen, compiler, config, event
from numba.core.runtime import rtsys
from numba.core.types import BoundFunction, Opaque, Type, VarArg
from numba.core.typing.templates import AbstractTemplate, AttributeTemplate, infer_getattr
from numba.extending import intrinsic, is_jitted, lower_builtin

T = TypeVar("T")
F = TypeVar("F", bound=Callable[..., object])

POINTER = Opaque("pointer")  # in `operation`: an array that arrives as the address of its data

# Division by zero gives infinity, as in NumPy. Kernels allocate nothing, so they can drop
# reference counting, whose atomic instructions would cost more than a small iteration.
_OPTIONS = {"error_model": "numpy", "nogil": True, "_nrt": False, "no_cfunc_wrapper": True}

_ROOT = Path(__file__).parents[1]
_STARTED = time.time() - 0.1  # the times of files lag behind the clock
_IMPORT = re.compile(r"^from (qterm[\w.]*) import (\([^)]*|.*)", re.MULTILINE)


def _processor() -> tuple[str, str]:
    """Return the name and the features of the processor that Numba compiles for."""
    name, features = vars(config)["CPU_NAME"], vars(config)["CPU_FEATURES"]
    return (
        binding.get_host_cpu_name() if name is None else name,
        codegen.get_host_cpu_features() if features is None else features,
    )


@functools.cache
def _read(module: str) -> tuple[bytes, list[str]]:
    """Return a digest of one module of qterm, and the modules that it imports on its top level."""
    path = _ROOT.joinpath(*module.split(".")[1:])
    file = path / "__init__.py" if path.is_dir() else path.with_suffix(".py")
    text = file.read_text("utf-8")
    imported = []
    for source, names in _IMPORT.findall(text):
        folder = _ROOT.joinpath(*source.split(".")[1:])
        for name in re.findall(r"\w+", names) if folder.is_dir() else [""]:
            is_module = name and f"{name}.py" in os.listdir(folder)
            imported.append(f"{source}.{name}" if is_module else source)
    if _STARTED < file.stat().st_mtime <= time.time():  # so this may not be the text that runs
        text += str(_STARTED)
    return hashlib.sha256(text.encode()).digest(), imported


def sources_of(*modules: str) -> set[str]:
    """Return these modules of qterm and all that they import: all that their code can reach."""
    found, pending = set(), [*modules]
    while pending:
        if (module := pending.pop()) not in found:
            found.add(module)
            pending += _read(module)[1]
    return found


@functools.cache
def source_key(*modules: str) -> str:
    """Return a key that changes with any source that these modules reach, and nothing else."""
    digests = (_read(module)[0] for module in sorted(sources_of(*modules)))
    return hashlib.sha256(b"".join(digests)).hexdigest()[:10]


def _core_digest() -> str:
    name, features = _processor()
    digest = hashlib.sha256(f"{source_key(__name__)} {features}".encode()).hexdigest()[:8]
    return re.sub(r"\W", "_", f"{name}_{digest}")


# Ends every compiled name. It covers this file and the processor, as machines may share one cache.
CORE_DIGEST = _core_digest()


def renamed(function: F, suffix: str, namespace: dict[str, object] | None = None) -> F:
    """Copy a function under a name of its own, which Numba takes as the cache file's name.

    Numba notices edits to a function's own file only, not to the code that it calls, and two
    processes that add different signatures to one cache file can mix them up. So the name carries
    the key of the function's module. Whoever gives it other globals must put theirs in `suffix`.
    """
    if namespace is None:
        namespace, suffix = function.__globals__, f"{source_key(function.__module__)}_{suffix}"
    copy = types.FunctionType(
        function.__code__, namespace, None, function.__defaults__, function.__closure__
    )
    copy.__qualname__ = f"{function.__qualname__}_{suffix}"
    return cast(F, copy)


class _Cache(caching.FunctionCache):
    """Numba's cache, which a solve does without if it cannot be written."""

    def save_overload(self, signature: object, compiled: object) -> None:
        try:
            super().save_overload(signature, compiled)
        except OSError as error:  # as when the disk is full, or the path is too long for Windows
            logging.getLogger("qterm").warning(
                f"Cannot keep compiled code ({error}). Set NUMBA_CACHE_DIR to another folder."
            )


class _QuickCache(_Cache):
    """Loads machine code without importing Numba's whole library, which takes a quarter second.

    It suits qterm's own code. A user's may need symbols that only those imports define.
    """

    def load_overload(self, signature: object, context: object) -> object:
        rtsys.initialize(context)
        with self._guard_against_spurious_io_errors():  # type: ignore[attr-defined]
            return self._load_overload(signature, context)  # type: ignore[attr-defined]
        return None


def enable_cache(owner: Any, function: Callable[..., object], is_ours: bool = True) -> None:
    """Give the disk cache to a Numba object that has yet to compile this function."""
    if is_ours:  # it would import every package that extends Numba, as compiling does anyway
        owner._compilation_chain_init_hook = lambda: None
    with suppress(RuntimeError):  # there is no place for one
        owner._cache = (_QuickCache if is_ours else _Cache)(function)


def specialised(function: Callable[..., object], *arguments: object) -> Any:
    """Compile a function for named tuples of these classes, whose methods it calls."""
    return _specialised(function, *_shape_of(arguments))


def _shape_of(values: tuple[object, ...]) -> Iterator[type | int]:
    """Yield the classes of nested named tuples, and the lengths of plain ones."""
    for value in values:
        if isinstance(value, tuple):
            yield len(value) if type(value) is tuple else type(value)
            yield from _shape_of(value)


@functools.cache
def _specialised(function: Callable[..., object], *shape: type | int) -> Any:
    variant = "".join(getattr(part, "__name__", str(part)) for part in shape)
    key = source_key(*(part.__module__ for part in shape if isinstance(part, type)))
    short = hashlib.sha256(f"{variant} {key}".encode()).hexdigest()[:16]  # Windows limits a path
    return _compile(function, f"{short}_{CORE_DIGEST}")


def _compile(function: Callable[..., object], suffix: str, **options: object) -> Any:
    settings: Any = _OPTIONS | options
    dispatcher = numba.njit(renamed(function, suffix), **settings)
    enable_cache(dispatcher, dispatcher.py_func)
    return dispatcher


def compiled(function: F) -> F:
    """Compile a function that Python calls, always with the same argument types."""
    return _compile(function, CORE_DIGEST)


def unchecked(function: F, *examples: object) -> F:
    """Return a compiled function's code for arguments of exactly these types, and no others.

    A call then skips finding their types, which is slow for named tuples.
    """
    return cast(F, cast(Any, function).compile(tuple(map(numba.typeof, examples))))


def compiled_with_sums(function: F) -> F:
    """Compile as `compiled` does, and let its sums be reordered, so that they vectorise."""
    return _compile(function, CORE_DIGEST, fastmath={"reassoc"})


def compiled_with_blas(function: F) -> F:
    """Compile as `compiled` does, with the reference counting that Numba's BLAS calls need."""
    return _compile(function, CORE_DIGEST, _nrt=True)


class _InlinedLibrary(codegen.JITCodeLibrary):
    """Hands its code to callers as it is. Each optimises it anyway, and it never runs by itself."""

    def _optimize_final_module(self: Any) -> None:
        self._finalized = True
        self._get_module_for_linking()  # the copy that callers get
        for function in self._final_module.functions:
            if not function.is_declaration:
                function.linkage = "available_externally"  # so no machine code is made of it


class _InliningCompiler(compiler.Compiler):
    """Numba's compiler, writing to such a library."""

    def define_pipelines(self: Any) -> Any:
        name = self.state.func_id.func_qualname
        self.state.library = _InlinedLibrary(self.state.targetctx.codegen(), name)
        return super().define_pipelines()


def inner(function: F) -> F:
    """Compile a function that only compiled code calls. It is inlined, and cached, there."""
    options: Any = _OPTIONS | {"forceinline": True, "no_cpython_wrapper": True}
    return cast(
        F, numba.njit(renamed(function, CORE_DIGEST), pipeline_class=_InliningCompiler, **options)
    )


def operation(result: Type, *kinds: Type) -> Callable[[object], Callable[..., Any]]:
    """Define what compiled code may call, by a function that emits its LLVM instructions.

    That function gets a builder and then the caller's arguments, converted to these kinds.
    """

    def define(emit):  # type: ignore[no-untyped-def]
        def generate(context, builder, signature, args):  # type: ignore[no-untyped-def]
            values = list(args)
            for i, given in enumerate(signature.args):
                if kinds[i] is POINTER:
                    values[i] = context.make_array(given)(context, builder, args[i]).data
            return emit(builder, *values)

        @functools.wraps(emit)
        def typed(typing: object, *given: Type) -> object:
            taken = (given[i] if k is POINTER else k for i, k in enumerate(kinds))
            return result(*taken), generate

        return intrinsic(typed)

    return define


@functools.cache
def method_table(kind: type, name: str) -> dict[object, object]:
    """Return the table, by class, of what `x.name(...)` runs in compiled code for this kind."""
    table: dict[object, object] = {}

    # Numba's `overload_method` would compile a wrapper around each method, which takes a third of
    # the time, and would hide the fields of that name in other people's named tuples.
    def method_of(value: Any) -> Any:
        return numba.typeof(table[value.instance_class])

    class Call(AbstractTemplate):
        """Types a call as one of the entry, with x as its first argument."""

        key, this = (kind, name), None

        def generic(self, args: Any, keywords: Any) -> object:
            called = method_of(self.this).get_call_type(self.context, (self.this, *args), keywords)
            return called.as_method()

    @infer_getattr
    class Attribute(AttributeTemplate):
        """Offers the method on those classes alone that have an entry."""

        key = kind

        def generic_resolve(self, value: Any, attribute: str) -> object:  # type: ignore[override]
            is_known = attribute == name and value.instance_class in table
            return BoundFunction(Call, value) if is_known else None

    @lower_builtin(Call.key, kind, VarArg(numba.types.Any))
    def emit(context: Any, builder: object, signature: Any, args: object) -> object:
        call = context.get_function(method_of(signature.args[0]), signature)
        context.add_linking_libs(call.libs)
        return call(builder, args)

    return table


def with_methods(cls: type[T]) -> type[T]:
    """Let compiled code call a named tuple's methods, as Python does."""
    for name, member in vars(cls).items():
        if not name.startswith("_") and (is_jitted(member) or type(member) is types.FunctionType):
            method = member if is_jitted(member) else inner(member)
            method_table(numba.types.BaseNamedTuple, name)[cls] = method
    return cls


class _Pauses(threading.local, event.Listener):
    """The time for which this thread's clocks have stood still. Pauses may be nested."""

    depth = 0
    seconds = cpu_seconds = 0.0

    def __enter__(self, *_: object) -> None:
        if self.depth == 0:
            self.seconds -= time.perf_counter()
            self.cpu_seconds -= time.process_time()
        self.depth += 1

    def __exit__(self, *_: object) -> None:
        self.depth -= 1
        if self.depth == 0:
            self.cpu_seconds += time.process_time()
            self.seconds += time.perf_counter()

    on_start, on_end = __enter__, __exit__  # of Numba's compiling, or loading from its cache


class _CompilerNotice(event.Listener):
    """Says once that qterm is compiling, since the wait would look like a hang."""

    given = False

    def on_start(self, compiler_pass: event.Event) -> None:
        if not self.given and compiler_pass.data["qualname"].endswith(CORE_DIGEST):
            self.given = True
            logging.getLogger("qterm").warning(
                "Compiling for this machine: some seconds, once for each method and kind of matrix."
            )

    def on_end(self, _: event.Event) -> None:
        pass


off_the_clock = _Pauses()  # a context in which the clocks stand still, and must not be read
event.register("numba:compiler_lock", off_the_clock)
event.register("numba:run_pass", _CompilerNotice())


def clock() -> float:
    """Return the wall's seconds, without compilation and what was done `off_the_clock`."""
    return time.perf_counter() - off_the_clock.seconds


def cpu_clock() -> float:
    """Return the processor's seconds for all threads, without the same pauses."""
    return time.process_time() - off_the_clock.cpu_seconds
