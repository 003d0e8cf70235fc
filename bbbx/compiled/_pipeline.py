"""From a function to LLVM code, with less work than Numba spends by default."""

import contextlib
import copy
import functools
from collections.abc import Callable
from types import CodeType
from typing import Any

import numba
from numba import types
from numba.core import compiler

from bbbx.compiled._indexing import ordinary, quickened
from bbbx.compiled._libraries import KernelLibrary, RoutineLibrary

_OPTIONS = {"error_model": "numpy", "no_cfunc_wrapper": True}
_BUILT_IN = ("builtins", "math", "_operator")


_operations: dict[tuple[Any, ...], Any] = {}


def _remembering(typing_context: Any, counts_references: bool) -> Any:
    """A copy that types a built-in operation once for given operands, and not at each use."""

    def resolve(function: Any, arguments: Any, keywords: Any) -> Any:
        operation = function.typing_key if isinstance(function, types.Function) else None
        if keywords or getattr(operation, "__module__", None) not in _BUILT_IN:
            return typing_context.resolve_function_type(function, arguments, keywords)
        if _operations.get(key := (counts_references, function, *arguments)) is None:
            _operations[key] = typing_context.resolve_function_type(function, arguments, keywords)
        return _operations[key]

    remembering = copy.copy(typing_context)
    remembering.resolve_function_type = resolve
    return remembering


class _Compiler(compiler.Compiler):
    #: The names of Numba's passes that would find nothing to do.
    _idle: frozenset[str] = frozenset()

    def compile_extra(self, function: Callable[..., Any]) -> Any:
        self.state.typingctx = _remembering(self.state.typingctx, self.state.flags.nrt)
        if not any(isinstance(constant, CodeType) for constant in function.__code__.co_consts):
            self._idle |= {"inline_closure_likes"}
        return super().compile_extra(function)

    def define_pipelines(self) -> Any:
        (pipeline,) = super().define_pipelines()
        pipeline.passes = [step for step in pipeline.passes if step[0].name() not in self._idle]
        pipeline.finalize()
        return [pipeline]


class _KernelCompiler(_Compiler):
    def compile_extra(self, function: Callable[..., Any]) -> Any:
        self.state.library = KernelLibrary(self.state.targetctx.codegen(), function.__qualname__)
        self.state.library.enable_object_caching()
        return super().compile_extra(function)


class _RoutineCompiler(_Compiler):
    # One fuses the expressions that create arrays, and the other marks where references end.
    _idle = frozenset({"nopython_rewrites", "ir_legalization"})

    def compile_extra(self, function: Callable[..., Any]) -> Any:
        generator = copy.copy(self.state.targetctx.codegen())
        generator.set_env = lambda name, environment: None  # there is no machine code to hold one
        self.state.library = RoutineLibrary(generator, function.__qualname__)
        return super().compile_extra(function)


def _with_few_signatures(dispatcher: Any, array_type: Callable[[Any], Any]) -> Any:
    """Numba would compile a function again for each constant and each class of array."""
    exactly = dispatcher.compile

    def compile(signature: Any) -> Any:
        if isinstance(signature, tuple):
            plain = tuple(array_type(_plain(numba_type)) for numba_type in signature)
            if plain != signature:
                with contextlib.suppress(numba.NumbaError):  # it may need a constant as an index
                    return exactly(plain)
        return exactly(signature)

    dispatcher.compile = compile
    return dispatcher


def _plain(numba_type: Any) -> Any:
    if type(numba_type) in (types.Tuple, types.UniTuple):
        return types.Tuple([_plain(part) for part in numba_type])
    is_number = isinstance(numba_type, types.IntegerLiteral | types.BooleanLiteral)
    return types.unliteral(numba_type) if is_number else numba_type


def as_kernel(function: Callable[..., Any]) -> Any:
    dispatcher = numba.njit(**_OPTIONS, pipeline_class=_KernelCompiler)(function)
    return _with_few_signatures(dispatcher, ordinary)


def as_routine(function: Callable[..., Any], forceinline: bool) -> Any:
    options = {"no_cpython_wrapper": True, "_nrt": False, "pipeline_class": _RoutineCompiler}
    dispatcher = numba.njit(**_OPTIONS, **options, forceinline=forceinline)(function)
    return _with_few_signatures(dispatcher, functools.partial(quickened, function.__module__))
