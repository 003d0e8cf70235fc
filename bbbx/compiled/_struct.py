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
from numba import types
from numba.extending import (
    NativeValue,
    lower_setattr_generic,
    models,
    register_model,
    typeof_impl,
    unbox,
)

#: The words of an array: two nulls, and then these. The strides follow the shape.
SIZE, ITEM_SIZE, DATA, SHAPE = range(2, 6)


class RecordType(types.Type):
    """The Numba type of a record. Each field starts on a word of its own."""

    def __init__(self, cls: type, fields: tuple[tuple[str, Any], ...]) -> None:
        self.module, self.fields = cls.__module__, dict(fields)
        layout = hashlib.sha1(repr((self.module, fields)).encode(), usedforsecurity=False)
        super().__init__(f"{cls.__name__}_{layout.hexdigest()[:8]}")

    def word(self, wanted: str) -> int:
        """The one at which a field starts."""
        before = list(self.fields.values())[: list(self.fields).index(wanted)]
        return sum(SHAPE + 2 * t.ndim if isinstance(t, types.Array) else 1 for t in before)


register_model(RecordType)(models.OpaqueModel)


def pointer_to(context: Any, builder: Any, record: Any, word: int, value_type: Any) -> Any:
    address = builder.gep(record, [ir.IntType(64)(8 * word)])
    return builder.bitcast(address, context.get_data_type(value_type).as_pointer())


@lower_setattr_generic(RecordType)
def _write(context: Any, builder: Any, signature: Any, arguments: Any, name: str) -> None:
    record_type, given = signature.args
    field_type = record_type.fields[name]
    if not isinstance(field_type, types.Number | types.Boolean):
        raise TypeError(f"compiled code may assign only a record's numbers, not {name!r}")
    value = context.cast(builder, arguments[1], given, field_type)
    pointer = pointer_to(context, builder, arguments[0], record_type.word(name), field_type)
    context.pack_value(builder, field_type, value, pointer)


@unbox(RecordType)
def _unbox(record_type: RecordType, instance: Any, unboxing: Any) -> Any:
    address = unboxing.pyapi.object_getattr_string(instance, "_address")
    pointer = unboxing.pyapi.long_as_voidptr(address)
    unboxing.pyapi.decref(address)
    return NativeValue(pointer)


_array_types: dict[tuple[Any, ...], Any] = {}


def _array_type(array: np.ndarray) -> Any:
    key = array.dtype, array.ndim, array.flags.num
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
        # The nulls are its owner, on which no references are counted: the record keeps it alive.
        words += 0, 0, value.size, value.itemsize, _address_of(value), *value.shape, *value.strides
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
    typeof_impl.register(cls)(lambda instance, context: instance._numba_type_)
    cls.__getstate__ = _field_values
    return dataclasses.dataclass(eq=False, repr=False)(cls)
