"""Short code for a record's fields and an array's entries, from the layout of Numba's arrays.

For one entry Numba writes some forty instructions, most of which LLVM then deletes. `Contiguous`
writes the few that would be left. In all else that type is Numba's own.
"""

import operator
from typing import Any

from numba import types
from numba.core import cgutils
from numba.core.typing.templates import AttributeTemplate
from numba.extending import (
    infer_getattr,
    lower_builtin,
    lower_cast,
    lower_getattr_generic,
    models,
    register_model,
)

from bbbx.base._version import BUILT_IN
from bbbx.compiled._struct import DATA, ITEM_SIZE, SHAPE, SIZE, RecordType, pointer_to


class Contiguous(types.Array):
    def __init__(self, array: Any) -> None:
        readonly, name = not array.mutable, f"contiguous {array.name}"
        super().__init__(array.dtype, array.ndim, "C", readonly=readonly, name=name)


register_model(Contiguous)(models.ArrayModel)


def quickened(module: str, numba_type: Any) -> Any:
    """`Contiguous` in place of a plain array of numbers in C order.

    Other people's code keeps Numba's type: a tuple that mixes the two cannot be looped over.
    """
    if module.partition(".")[0] not in BUILT_IN:
        return numba_type
    if type(numba_type) is not types.Array or numba_type.layout != "C" or not numba_type.aligned:
        return numba_type
    is_numeric = isinstance(numba_type.dtype, types.Number | types.Boolean)
    return Contiguous(numba_type) if is_numeric and numba_type.ndim else numba_type


def ordinary(numba_type: Any) -> Any:
    return numba_type.copy() if isinstance(numba_type, Contiguous) else numba_type


@infer_getattr
class _Fields(AttributeTemplate):
    key = RecordType

    def generic_resolve(self, record_type: RecordType, name: str) -> Any:
        return quickened(record_type.module, record_type.fields.get(name))


def _load_constant(builder: Any, pointer: Any) -> Any:
    """LLVM may move this load out of a loop that writes to memory."""
    loaded = builder.load(pointer)
    loaded.set_metadata("invariant.load", builder.module.add_metadata([]))
    return loaded


@lower_getattr_generic(RecordType)
def _read(context: Any, builder: Any, record_type: RecordType, base: Any, name: str) -> Any:
    field = record_type.fields[name]
    pointer = pointer_to(context, builder, base, record_type.word(name), field)
    if isinstance(field, RecordType):
        return _load_constant(builder, pointer)
    if not isinstance(field, types.Array):
        return context.unpack_value(builder, field, pointer)
    # The owner stays a constant null, so that no use of the array calls to release a reference.
    array = context.get_data_type(field)(None)
    axes = [(part, axis) for part in (SHAPE, SHAPE + 1) for axis in range(field.ndim)]
    for path in [(SIZE,), (ITEM_SIZE,), (DATA,), *axes]:
        word = _load_constant(builder, cgutils.gep_inbounds(builder, pointer, 0, *path))
        array = builder.insert_value(array, word, list(path))
    return array


@lower_cast(Contiguous, Contiguous)
@lower_cast(Contiguous, types.Array)
@lower_cast(types.Array, Contiguous)
def _cast(context: Any, builder: Any, source: Any, target: Any, array: Any) -> Any:
    return array


@lower_builtin(len, Contiguous)
def _length(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    return builder.extract_value(arguments[0], [SHAPE, 0])


@lower_builtin(operator.getitem, Contiguous, types.Integer)
@lower_builtin(operator.getitem, Contiguous, types.BaseTuple)
def _get(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    if (entry := _entry(context, builder, signature, arguments)) is None:
        return _as_usual(operator.getitem, context, signature)(builder, arguments)
    return context.unpack_value(builder, signature.args[0].dtype, entry)


@lower_builtin(operator.setitem, Contiguous, types.Any, types.Any)
def _set(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    if (entry := _entry(context, builder, signature, arguments)) is None:
        return _as_usual(operator.setitem, context, signature)(builder, arguments)
    dtype = signature.args[0].dtype
    value = context.cast(builder, arguments[2], signature.args[2], dtype)
    context.pack_value(builder, dtype, value, entry)
    return context.get_dummy_value()


def _as_usual(operation: Any, context: Any, signature: Any) -> Any:
    array, *others = signature.args
    return context.get_function(operation, signature.return_type(ordinary(array), *others))


def _entry(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    """The address of the entry, or None if the index names more than one or is to be checked."""
    (array_type, index_type), (array, index) = signature.args[:2], arguments[:2]
    is_tuple = isinstance(index_type, types.BaseTuple)
    kinds = list(index_type) if is_tuple else [index_type]
    is_entry = len(kinds) == array_type.ndim and all(isinstance(k, types.Integer) for k in kinds)
    if not is_entry or context.enable_boundscheck:
        return None
    offset = None
    for axis, kind in enumerate(kinds):
        place = builder.extract_value(index, axis) if is_tuple else index
        place = context.cast(builder, place, kind, types.intp if kind.signed else types.uintp)
        length = builder.extract_value(array, [SHAPE, axis])
        if kind.signed:
            is_from_end = builder.icmp_signed("<", place, place.type(0))
            place = builder.select(is_from_end, builder.add(place, length), place)
        offset = place if offset is None else builder.add(builder.mul(offset, length), place)
    return builder.gep(builder.extract_value(array, DATA), [offset])
