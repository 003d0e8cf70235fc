"""Whether Numba's private parts are used. They only save time: `_public.py` does without them.

A name that is still there may have a new meaning, so a release must also have passed the tests.
To try one, run them with BBBX_NUMBA_INTERNALS=1. With 0, the private parts are never used.
"""

import os
import pkgutil

import numba

_TESTED_RELEASES = ("0.68.",)
#: The parts of Numba's array, in the order in which `_indexing.py` and a record have them.
_HEADER = ("meminfo", "parent", "nitems", "itemsize", "data", "shape", "strides")
#: What `_cache.py`, `_indexing.py` and `_pipeline.py` call, override or assign.
_NAMES = {
    "numba.core.caching": "UserProvidedCacheLocator InTreeCacheLocator",
    "numba.core.caching:CompileResultCacheImpl": "_locator_classes locator filename_base",
    "numba.core.caching:FunctionCache": (
        "_impl_class _impl _cache_file _index_key _load_overload load_overload save_overload"
    ),
    "numba.core.codegen:JITCodeLibrary": (
        "_codegen _final_module _finalized _linking_libraries _reload_init _get_module_for_linking "
        "_optimize_functions _optimize_final_module finalize get_pointer_to_function"
    ),
    "numba.core.codegen:JITCPUCodegen": "_tm _data_layout set_env",
    "numba.core.compiler:Compiler": "state compile_extra define_pipelines",
    "numba.core.dispatcher:Dispatcher": "_cache targetctx",
    "numba.core.options:DefaultOptions": "_nrt no_cfunc_wrapper no_cpython_wrapper",
    "numba.core.runtime:rtsys": "initialize",
    "numba.core.serialize": "dumps",
    "numba.core.typing.templates": "AttributeTemplate",
    "llvmlite.binding": "create_pipeline_tuning_options create_pass_builder",
    "llvmlite.binding:ModulePassManager": "add_refprune_pass add_sroa_pass",
}


def _names_in(owner: object) -> set[str]:
    """Its attributes and, for a class, the names that the methods which set it up mention."""
    methods = (vars(c).get(m) for c in getattr(owner, "__mro__", ()) for m in ("__init__", "_init"))
    return set(dir(owner)).union(*(m.__code__.co_names for m in methods if hasattr(m, "__code__")))


def _are_as_expected() -> bool:
    try:
        array = pkgutil.resolve_name("numba.core.datamodel:default_manager")[numba.float64[::1]]
        places = [array.get_field_position(name) for name in _HEADER]
        return places == list(range(array.field_count)) and all(
            set(names.split()) <= _names_in(pkgutil.resolve_name(owner))
            for owner, names in _NAMES.items()
        )
    except Exception:
        return False


def _are_wanted() -> bool:
    setting = os.environ.get("BBBX_NUMBA_INTERNALS")
    return setting != "0" if setting else numba.__version__.startswith(_TESTED_RELEASES)


USES_INTERNALS = _are_wanted() and _are_as_expected()
