"""From LLVM code to machine code.

By default Numba optimises and compiles each function along with all its callees, so a deep call
tree is compiled many times over. Here a routine is only tidied, and a kernel is optimised whole.
"""

from collections.abc import Iterable
from typing import Any

from llvmlite import binding
from numba.core import codegen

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


class RoutineLibrary(_Library):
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


class KernelLibrary(_Library):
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
            if isinstance(library, RoutineLibrary):
                _callees_first(library._linking_libraries, found)
            found[library] = None
    return found
