"""Eight numbers at a time, for compiled code whose loops are too short for Numba to vectorise.

`Lanes` add, subtract and multiply with each other and with single numbers. The compiler maps them
to whatever registers the processor has. As elsewhere in compiled code, no index is checked.

The design is this project's own.
"""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import njit, types
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from models.series import Floats

LANES = 8
Lanes = Any
"""They exist only inside a kernel."""

_VECTOR = ir.VectorType(ir.DoubleType(), LANES)
_LANE = ir.IntType(32)


class _LanesType(types.Type):
    pass


_LANES = _LanesType("lanes")
register_model(_LanesType)(lambda manager, kind: models.PrimitiveModel(manager, kind, _VECTOR))


def _shuffled(builder: Any, vector: Any, order: list[int]) -> Any:
    return builder.shuffle_vector(vector, vector, ir.VectorType(_LANE, LANES)(order))


def _vectors(context: Any, builder: Any, signature: Any, arguments: Any) -> list[Any]:
    """The arguments, with a single number in every lane."""

    def vector(value: Any, kind: Any) -> Any:
        if kind == _LANES:
            return value
        number = context.cast(builder, value, kind, types.float64)
        first = builder.insert_element(_VECTOR(ir.Undefined), number, _LANE(0))
        return _shuffled(builder, first, [0] * LANES)

    return list(map(vector, arguments, signature.args))


def _emitting(emit: Callable[..., Any]) -> Callable[..., Any]:
    return lambda *call: emit(call[1], *_vectors(*call))


def _overload(operation: Any, instruction: str) -> None:
    def emit(builder: Any, one: Any, other: Any) -> Any:
        return getattr(builder, instruction)(one, other, flags=["contract"])

    type_callable(operation)(
        lambda _: lambda one, other: _LANES if _LANES in (one, other) else None
    )
    for kinds in ((_LANES, _LANES), (_LANES, types.Number), (types.Number, _LANES)):
        lower_builtin(operation, *kinds)(_emitting(emit))


_overload(operator.add, "fadd")
_overload(operator.iadd, "fadd")
_overload(operator.sub, "fsub")
_overload(operator.mul, "fmul")


def _lesser(builder: Any, one: Any, other: Any) -> Any:
    return builder.select(builder.fcmp_ordered("<", one, other), one, other)


def _greater(builder: Any, one: Any, other: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", one, other), one, other)


def _between(builder: Any, low: Any, key: Any, high: Any, value: Any) -> Any:
    above, below = builder.fcmp_ordered("<=", low, key), builder.fcmp_ordered("<", key, high)
    return builder.select(builder.and_(above, below), value, _VECTOR(None))


def _reduction(combine: Callable[..., Any]) -> Any:
    def emit(builder: Any, vector: Any) -> Any:
        for apart in (4, 2, 1):
            others = _shuffled(builder, vector, [lane ^ apart for lane in range(LANES)])
            vector = combine(builder, vector, others)
        return builder.extract_element(vector, _LANE(0))

    return intrinsic(lambda _, lanes: (types.float64(lanes), _emitting(emit)))


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    array = context.make_array(signature.args[0])(context, builder, arguments[0])
    return builder.bitcast(builder.gep(array.data, [arguments[1]]), _VECTOR.as_pointer())


def _is_flat(array: Any) -> bool:
    return bool(array.layout == "C" and array.dtype == types.float64)


def _load(_: Any, array: Any, at: Any) -> Any:
    def emit(*call: Any) -> Any:
        return call[1].load(_address(*call), align=8)

    return (_LANES(array, types.int64), emit) if _is_flat(array) else None


def _store(_: Any, array: Any, at: Any, lanes: Any) -> Any:
    def emit(*call: Any) -> None:
        call[1].store(call[3][2], _address(*call), align=8)

    return (types.void(array, types.int64, _LANES), emit) if _is_flat(array) else None


load: Callable[..., Lanes] = intrinsic(_load)
"""`load(array, at)`: the array is contiguous, and `at` counts as if it were flat."""
store: Callable[..., None] = intrinsic(_store)
each: Callable[..., Lanes] = intrinsic(lambda _, x: (_LANES(x), _emitting(lambda _, v: v)))
"""One number in every lane."""
lesser: Callable[..., Lanes] = intrinsic(lambda _, a, b: (_LANES(a, b), _emitting(_lesser)))
greater: Callable[..., Lanes] = intrinsic(lambda _, a, b: (_LANES(a, b), _emitting(_greater)))
between: Callable[..., Lanes] = intrinsic(
    lambda _, low, key, high, value: (_LANES(low, key, high, value), _emitting(_between))
)
"""`value` where `low <= key < high`, and zero elsewhere."""
total: Callable[[Lanes], float] = _reduction(lambda builder, one, other: builder.fadd(one, other))
least: Callable[[Lanes], float] = _reduction(_lesser)
most: Callable[[Lanes], float] = _reduction(_greater)


@njit(cache=True, nogil=True)
def aligned(size: int) -> Floats:
    """An empty array in which no lanes lie across two lines of the processor's cache.

    Parameters
    ----------
    size
        Its length.

    Returns
    -------
    array
        Not filled.
    """
    room = np.empty(size + LANES)
    start = -np.int64(room.ctypes.data // 8) % LANES
    return room[start : start + size]


@njit(cache=True, nogil=True)
def gram(table: Floats) -> Floats:
    """A table's transpose times the table.

    Over some dozens of columns this is thrice as quick as BLAS with AVX-512, but slower without.

    Parameters
    ----------
    table
        With at least sixteen columns.

    Returns
    -------
    products
        Of each pair of columns.
    """
    rows, width = table.shape
    if width < 2 * LANES:
        raise ValueError("the table is too narrow")
    found, flat = np.empty((width, width)), np.ascontiguousarray(table).reshape(-1)
    for top in range(0, width, 4):
        # The last blocks overlap those before them.
        i = min(top, width - 4)
        for left in range(0, i + 4, 2 * LANES):
            j = min(left, width - 2 * LANES)
            a0 = a1 = a2 = a3 = b0 = b1 = b2 = b3 = each(0.0)
            for row in range(rows):
                a, b = load(flat, row * width + j), load(flat, row * width + j + LANES)
                at = np.uint64(row * width + i)
                x0, x1 = flat[at], flat[at + np.uint64(1)]
                x2, x3 = flat[at + np.uint64(2)], flat[at + np.uint64(3)]
                a0, a1, a2, a3 = a0 + x0 * a, a1 + x1 * a, a2 + x2 * a, a3 + x3 * a
                b0, b1, b2, b3 = b0 + x0 * b, b1 + x1 * b, b2 + x2 * b, b3 + x3 * b
            for n, (a, b) in enumerate(((a0, b0), (a1, b1), (a2, b2), (a3, b3))):
                store(found, (i + n) * width + j, a)
                store(found, (i + n) * width + j + LANES, b)
    for i in range(width):
        for j in range(i):
            found[j, i] = found[i, j]
    return found
