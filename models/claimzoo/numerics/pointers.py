"""Carry a kernel's data through the one pointer that a C callback is given.

The data is a NamedTuple of arrays, whole numbers and further such tuples. `address_table`
flattens it to addresses and lengths, and `restore` rebuilds it inside compiled code, without a
copy and without reference counts for the chains' threads to contend over.
"""

from collections.abc import Iterator
from itertools import count
from typing import Any, get_type_hints

import numba
import numpy as np
from numba.extending import intrinsic
from numba.np.arrayobj import populate_array

from claimzoo.numerics.arrays import Array


def numba_type(annotation: Any) -> Any:
    """Return Numba's type for a NamedTuple class, or for the annotation of one of its fields."""
    if annotation is int:
        return numba.int64
    if hasattr(annotation, "__metadata__"):
        return annotation.__metadata__[0]
    fields = get_type_hints(annotation, include_extras=True).values()
    return numba.types.BaseTuple.from_types([numba_type(field) for field in fields], annotation)


def address_table(data: Any) -> Array:
    """Flatten a NamedTuple for `restore`. The caller keeps `data` alive while it is in use."""
    if numba.typeof(data) != numba_type(type(data)):
        raise TypeError(f"{numba.typeof(data)} is not the declared {numba_type(type(data))}.")
    return np.array(list(_words(data)), dtype=np.int64)


def _words(field: Any) -> Iterator[int]:
    if isinstance(field, tuple):
        for member in field:
            yield from _words(member)
    elif isinstance(field, np.ndarray):
        yield field.ctypes.data
        yield from field.shape
    else:
        yield field


def _restore(typing_context: Any, pointer: Any, reference: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        table = builder.bitcast(arguments[0], context.get_value_type(numba.int64).as_pointer())
        cursor = count()

        def word() -> Any:
            place = context.get_constant(numba.intp, next(cursor))
            return builder.load(builder.gep(table, [place]))

        def rebuild(kind: Any) -> Any:
            if isinstance(kind, numba.types.BaseTuple):
                return context.make_tuple(builder, kind, [rebuild(member) for member in kind])
            if not isinstance(kind, numba.types.Array):
                return word()
            array = context.make_array(kind)(context, builder)
            data = builder.inttoptr(word(), array.data.type)
            shape = [word() for _ in range(kind.ndim)]
            itemsize = context.get_constant(numba.intp, kind.dtype.bitwidth // 8)
            strides = [itemsize]
            for length in shape[:0:-1]:
                strides.insert(0, builder.mul(strides[0], length))
            populate_array(array, data, shape, strides, itemsize, meminfo=None)
            return array._getvalue()

        return rebuild(signature.return_type)

    return reference.instance_type(pointer, reference), generate


restore = intrinsic(_restore)
