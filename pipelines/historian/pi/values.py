"""From a stream's JSON to arrays."""

import math
import uuid
from typing import Any, NamedTuple, TypedDict

import msgspec
import numpy as np
import pyarrow as pa

from pipelines.errors import BessError
from pipelines.historian.pi.bulk import find_runs
from pipelines.samples.events import Events

LOST = math.inf
"""Stands for a value that the server has but failed to send. A bad state is NaN."""

# A smaller answer is not worth loading the kernels for.
_BULK_FROM_BYTES = 16_000
_INSTANT = pa.timestamp("ns", "UTC")


class Page(NamedTuple):
    """One stream's part of one answer."""

    events: Events
    size: int
    """The values sent, with those that have no time."""
    last: str
    """The last timestamp as the server wrote it, which keeps the seventh digit of a fraction."""
    errors: Any = None
    """What the server says of the first value that it failed to send."""


class _Value(msgspec.Struct, gc=False, rename="pascal"):
    timestamp: str | None = None
    value: Any = None
    good: bool | None = True
    questionable: bool | None = False
    errors: Any = None
    web_exception: Any = None


class _Stream(TypedDict, total=False):
    WebId: str
    Items: msgspec.Raw
    Errors: Any
    WebException: Any


class _Answer(TypedDict, total=False):
    Items: list[_Stream]
    Errors: Any
    WebException: Any


_VALUES = msgspec.json.Decoder(list[_Value] | None)
_ANSWER = msgspec.json.Decoder(_Answer)


def decode_answer(text: memoryview) -> Any:
    """A stream set, with each stream's `Items` ready for `decode_page`.

    The lists that can be read in bulk are cut out first, so the decoder sees only what is left.
    """
    pages, pieces, at, token = {}, list[bytes | memoryview](), 0, uuid.uuid4().hex
    for start, end, events, last in find_runs(text) if len(text) >= _BULK_FROM_BYTES else ():
        stand_in = f'"{token}-{start}"'.encode()
        pages[stand_in] = Page(events, len(events.values), last)
        pieces += [text[at:start], stand_in]
        at = end
    answer: Any = _ANSWER.decode(b"".join([*pieces, text[at:]]) if pages else text)
    for stream in answer.get("Items", ()) if pages else ():
        stream["Items"] = pages.get(bytes(stream.get("Items", b"")), stream.get("Items"))
    return answer


def decode_page(items: Page | msgspec.Raw | list[Any] | None) -> Page:
    """A stream's `Items`: read already, undecoded JSON, or a list."""
    try:
        if isinstance(items, msgspec.Raw):
            return _one_by_one(_VALUES.decode(items) or [])
        if isinstance(items, Page):
            return items
        return _one_by_one(msgspec.convert(items or [], list[_Value]))
    except (msgspec.DecodeError, pa.ArrowException) as error:
        raise BessError(f"PI Web API sent a value that cannot be understood: {error}") from None


def _one_by_one(items: list[_Value]) -> Page:
    errors = next((said for one in items if (said := one.errors or one.web_exception)), None)
    timed = [one for one in items if one.timestamp]
    if len(timed) < len(items) and not errors:
        raise BessError("PI Web API sent a value without a timestamp.")
    stamps = pa.array([one.timestamp for one in timed], pa.string())
    time_us = stamps.cast(_INSTANT).view(pa.int64()).to_numpy() // 1000
    values = np.array([_measurement(one) for one in timed], np.float64)
    last = timed[-1].timestamp if timed else None
    return Page(Events(time_us, values), len(items), last or "", errors)


def _measurement(item: _Value) -> float:
    """A bad value can be a plain number, and a state's number is a code."""
    if item.errors or item.web_exception:
        return LOST
    if not item.good or item.questionable or type(item.value) not in (float, int, str):
        return math.nan
    try:
        number = float(item.value)
    except ValueError:
        return math.nan
    return number if math.isfinite(number) else math.nan
