"""Calls from compiled code back to Python."""

from numba import types
from numba.core import cgutils
from numba.extending import intrinsic


@intrinsic
def call_python(typing, function, first, second):  # type: ignore[no-untyped-def]
    """Call function(first, second), which is given by its id. Its owner must keep it alive.

    An exception leaves the compiled code, which ctypes would not allow.
    """

    def generate(context, builder, signature, args):  # type: ignore[no-untyped-def]
        python = context.get_python_api(builder)
        lock = python.gil_ensure()
        numbers = [python.long_from_ulonglong(value) for value in args[1:]]
        result = python.call_function_objargs(builder.inttoptr(args[0], python.pyobj), numbers)
        for value in (*numbers, result):
            python.decref(value)
        python.gil_release(lock)
        with cgutils.if_unlikely(builder, cgutils.is_null(builder, result)):
            context.call_conv.return_exc(builder)

    return types.void(types.int64, types.uint64, types.uint64), generate
