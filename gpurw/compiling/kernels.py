"""The decorators for compiled code, and the one set of options that all of it is compiled with."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any

from numba import njit, types
from numba.core.registry import CPUDispatcher
from numba.extending import _Intrinsic

from gpurw.compiling import crew, interpreter
from gpurw.compiling.cache import checking_signatures, fingerprint, ignoring_file_times, is_stored
from gpurw.compiling.pipelines import HELPER_OPTIONS, KERNEL_OPTIONS

_OPTIONS: dict[str, Any] = {"error_model": "numpy", "fastmath": {"contract", "nsz"}, "no_cfunc_wrapper": True}
_HELPER = {"_nrt": False, "no_cpython_wrapper": True, **HELPER_OPTIONS}


class Helper(CPUDispatcher):
    """Compiled into its callers. Called from Python, which an interpreted kernel does, it is plain Python."""

    def __call__(self, *arguments: Any) -> Any:
        interpreter.check_time()
        return self.py_func(*arguments)

    def add_overload(self, compiled: Any) -> None:
        """For compiled callers alone."""
        self.overloads[tuple(compiled.signature.args)] = compiled

    def get_call_template(self, arguments: Any, keywords: Any) -> Any:
        return super().get_call_template(_without_constants(arguments), keywords)


class Kernel(CPUDispatcher):
    is_interpretable: bool

    def get_call_template(self, arguments: Any, keywords: Any) -> Any:
        return super().get_call_template(_without_constants(arguments), keywords)

    def _compile_for_args(self, *arguments: Any) -> Callable[..., Any]:
        """Numba calls this when it has no code in memory for the arguments, and then calls what it returns."""
        signature = tuple(map(self.typeof_pyval, arguments))

        def compiled() -> Any:
            with interpreter.LOCK:
                if not is_stored(self, signature):
                    crew.compile_kernels([(self, signature), *interpreter.stop()])
                interpreter.shorten()
                return super(Kernel, self)._compile_for_args(*arguments)

        if self.is_interpretable and interpreter.has_time() and not is_stored(self, signature):
            return lambda *_: interpreter.run(self, signature, arguments, compiled)
        return compiled()


def _without_constants(arguments: Any) -> tuple[Any, ...]:
    """Numba would compile a function anew for each constant that it is called with."""
    return tuple(map(types.unliteral, arguments))


def _dispatcher(kind: type, function: Callable[..., Any], *, is_interpretable: bool = False, **options: Any) -> Any:
    made = njit(**_OPTIONS, **options)(function)
    if made is not function:  # as it is where compiling is turned off
        made.__class__, made.is_interpretable = kind, is_interpretable
    return made


def kernel(function: Any = None, *, allocates: bool = False, interpretable: bool = False) -> Any:
    """Compile on first use and cache on disk. Kernels drop the GIL, so that plain threads run them in parallel.

    One that `allocates` arrays counts references to all of them, and so takes about twice as long to compile.
    Small jobs run one that is `interpretable` as plain Python until it is compiled. A test compares the two ways.
    """
    if function is None:
        return functools.partial(kernel, allocates=allocates, interpretable=interpretable)
    options = {"nogil": True, "_nrt": allocates, "is_interpretable": interpretable, **KERNEL_OPTIONS}
    if (sources := fingerprint(function.__module__)) is not None:
        function.__qualname__ += f"_{sources}"  # Numba names its cache files after this.
        with contextlib.suppress(RuntimeError):  # No folder is writable: compile in each process.
            return checking_signatures(ignoring_file_times(_dispatcher(Kernel, function, cache=True, **options)))
    return _dispatcher(Kernel, function, **options)


def helper(function: Callable[..., Any]) -> Any:
    """Make a function for kernels to call, which allocates nothing.

    It keeps no reference counts, whose atomic updates on every array argument would outweigh its work.
    """
    return _dispatcher(Helper, function, **_HELPER)


def allocating_helper(function: Callable[..., Any]) -> Any:
    """Make a `helper` that may return new arrays, for kernels that allocate."""
    return _dispatcher(Helper, function, **(_HELPER | {"_nrt": True}))


def inlined(function: Callable[..., Any]) -> Any:
    """Make a `helper` that is always merged into its caller, since vectors and tuples of arrays are slow to pass."""
    return _dispatcher(Helper, function, forceinline=True, **_HELPER)


class _Primitive(_Intrinsic):
    in_python: Callable[..., Any]

    def __call__(self, *arguments: Any) -> Any:
        interpreter.check_time()
        return self.in_python(*arguments)


def primitive(in_python: Callable[..., Any]) -> Callable[[Callable[..., Any]], Any]:
    """Make one of Numba's intrinsics, with the function that stands for it in an interpreted kernel."""

    def define(typing: Callable[..., Any]) -> Any:
        made = _Primitive(typing.__name__, typing)
        made.in_python = in_python
        made._register()
        return made

    return define
