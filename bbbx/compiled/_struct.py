"""Records: dataclasses that compiled code receives as one pointer."""

import ctypes
import dataclasses
import functools
import hashlib
import struct
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
from numba.core.datamodel import models
from numba.core.typing.templates import AttributeTemplate
from numba.extending import (
    NativeValue,
    infer_getattr,
    lower_getattr_generic,
    lower_setattr_generic,
    register_model,
    unbox,
)

from bbbx.compiled._indexing import quickened

_WORD = 8
_SIZE, _ITEM_SIZE, _DATA, _SHAPE, _STRIDES = range(2, 7)  # places in Numba's array header


class RecordType(types.Type):
    """The Numba type of a record. Each field starts on a word of its own."""

    def __init__(self, cls: type, fields: tuple[tuple[str, Any], ...]) -> None:
        self.fields = {name: quickened(cls.__module__, numba_type) for name, numba_type in fields}
        layout = hashlib.sha1(repr(self.fields).encode(), usedforsecurity=False).hexdigest()[:8]
        super().__init__(f"{cls.__name__}_{layout}")

    def offset(self, wanted: str) -> int:
        before = list(self.fields.values())[: list(self.fields).index(wanted)]
        return _WORD * sum(5 + 2 * t.ndim if isinstance(t, types.Array) else 1 for t in before)


register_model(RecordType)(models.OpaqueModel)


@infer_getattr
class _Fields(AttributeTemplate):
    key = RecordType

    def generic_resolve(self, record_type: RecordType, name: str) -> Any:
        return record_type.fields.get(name)


def _pointer(context: Any, builder: Any, record_type: RecordType, base: Any, name: str) -> Any:
    address = builder.gep(base, [ir.IntType(64)(record_type.offset(name))])
    return builder.bitcast(address, context.get_data_type(record_type.fields[name]).as_pointer())


def _load_constant(builder: Any, pointer: Any) -> Any:
    """LLVM may move this load out of a loop that writes to memory."""
    loaded = builder.load(pointer)
    loaded.set_metadata("invariant.load", builder.module.add_metadata([]))
    return loaded


@lower_getattr_generic(RecordType)
def _read(context: Any, builder: Any, record_type: RecordType, base: Any, name: str) -> Any:
    pointer, field = _pointer(context, builder, record_type, base, name), record_type.fields[name]
    if isinstance(field, RecordType):
        return _load_constant(builder, pointer)
    if not isinstance(field, types.Array):
        return context.unpack_value(builder, field, pointer)
    # The owner stays a constant null, so that no use of the array calls to release a reference.
    array = context.get_data_type(field)(None)
    axes = [(part, axis) for part in (_SHAPE, _STRIDES) for axis in range(field.ndim)]
    for path in [(_SIZE,), (_ITEM_SIZE,), (_DATA,), *axes]:
        word = _load_constant(builder, cgutils.gep_inbounds(builder, pointer, 0, *path))
        array = builder.insert_value(array, word, list(path))
    return array


@lower_setattr_generic(RecordType)
def _write(context: Any, builder: Any, signature: Any, arguments: Any, name: str) -> None:
    record_type, given = signature.args
    field_type = record_type.fields[name]
    if not isinstance(field_type, types.Number | types.Boolean):
        raise TypeError(f"compiled code may assign only a record's numbers, not {name!r}")
    value = context.cast(builder, arguments[1], given, field_type)
    pointer = _pointer(context, builder, record_type, arguments[0], name)
    context.pack_value(builder, field_type, value, pointer)


@unbox(RecordType)
def _unbox(record_type: RecordType, instance: Any, unboxing: Any) -> Any:
    address = unboxing.pyapi.object_getattr_string(instance, "_address")
    pointer = unboxing.pyapi.long_as_voidptr(address)
    unboxing.pyapi.decref(address)
    return NativeValue(unboxing.builder.bitcast(pointer, cgutils.voidptr_t))


_array_types: dict[tuple[Any, ...], Any] = {}


def _array_type(array: np.ndarray) -> Any:
    key = array.dtype.num, array.ndim, array.flags.num
    if key not in _array_types:
        _array_types[key] = numba.typeof(array)
    return _array_types[key]


def _address_of(array: Any) -> int:
    try:
        return ctypes.addressof(ctypes.c_char.from_buffer(array))  # four times as quick
    except (TypeError, ValueError):  # read-only, strided or empty
        return array.ctypes.data


def _encode(value: Any, words: list[int]) -> Any:
    """Append a field's words as compiled code reads them, and return its Numba type."""
    if isinstance(value, np.ndarray):
        # Numba's array header. It has no owner to count references on: the record keeps it alive.
        words += (
            0,
            0,
            value.size,
            value.itemsize,
            _address_of(value),
            *value.shape,
            *value.strides,
        )
        return _array_type(value)
    if isinstance(value, float):
        words += struct.unpack("q", struct.pack("d", value))
        return types.float64
    if isinstance(value, (bool, np.bool_)):
        words += struct.unpack("q", struct.pack("?7x", value))
        return types.boolean
    if isinstance(value, (int, np.integer)):
        words.append(int(value))
        return types.int64
    record_type = value._numba_type_
    words.append(value._address)
    return record_type


def _field_values(instance: Any) -> dict[str, Any]:
    return {name: getattr(instance, name) for name in instance.__dataclass_fields__}


_record_types: dict[tuple[Any, ...], RecordType] = {}


def _expose(instance: Any) -> RecordType:
    """Lay a record's fields out in memory, and return its Numba type."""
    values = _field_values(instance)
    words: list[int] = []
    field_types = [_encode(value, words) for value in values.values()]
    memory = np.array(words, dtype=np.int64)
    instance._owned = memory, values
    instance._address = memory.ctypes.data
    # Numba's types are interned, and slow to hash.
    key = type(instance), *map(id, field_types)
    if key not in _record_types:
        fields = tuple(zip(values, field_types, strict=True))
        _record_types[key] = RecordType(type(instance), fields)
    return _record_types[key]


def _address(instance: Any) -> int:
    """Only an `unchecked` kernel asks for it before it has asked for the type."""
    _ = instance._numba_type_
    return vars(instance)["_address"]


def make_record(cls: Any) -> Any:
    for name, function in (("_numba_type_", _expose), ("_address", _address)):
        lazy: Any = functools.cached_property(function)
        lazy.__set_name__(cls, name)
        setattr(cls, name, lazy)
    cls.__getstate__ = _field_values
    return dataclasses.dataclass(eq=False, repr=False)(cls)
