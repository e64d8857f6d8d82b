"""A number type that lets one kernel solve several programs at once.

Programs that differ only in their objective share every sparsity pattern, so they run in step on
the processor's vector unit. Inside a kernel, a lanes value is WIDTH floats with the arithmetic of
one; `get` and `put` move it from and to a row of a (rows, WIDTH) array. Each lane is computed
exactly as a plain float would be, so results do not depend on the vector unit.
"""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir  # type: ignore[import-untyped, unused-ignore]
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable
from numpy.typing import NDArray

from streamd.core.plain import Floats

WIDTH = 8
_VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)
_CACHE_LINE = 64

Offsets = NDArray[np.uint32]
"""Unsigned, which spares the kernels a test for negative indices."""


def table(rows: int) -> Floats:
    """Return zeros of shape (rows, WIDTH), with no row astride two cache lines."""
    spare = np.zeros((rows + 1) * WIDTH + _CACHE_LINE // 8)
    start = -spare.ctypes.data % _CACHE_LINE // 8
    return spare[start : start + rows * WIDTH].reshape(rows, WIDTH)


class _LanesType(types.Type):  # type: ignore[misc]
    def __init__(self) -> None:
        super().__init__(name="lanes")


class _LanesModel(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _VECTOR)


register_model(_LanesType)(_LanesModel)
_LANES = _LanesType()


def _vectors(context: Any, builder: Any, signature: Any, values: Any) -> list[Any]:
    """Return the arguments as vectors, with each plain number copied to every lane."""
    first = ir.Constant(ir.VectorType(ir.IntType(32), WIDTH), None)
    vectors = []
    for value, kind in zip(values, signature.args, strict=True):
        if kind != _LANES:
            number = context.cast(builder, value, kind, types.float64)
            one = builder.insert_element(ir.Constant(_VECTOR, None), number, ir.IntType(32)(0))
            value = builder.shuffle_vector(one, one, first)
        vectors.append(value)
    return vectors


def _row(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    array = context.make_array(signature.args[0])(context, builder, values[0])
    index = context.cast(builder, values[1], signature.args[1], types.intp)
    start = builder.gep(array.data, [builder.mul(index, index.type(WIDTH))])
    return builder.bitcast(start, _VECTOR.as_pointer())


def _get(_: Any, array: Any, index: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_row(context, builder, signature, values), align=8, typ=_VECTOR)

    return (_LANES(array, index), emit) if array.layout == "C" else None


def _put(_: Any, array: Any, index: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        builder.store(values[2], _row(context, builder, signature, values), align=8)

    return (types.void(array, index, _LANES), emit) if array.layout == "C" else None


def _spread(_: Any, number: Any) -> Any:
    return _LANES(number), lambda *call: _vectors(*call)[0]


def _above(_: Any, left: Any, right: Any, then: Any, otherwise: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        a, b, yes, no = _vectors(context, builder, signature, values)
        return builder.select(builder.fcmp_ordered(">", a, b), yes, no)

    return _LANES(left, right, then, otherwise), emit


def _root(_: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        kind, name = ir.FunctionType(_VECTOR, [_VECTOR]), f"llvm.sqrt.v{WIDTH}f64"
        return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), values)

    return _LANES(_LANES), emit


def _chooser(comparison: str) -> Any:
    def choose(_: Any, first: Any, second: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            return builder.select(builder.fcmp_ordered(comparison, *values[::-1]), *values[::-1])

        return types.float64(types.float64, types.float64), emit

    return intrinsic(choose)


def _total(_: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        result = ir.DoubleType()(0.0)
        for lane in range(WIDTH):
            result = builder.fadd(result, builder.extract_element(values[0], ir.IntType(32)(lane)))
        return result

    return types.float64(_LANES), emit


get: Any = intrinsic(_get)
put: Any = intrinsic(_put)
spread: Any = intrinsic(_spread)
"""spread(number) is the number in every lane."""
above: Any = intrinsic(_above)
"""above(a, b, then, otherwise) is `then` in the lanes where a > b; NaN is above nothing."""
root: Any = intrinsic(_root)
"""root(value) is the square root."""
total: Any = intrinsic(_total)
"""total(value) is the sum of the lanes."""
lesser: Callable[[float, float], float] = _chooser("<")
greater: Callable[[float, float], float] = _chooser(">")
"""min and max of two plain floats. The built-in ones take far longer to compile."""


def _define(operations: tuple[Any, Any], instruction: str) -> None:
    def result(left: Any, right: Any) -> Any:
        return _LANES if _LANES in (left, right) else None

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return getattr(builder, instruction)(*_vectors(context, builder, signature, values))

    for operation in operations:
        type_callable(operation)(lambda _: result)
        for pair in ((_LANES, _LANES), (_LANES, types.Number), (types.Number, _LANES)):
            lower_builtin(operation, *pair)(emit)


_define((operator.add, operator.iadd), "fadd")
_define((operator.sub, operator.isub), "fsub")
_define((operator.mul, operator.imul), "fmul")
_define((operator.truediv, operator.itruediv), "fdiv")
