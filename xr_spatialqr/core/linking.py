"""Call a large compiled function by name, as C calls into a library.

numba copies a callee into each of its callers and optimises it there again. For the solver that
would add seconds to the first call for every kernel, and every level of calls, above it.
"""

import threading
from collections.abc import Callable
from pathlib import Path
from typing import Any, cast

import llvmlite.binding
import llvmlite.ir
import numba
from numba.core import cgutils

from xr_spatialqr.core.jit import _OPTIONS, Function, _source_digest

INTEGER, FLOAT = numba.int64, numba.float64
VECTOR, MATRIX, MATRICES = FLOAT[::1], FLOAT[:, ::1], FLOAT[:, :, ::1]
INDICES, INDEX_TABLE = INTEGER[::1], INTEGER[:, ::1]

# With no allocation there need be no reference counts, which are atomic and so not cheap.
_NO_HEAP: dict[str, Any] = {**_OPTIONS, "_nrt": False, "no_cpython_wrapper": True}
_lock = threading.Lock()
_waiting: list[tuple[Callable[..., Any], Any]] = []
_loaded: list[Any] = []


def tuple_of(*types: Any) -> Any:
    """Name the type of a tuple."""
    return numba.types.Tuple(types)


def leaf(function: Function) -> Function:
    """Compile as `jit.subroutine` does, for a function that allocates and returns no array."""
    return cast(Function, numba.extending.register_jitable(**_NO_HEAP)(function))


def linked(result: Any, *arguments: Any) -> Callable[[Function], Function]:
    """Compile a `leaf` once, for these types. Call `link` before any kernel that uses it."""
    signature = result(*arguments)

    def decorate(function: Function) -> Function:
        function.__qualname__ += "_" + _source_digest(Path(function.__code__.co_filename))

        @numba.extending.type_callable(function)
        def declare(context: Any) -> Any:
            def typer(*given: Any) -> Any:
                passed = list(map(_passed_as, given, arguments))
                return (
                    result(*passed) if len(given) == len(arguments) and None not in passed else None
                )

            typer.pysig = numba.core.utils.pysignature(function)  # type: ignore[attr-defined]
            return typer

        @numba.extending.lower_builtin(function, numba.types.VarArg(numba.types.Any))
        def call(context: Any, builder: Any, _: Any, values: Any) -> Any:
            kind = llvmlite.ir.FunctionType(
                context.get_value_type(result), [value.type for value in values]
            )
            callee = cgutils.get_or_insert_function(builder.module, kind, _symbol(function))
            return builder.call(callee, values)

        _waiting.append((function, signature))
        if _loaded:  # A late import: whoever has called `link` counts on its being complete.
            link()
        return function

    return decorate


def link() -> None:
    """Compile, or load from the cache, every `linked` function that is not yet in memory."""
    with _lock:
        while _waiting:
            function, signature = _waiting[0]
            options = {**_NO_HEAP, "no_cfunc_wrapper": False}
            try:
                compiled = numba.cfunc(signature, cache=True, **options)(function)
            except RuntimeError:  # No directory is writable.
                compiled = numba.cfunc(signature, **options)(function)
            llvmlite.binding.add_symbol(_symbol(function), compiled.address)
            _loaded.append(compiled)
            del _waiting[0]


def _symbol(function: Callable[..., Any]) -> str:
    return f"{function.__module__}.{function.__qualname__}"


def _passed_as(given: Any, declared: Any) -> Any:
    """Numbers are converted, and read-only arrays pass as they are; None is a mismatch."""
    if isinstance(given, numba.types.Array):
        return given if given.copy(readonly=False) == declared else None
    numbers = all(isinstance(kind, numba.types.Number) for kind in (given, declared))
    return declared if numbers or given == declared else None
