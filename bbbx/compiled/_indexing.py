"""The type of contiguous arrays in our records and routines, whose indexing compiles quickly.

For one entry Numba writes some forty instructions, most of which LLVM then deletes. These are the
few that would be left. In all else the type is Numba's own.
"""

import operator
from typing import Any

from numba import types
from numba.core.datamodel import models
from numba.extending import lower_builtin, lower_cast, register_model

#: The packages that come with bbbx.
BUILT_IN = ("bbbx", "bbbx_criteria", "bbbx_grg", "bbbx_ipopt", "bbbx_slsqp")

_DATA, _SHAPE = 4, 5  # places in Numba's array header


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


@lower_cast(Contiguous, Contiguous)
@lower_cast(Contiguous, types.Array)
@lower_cast(types.Array, Contiguous)
def _cast(context: Any, builder: Any, source: Any, target: Any, array: Any) -> Any:
    return array


@lower_builtin(len, Contiguous)
def _length(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    return builder.extract_value(arguments[0], [_SHAPE, 0])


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
        length = builder.extract_value(array, [_SHAPE, axis])
        if kind.signed:
            is_from_end = builder.icmp_signed("<", place, place.type(0))
            place = builder.select(is_from_end, builder.add(place, length), place)
        offset = place if offset is None else builder.add(builder.mul(offset, length), place)
    return builder.gep(builder.extract_value(array, _DATA), [offset])
