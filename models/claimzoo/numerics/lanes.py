"""Eight numbers that a kernel treats as one, so that each instruction works on all of them.

A compiler vectorises a long, simple loop by itself, but not a sparse factorisation. When many
small problems have the same shape, though, they can take every step together. A kernel that is
written for an array of floats then runs unchanged on `as_lanes` of their interleaved arrays.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

import numba
from llvmlite import ir
from numba.core import cgutils, typeconv, types
from numba.core.typing import templates
from numba.extending import intrinsic, lower_builtin, lower_cast, models, register_model
from numba.np.arrayobj import populate_array

LANES = 8
_VECTOR = ir.VectorType(ir.DoubleType(), LANES)


class LanesType(types.Type):
    """Numba's type for the eight numbers. A plain number stands for eight copies of itself."""

    def unify(self, context: Any, other: Any) -> Any:
        """Let a variable begin as a plain number."""
        return self if isinstance(other, types.Number) else None

    def can_convert_from(self, context: Any, other: Any) -> Any:
        """Accept a plain number as an argument."""
        return typeconv.Conversion.safe if isinstance(other, types.Number) else None


_LANES = LanesType("lanes")


@register_model(LanesType)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _VECTOR)


@lower_cast(types.Number, LanesType)
def _repeat(context: Any, builder: Any, source: Any, target: Any, value: Any) -> Any:
    value = context.cast(builder, value, source, numba.float64)
    one = builder.insert_element(_VECTOR(None), value, ir.IntType(32)(0))
    return builder.shuffle_vector(one, one, ir.VectorType(ir.IntType(32), LANES)(None))


def _define(function: Callable[..., Any], operands: int, emit: Callable[..., Any]) -> None:
    class Typing(templates.AbstractTemplate):
        def generic(self, given: Any, named: Any) -> Any:
            is_numeric = all(isinstance(each, LanesType | types.Number) for each in given)
            return _LANES(*[_LANES] * operands) if is_numeric and _LANES in given else None

    templates.infer_global(function)(Typing)
    lower = lower_builtin(function, *[LanesType] * operands)
    lower(lambda context, builder, signature, values: emit(builder, *values))


def _square_root(builder: Any, value: Any) -> Any:
    kind, name = ir.FunctionType(_VECTOR, [_VECTOR]), f"llvm.sqrt.v{LANES}f64"
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), [value])


for _name, _step in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    for _form in (_name, f"i{_name}"):
        _define(getattr(operator, _form), 2, getattr(ir.IRBuilder, _step))
_define(operator.neg, 1, ir.IRBuilder.fneg)
_define(math.sqrt, 1, _square_root)


def _as_lanes(typing_context: Any, array: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        plain = context.make_array(array)(context, builder, arguments[0])
        view = context.make_array(signature.return_type)(context, builder)
        size = context.get_constant(numba.intp, 8 * LANES)
        *shape, length = cgutils.unpack_tuple(builder, plain.shape)
        shape.append(builder.udiv(length, context.get_constant(numba.intp, LANES)))
        strides = [*cgutils.unpack_tuple(builder, plain.strides)[:-1], size]
        data = builder.bitcast(plain.data, view.data.type)
        populate_array(view, data, shape, strides, size, plain.meminfo)
        context.nrt.incref(builder, signature.return_type, view._getvalue())
        return view._getvalue()

    return types.Array(_LANES, array.ndim, "C", aligned=False)(array), generate


# Within a kernel: a view in which each element is the next eight numbers of the last axis.
as_lanes = intrinsic(_as_lanes)


def _aligned(typing_context: Any, matrix: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        whole, view = (context.make_array(matrix)(context, builder, a) for a in (*arguments, None))
        word = context.get_value_type(numba.intp)
        address = builder.add(builder.ptrtoint(whole.data, word), word(8 * LANES - 1))
        data = builder.inttoptr(builder.and_(address, word(-8 * LANES)), whole.data.type)
        rows, columns = cgutils.unpack_tuple(builder, whole.shape)
        shape = [builder.sub(rows, word(1)), columns]
        populate_array(view, data, shape, whole.strides, whole.itemsize, None)
        return view._getvalue()

    return matrix(matrix), generate


# Within a kernel: a view of a matrix, one row short, that starts on a line of the processor's
# cache. Its slices are not counted as references, so the caller must keep the matrix in use.
aligned = intrinsic(_aligned)
