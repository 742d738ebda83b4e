"""Sixteen short numbers at a time, to and from Parquet's packed bits, for compiled code.

They take `2 * width` bytes, and up to eight bytes beyond those are touched.
"""

from typing import Any

from llvmlite import ir
from numba import types

from pipelines.samples.instructions import (
    LANE,
    WORD,
    call,
    each,
    instruction,
    load,
    shuffled,
    store,
)

AT_ONCE = 16
MOST_WIDTH = 15
"""Each four numbers then lie within one word."""

_SHORTS, _WORDS = ir.VectorType(ir.IntType(16), AT_ONCE), ir.VectorType(WORD, 4)
_BOTH_HALVES = 0x0000_0001_0000_0001


@instruction(types.void)
def unpack_codes(builder: Any, packed: Any, at: Any, width: Any, codes: Any, to: Any) -> None:
    """From byte `at` of `packed` into `codes[to:]`."""
    store(builder, codes, to, _unpacked(builder, packed, at, width))


@instruction(types.UniTuple(types.int64, 2))
def span_of_steps(builder: Any, values: Any, at: Any) -> tuple[Any, ...]:
    """The least and the greatest step to the 64 values from `at`, held within 16 bits."""
    steps = _steps(builder, values, at, 64)
    names = (f"llvm.vector.reduce.{kind}.v64i16" for kind in ("smin", "smax"))
    return tuple(builder.sext(call(builder, name, _SHORTS.element, steps), WORD) for name in names)


@instruction(types.void)
def pack_steps(
    builder: Any, values: Any, at: Any, least: Any, width: Any, packed: Any, to: Any
) -> None:
    """The steps to `values[at:]`, each less `least`, from byte `to` of `packed`."""
    steps = builder.sub(_steps(builder, values, at, AT_ONCE), each(builder, least, _SHORTS))
    words, (places, odd) = builder.bitcast(steps, _WORDS), _places(builder, to, width)
    for mask, near, far in reversed(_halvings(builder, width)):
        words = _moved(builder, words, mask, far, near)
    # A word that begins within a byte repeats the end of the word before it.
    whole = each(builder, builder.and_(builder.mul(width, WORD(4)), WORD(~7)), _WORDS)
    shared = builder.lshr(shuffled(builder, words, [4, 0, 4, 2]), whole)
    words = builder.or_(builder.shl(words, odd), shared)
    for lane, place in enumerate(places):
        store(builder, packed, place, builder.extract_element(words, LANE(lane)))


@instruction(types.int64)
def unpack_steps(
    builder: Any, packed: Any, at: Any, width: Any, least: Any, before: Any, values: Any, to: Any
) -> Any:
    """Undo `pack_steps` into `values[to:]`, after the value `before`. Returns the last value."""
    sums = builder.add(_unpacked(builder, packed, at, width), each(builder, least, _SHORTS))
    lanes = range(AT_ONCE)
    # Running sums within each half, and then the first half's total added to the second.
    for order in (
        *([n - apart if n % 8 >= apart else AT_ONCE for n in lanes] for apart in (1, 2, 4)),
        [7 if n >= 8 else AT_ONCE for n in lanes],
    ):
        sums = builder.add(sums, shuffled(builder, sums, order))
    store(builder, values, to, builder.add(sums, each(builder, before, _SHORTS)))
    return builder.add(before, builder.sext(builder.extract_element(sums, LANE(AT_ONCE - 1)), WORD))


def _unpacked(builder: Any, packed: Any, at: Any, width: Any) -> Any:
    (places, odd), words = _places(builder, at, width), _WORDS(None)
    for lane, place in enumerate(places):
        words = builder.insert_element(words, load(builder, packed, place, WORD), LANE(lane))
    words = builder.lshr(words, odd)
    for mask, near, far in _halvings(builder, width):
        words = _moved(builder, words, mask, near, far)
    return builder.bitcast(words, _SHORTS)


def _steps(builder: Any, values: Any, at: Any, count: int) -> Any:
    """Each value less the one before it."""
    kind = ir.VectorType(_SHORTS.element, count)
    both = (load(builder, values, end, kind) for end in (at, builder.sub(at, WORD(1))))
    return call(builder, f"llvm.ssub.sat.v{count}i16", kind, *both)


def _places(builder: Any, at: Any, width: Any) -> tuple[list[Any], Any]:
    """The byte in which each four numbers begin, and the bits before them in that byte."""
    bits = [builder.mul(width, WORD(4 * n)) for n in range(4)]
    odd = shuffled(builder, each(builder, builder.and_(bits[1], WORD(7)), _WORDS), [4, 0, 4, 0])
    return [builder.add(at, builder.lshr(bit, WORD(3))) for bit in bits], odd


def _halvings(builder: Any, width: Any) -> list[tuple[Any, ...]]:
    """Of fours, then of pairs: the lower half's mask, and where the upper lies packed and apart."""
    twice = builder.add(width, width)
    of_pair, of_one = (builder.sub(builder.shl(WORD(1), n), WORD(1)) for n in (twice, width))
    steps = (of_pair, twice, WORD(32)), (builder.mul(of_one, WORD(_BOTH_HALVES)), width, WORD(16))
    return [tuple(each(builder, number, _WORDS) for number in step) for step in steps]


def _moved(builder: Any, words: Any, mask: Any, source: Any, target: Any) -> Any:
    upper = builder.shl(builder.and_(builder.lshr(words, source), mask), target)
    return builder.or_(builder.and_(words, mask), upper)
