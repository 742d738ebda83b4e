"""Finding and reading the lists of nothing but good numbers in an answer, in one pass.

Any JSON decoder spends most of its time on the fields that every value repeats, and on making a
Python object of each. Here the server's compact spelling is matched eight bytes at a time. A list
that departs from it in any byte is left to the decoder.
"""

from typing import NamedTuple

import numpy as np
import pyarrow as pa
from numba import njit, uint64
from numpy.typing import NDArray

from models.series import Floats, Ints
from pipelines.samples.events import Events
from pipelines.samples.varints import Bytes, Words, words_of

"""The eight bytes that begin at each byte."""


class Run(NamedTuple):
    """One list, with its place in the answer."""

    start: int
    end: int
    events: Events
    last: str
    """The last timestamp as the server wrote it."""


_HEAD, _MIDDLE, _TAIL = b'{"Timestamp":"', b'Z","Value":', b',"Good":true,"Questionable":false}'
_HEAD_BYTES, _MIDDLE_BYTES, _TAIL_BYTES = len(_HEAD), len(_MIDDLE), len(_TAIL)
_HEAD_WORDS, _MIDDLE_WORDS, _TAIL_WORDS = (
    words_of(part).copy() for part in (_HEAD, _MIDDLE, _TAIL)
)
_TO_CLOCK, _TO_SECONDS = len("2024-03-01T"), len("2024-03-01T10:00:00")
_SHORTEST = len(_HEAD + _MIDDLE + _TAIL) + _TO_SECONDS + len("0,")
_OPEN, _CLOSE, _COMMA, _POINT, _MINUS, _PLUS, _ZERO, _COLON, _T, _E = b"[],.-+0:Te"
_DAYS_BEFORE = np.cumsum([0, 31, 28, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31])
# Up to here, both the digits and the power of ten are exact, and so their quotient is too.
_EXACT_DIGITS = 15
_TENS = 10.0 ** np.arange(_EXACT_DIGITS + 1)
_NO_DAY = -(2**40)
# Digits are not followed to the very end, so that the few bytes after them can always be read.
_SLACK = 16
_kernel = njit(cache=True, nogil=True, error_model="numpy")


def find_runs(text: memoryview) -> list[Run]:
    """Every list in `text` that holds only good, finite numbers with their times in UTC."""
    if not (room := len(text) // _SHORTEST):
        return []
    time_us, values = np.empty(room + 1, np.int64), np.empty(room + 1)
    spelt, codes, words = (
        np.empty(2 * room + 2, np.int32),
        np.frombuffer(text, np.uint8),
        words_of(text),
    )
    codes.flags.writeable = words.flags.writeable = False
    runs, at, first = [], 0, 0
    while at < len(text):
        into = time_us[first:], values[first:], spelt
        start, at, count, long, last = _next_run(codes, words, at, *into)
        found = Events(time_us[first : first + count], values[first : first + count])
        if count and (not long or _fill_long(text, spelt[: 2 * long], found.values)):
            stamp = bytes(text[last : last + 2 * _TO_SECONDS]).partition(b'"')[0].decode()
            runs.append(Run(start, at, found, stamp))
            first += count
    return runs


def _fill_long(text: memoryview, edges: NDArray[np.int32], values: Floats) -> bool:
    """Arrow reads the numbers with many digits or an exponent; False if one is not finite."""
    # What lies between two of them is a null, so nothing is copied.
    every_other = bytes([0b01010101]) * (len(edges) // 8 + 1)
    buffers = [pa.py_buffer(part) for part in (every_other, edges, text)]
    try:
        numbers = pa.Array.from_buffers(pa.string(), len(edges) - 1, buffers).cast(pa.float64())
    except pa.ArrowInvalid:
        return False
    values[np.isnan(values)] = np.frombuffer(numbers.buffers()[1], np.float64, len(numbers))[::2]
    return bool(np.isfinite(values).all())


@_kernel
def _next_run(
    text: Bytes, words: Words, at: int, time_us: Ints, values: Floats, spelt: NDArray[np.int32]
) -> tuple[int, int, int, int, int]:
    """Read the next list from `at`. A long number becomes NaN, and its two edges go in `spelt`.

    Returns the list's start and end, its count of values and of long ones, and where its last time
    begins. For a list of another kind the count is 0, and the end is where to go on looking.
    """
    while at < len(text) and text[uint64(at)] != _OPEN:
        at += 1
    start, count, long, day, known = at, 0, 0, _NO_DAY, -1
    # `at` is on the bracket or the comma before a value.
    while at + _SHORTEST < len(text) and _holds(words, at + 1, _HEAD_WORDS):
        stamp = at + 1 + _HEAD_BYTES
        if known < 0 or not _same_day(words, stamp, known):
            day, known = _day(text, stamp), stamp
        micros, at = _clock(text, stamp + _TO_CLOCK)
        if day == _NO_DAY or micros < 0 or not _holds(words, at, _MIDDLE_WORDS):
            break
        begins = at + _MIDDLE_BYTES
        value, at = _number(text, begins)
        if at < 0 or not _holds(words, at, _TAIL_WORDS) or at + _TAIL_BYTES >= len(text):
            break
        if np.isnan(value):
            spelt[2 * long], spelt[2 * long + 1], long = begins, at, long + 1
        time_us[count], values[count] = day * 86_400_000_000 + micros, value
        count, at = count + 1, at + _TAIL_BYTES
        if text[uint64(at)] == _CLOSE:
            return start, at + 1, count, long, stamp
        if text[uint64(at)] != _COMMA:
            break
    return start, start + 1, 0, 0, 0


@_kernel
def _holds(words: Words, at: int, part: Words) -> bool:
    last = len(part) - 1
    if at + last >= len(words):
        return False
    differs = words[uint64(at + last)] ^ part[last]
    for n in range(0, last, 8):
        differs |= words[uint64(at + n)] ^ part[n]
    return bool(differs == 0)


@_kernel
def _same_day(words: Words, one: int, other: int) -> bool:
    """The date and its T take eleven bytes."""
    a, b = uint64(one), uint64(other)
    return bool(words[a] == words[b] and words[a + uint64(3)] == words[b + uint64(3)])


@_kernel
def _two(text: Bytes, at: int) -> int:
    """Two digits; a large number if they are not."""
    tens, ones = np.int64(text[uint64(at)]) - _ZERO, np.int64(text[uint64(at + 1)]) - _ZERO
    return int(10 * tens + ones) if 0 <= tens <= 9 and 0 <= ones <= 9 else 10_000


@_kernel
def _day(text: Bytes, at: int) -> int:
    """Days since 1970, in the years whose every fourth is a leap year."""
    year, month = 100 * _two(text, at) + _two(text, at + 2), _two(text, at + 5)
    day, marks = _two(text, at + 8), text[at + 4] == text[at + 7] == _MINUS and text[at + 10] == _T
    if not (marks and 1970 <= year < 2100 and 1 <= month <= 12):
        return _NO_DAY
    leap = int(year % 4 == 0)
    if not 1 <= day <= _DAYS_BEFORE[month] - _DAYS_BEFORE[month - 1] + leap * (month == 2):
        return _NO_DAY
    before = 365 * (year - 1970) + (year - 1969) // 4 + _DAYS_BEFORE[month - 1] + leap * (month > 2)
    return int(before + day - 1)


@_kernel
def _clock(text: Bytes, at: int) -> tuple[int, int]:
    """Whole microseconds since midnight, or -1; and where the time ends."""
    hour, minute, second = _two(text, at), _two(text, at + 3), _two(text, at + 6)
    marks = text[uint64(at + 2)] == text[uint64(at + 5)] == _COLON
    if not marks or hour > 23 or minute > 59 or second > 59:
        return -1, at
    micros, at = 1_000_000 * (3600 * hour + 60 * minute + second), at + 8
    if text[uint64(at)] != _POINT:
        return micros, at
    fraction, end = _digits(text, at + 1, 0)
    if not 1 <= end - at - 1 <= 9:
        return -1, at
    return micros + fraction * int(_TENS[9 - (end - at - 1)]) // 1000, end


@_kernel
def _digits(text: Bytes, at: int, number: int) -> tuple[int, int]:
    """`number` with the digits from `at` appended, and where they end."""
    while at + _SLACK < len(text) and _ZERO <= text[uint64(at)] <= _ZERO + 9:
        number, at = 10 * number + int(np.int64(text[uint64(at)])) - _ZERO, at + 1
    return number, at


@_kernel
def _number(text: Bytes, at: int) -> tuple[float, int]:
    """A JSON number, or NaN for a long one; and where it ends, or -1 if it is none."""
    negative = text[uint64(at)] == _MINUS
    first = at + negative
    digits, at = _digits(text, first, 0)
    whole, decimals = at - first, 0
    if not whole or (whole > 1 and text[uint64(first)] == _ZERO):
        return np.nan, -1
    if text[uint64(at)] == _POINT:
        digits, end = _digits(text, at + 1, digits)
        decimals, at = end - at - 1, end
        if not decimals:
            return np.nan, -1
    if text[uint64(at)] | 0x20 == _E:
        first = at + 1 + (text[uint64(at + 1)] == _MINUS or text[uint64(at + 1)] == _PLUS)
        end = _digits(text, first, 0)[1]
        return np.nan, end if end > first else -1
    if whole + decimals > _EXACT_DIGITS:
        return np.nan, at
    return (-1.0 if negative else 1.0) * digits / _TENS[uint64(decimals)], at
