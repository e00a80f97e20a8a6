"""Compiles a rule. In machine code, `self` is a record of its parameters and state."""

import dis
import operator
import re
import types
import warnings
from collections.abc import Mapping
from typing import Any

import numba
import numpy as np
from numba.core import errors, ir
from numba.core.ccallback import CFunc
from numba.core.compiler import CompilerBase, DefaultPassBuilder, StateDict
from numba.core.compiler_machinery import AnalysisPass, PassManager, register_pass
from numba.core.typed_passes import NopythonTypeInference
from numba.extending import models, register_model

from qterm.rule.code import RuleCode, is_library, names_in, plain_function
from qterm.rule.step import STEP
from qterm.support.jit import CORE_DIGEST, enable_cache, method_table, renamed, source_key

_OPTIONS: Any = {"error_model": "numpy", "boundscheck": True}
_SOURCE_KEY = source_key(__name__)  # a rule's own digest covers its code and its helpers
_GRADIENTS = numba.types.Array(numba.float64, 2, "C", readonly=True)


class _RuleRecord(numba.types.Record):
    """A record that also has the methods of one rule."""

    def __init__(self, dtype: np.dtype[np.void], digest: str, gradients: str) -> None:
        plain: Any = numba.from_dtype(dtype)
        fields = [(name, field._asdict()) for name, field in plain.fields.items()]
        super().__init__(fields, plain.size, plain.aligned)
        if gradients:  # the field holds a view of them, so one compilation serves every n
            self.fields[gradients] = plain.fields[gradients]._replace(type=_GRADIENTS)
        self.instance_class = digest
        self.name += digest


register_model(_RuleRecord)(models.RecordModel)


def key_of(code: RuleCode) -> str:
    """Name the machine code. Opaque objects count by identity, so only within this process."""
    return "_".join([code.digest, *(f"{id(value):x}" for value in code.opaque)])


def compile_rule(rule_name: str, code: RuleCode, dtype: np.dtype[np.void]) -> CFunc | None:
    """Compile the code's entry to a C function. If Numba cannot, warn and return None."""
    key = key_of(code)
    linker = _Linker(f"{key}_{_SOURCE_KEY}_{CORE_DIGEST}")
    for name, method in code.methods.items():
        method_table(_RuleRecord, name)[key] = linker.link(method, ())
    step = numba.from_dtype(STEP)
    is_ahead = code.entry != "stepsize"
    arguments = [step, step[::1], numba.int64] if is_ahead else [step, step[::1]]
    signature = (_RuleRecord(dtype, key, code.requests.gradients), *arguments), numba.float64
    stepsize = code.methods[code.entry]
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", errors.NumbaWarning)
            copy = linker.copy(stepsize)
            function = CFunc(copy, signature, {}, {**_OPTIONS}, _CheckingCompiler)  # type: ignore[arg-type]
            if not code.opaque:
                is_ours = all(
                    (m.__module__ or "").startswith("qterm.") for m in code.methods.values()
                )
                enable_cache(function, copy, is_ours)
            function.compile()
            return function
    except Exception as error:  # Numba reports unsupported code with errors of many types
        loss = "takes its steps one by one" if is_ahead else "runs uncompiled, which is much slower"
        _warn_uncompiled(f"{rule_name} {loss}", stepsize.__code__, error)
        return None


def address_of(function: Any) -> int:
    """Return the address of a C function's code, without the wrapper that prints exceptions."""
    return function._library.get_pointer_to_function(function.native_name.removeprefix("cfunc."))


class _Linker:
    """Copies a function so that the plain Python helpers that it calls are compiled with it."""

    def __init__(self, suffix: str) -> None:
        self._suffix = suffix
        self._linked: dict[object, object] = {}

    def copy(self, function: types.FunctionType) -> types.FunctionType:
        namespace = self._namespace(function.__globals__, names_in(function.__code__))
        # Numba imports this module when it loads from the cache, and the rule's own may be gone.
        return renamed(function, self._suffix, namespace | {"__name__": __name__})

    def link(self, value: object, attributes: tuple[str, ...]) -> object:
        if function := plain_function(value):
            if function not in self._linked:
                self._linked[function] = value  # what a recursive call finds
                self._linked[function] = numba.njit(
                    self.copy(function), pipeline_class=_CheckingCompiler, **_OPTIONS
                )
            return self._linked[function]
        if isinstance(value, types.ModuleType) and not is_library(value):
            if (value, attributes) not in self._linked:
                module = self._linked[value, attributes] = types.ModuleType(value.__name__)
                vars(module).update(self._namespace(vars(value), attributes))
            return self._linked[value, attributes]
        return value

    def _namespace(self, source: dict[str, object], names: tuple[str, ...]) -> dict[str, object]:
        return {name: self.link(source[name], names) for name in names if name in source}


def _warn_uncompiled(outcome: str, code: types.CodeType, error: Exception) -> None:
    text = re.sub(r"\x1b\[[0-9;]*m", "", str(error))
    places = re.findall(r"^ *During: .* at (.+) \((\d+)\)$", text, re.MULTILINE)
    places += re.findall(r'(?:File "|Raised from )([^"\n]+?)(?:", line | \(|:)(\d+)', text)
    lines = [int(line) for file, line in places if code.co_filename.endswith(file.lstrip("./\\"))]
    innermost = re.split(r"Failed in .*\n", text)[-1].strip() or type(error).__name__
    if isinstance(error, KeyError):  # all that Numba says of a field that a record lacks
        innermost = f"there is no field {text}"
        uses = (op.positions for op in dis.get_instructions(code) if (op.argval,) == error.args)
        lines += [use.lineno for use in uses if use and use.lineno]
    line = lines[0] if lines else code.co_firstlineno
    warnings.warn_explicit(
        f"{outcome}, because Numba cannot compile line "
        f"{line} of {code.co_filename}: {innermost.splitlines()[0]}",
        RuntimeWarning,
        code.co_filename,
        line,
    )


def _check_store(store: ir.SetAttr, type_of: Mapping[str, numba.types.Type]) -> None:
    record, value = type_of[store.target.name], type_of[store.value.name]
    if not isinstance(record, numba.types.Record):
        return
    field = record.typeof(store.attr)
    if isinstance(field, numba.types.Array):
        raise errors.TypingError(f"fill the array in place, as {store.attr}[:] = ...", store.loc)
    if value in numba.types.real_domain and field not in numba.types.real_domain:
        raise errors.TypingError(f"{store.attr} is given a float, so declare it as one", store.loc)


def _check_power(operation: ir.Expr, type_of: Mapping[str, numba.types.Type]) -> None:
    """Refuse 2**-k, which Numba makes a whole number, and so 0."""
    base, exponent = type_of[operation.lhs.name], type_of[operation.rhs.name]
    whole = isinstance(base, numba.types.Integer) and isinstance(exponent, numba.types.Integer)
    if whole and getattr(exponent, "literal_value", -1) < 0:
        raise errors.TypingError("make the base of this power a float, as 2.0**k", operation.loc)


@register_pass(mutates_CFG=False, analysis_only=True)
class _Checks(AnalysisPass):
    """A pass that refuses what Numba would compute differently from Python without a word."""

    _name = "qterm_rule_checks"

    def __init__(self) -> None:
        AnalysisPass.__init__(self)

    def run_pass(self, state: StateDict) -> bool:
        for block in state.func_ir.blocks.values():
            for store in block.find_insts(ir.SetAttr):
                _check_store(store, state.typemap)
            for operation in block.find_exprs():
                if operation.op.endswith("binop") and operation.fn in (operator.pow, operator.ipow):
                    _check_power(operation, state.typemap)
        return False


class _CheckingCompiler(CompilerBase):
    """Numba's usual compiler, with the checks added."""

    def define_pipelines(self) -> list[PassManager]:
        pipeline = DefaultPassBuilder.define_nopython_pipeline(self.state)
        pipeline.add_pass_after(_Checks, NopythonTypeInference)
        pipeline.finalize()
        return [pipeline]
