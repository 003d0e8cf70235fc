"""From a function to machine code, with less work than Numba spends by default.

Numba optimises and compiles each function along with all its callees, so a deep call tree is
compiled many times over. Here a routine is only tidied, and a kernel is optimised whole.
"""

import contextlib
import copy
import functools
from collections.abc import Callable, Iterable
from types import CodeType
from typing import Any

import numba
from llvmlite import binding
from numba import types
from numba.core import codegen, compiler

from bbbx.compiled._cache import Cache
from bbbx.compiled._indexing import ordinary, quickened

_OPTIONS = {"error_model": "numpy", "no_cfunc_wrapper": True}
_own_module = codegen.JITCodeLibrary._get_module_for_linking


class _Library(codegen.JITCodeLibrary):
    _linking_libraries: list[Any]

    def _pass_builder(self) -> Any:
        """Unrolling would double the code and the time to compile it, and it runs no faster."""
        options = binding.create_pipeline_tuning_options(speed_level=3)
        options.loop_unrolling = options.loop_interleaving = options.slp_vectorization = False
        options.loop_vectorization = True
        return binding.create_pass_builder(self._codegen._tm, options)

    def _optimize_functions(self, module: Any) -> None:
        """Three quarters of Numba's instructions only move values in and out of memory."""
        module.data_layout = self._codegen._data_layout
        passes = binding.create_new_module_pass_manager()
        passes.add_sroa_pass()
        passes.add_instruction_combine_pass()
        passes.add_simplify_cfg_pass()
        passes.add_refprune_pass()
        passes.run(module, self._pass_builder())

    def _link_callees(self, module: Any) -> None:
        """Link in each once, callers first: a definition is dropped unless it is wanted."""
        for library in reversed(_callees_first(self._linking_libraries, {})):
            module.link_in(_own_module(library), preserve=True)
            self._reload_init.update(library._reload_init)


class _RoutineLibrary(_Library):
    def finalize(self) -> None:
        # A routine has no use for its Python environment, and each symbol slows a kernel's loading.
        for variable in self._final_module.global_variables:
            if variable.linkage == binding.Linkage.common:
                variable.linkage = binding.Linkage.linkonce_odr
        self._finalized = True

    def _get_module_for_linking(self) -> Any:
        """For a caller that is not a kernel, such as a function that the program compiles."""
        module = _own_module(self).clone()
        self._link_callees(module)
        return module

    def get_pointer_to_function(self, name: str) -> int:
        return 0


class _KernelLibrary(_Library):
    def finalize(self) -> None:
        self._link_callees(self._final_module)
        self._linking_libraries = []
        super().finalize()

    def _optimize_final_module(self) -> None:
        builder = self._pass_builder()
        passes = builder.getModulePassManager()
        passes.add_refprune_pass()
        passes.run(self._final_module, builder)


def _callees_first(libraries: Iterable[Any], found: dict[Any, None]) -> dict[Any, None]:
    for library in libraries:
        if library not in found:
            if isinstance(library, _RoutineLibrary):
                _callees_first(library._linking_libraries, found)
            found[library] = None
    return found


class _Compiler(compiler.Compiler):
    #: The names of Numba's passes that would find nothing to do.
    _idle: frozenset[str] = frozenset()

    def compile_extra(self, function: Callable[..., Any]) -> Any:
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
        self.state.library = _KernelLibrary(self.state.targetctx.codegen(), function.__qualname__)
        self.state.library.enable_object_caching()
        return super().compile_extra(function)


class _RoutineCompiler(_Compiler):
    # One fuses the expressions that create arrays, and the other marks where references end.
    _idle = frozenset({"nopython_rewrites", "ir_legalization"})

    def compile_extra(self, function: Callable[..., Any]) -> Any:
        generator = copy.copy(self.state.targetctx.codegen())
        generator.set_env = lambda name, environment: None  # there is no machine code to hold one
        self.state.library = _RoutineLibrary(generator, function.__qualname__)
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


def as_kernel(function: Callable[..., Any], stamp: str) -> tuple[Any, Cache | None]:
    dispatcher, cache = numba.njit(**_OPTIONS, pipeline_class=_KernelCompiler)(function), None
    with contextlib.suppress(RuntimeError, OSError):  # it is then compiled in each process
        dispatcher._cache = cache = Cache(dispatcher, stamp)
    return _with_few_signatures(dispatcher, ordinary), cache


def as_routine(function: Callable[..., Any], forceinline: bool) -> Any:
    options = {"no_cpython_wrapper": True, "_nrt": False, "pipeline_class": _RoutineCompiler}
    dispatcher = numba.njit(**_OPTIONS, **options, forceinline=forceinline)(function)
    return _with_few_signatures(dispatcher, functools.partial(quickened, function.__module__))
