"""Timestamps, as text, Excel serial days or seconds since 1970."""

import re
from datetime import UTC, datetime
from typing import NamedTuple
from zoneinfo import ZoneInfo

import numpy as np
import polars as pl

from models.series import EPOCH, Bools, Floats, Ints
from pipelines.reading.dates import looks_like_date, observe_date, parse_date
from pipelines.reading.spelling import CellError, Spelling

_DAY_US = 86_400_000_000
_EXCEL_EPOCH_DAYS = 25_569
_CLOCK = (
    r"[Tt\s,_]+(?P<hour>\d\d?)[:.](?P<minute>\d\d)(?:[:.](?P<second>\d\d)(?P<fraction>[.,]\d+)?)?"
    r"\s*(?P<half>[AaPp]\.?[Mm]\.?)?\s*(?P<zone>[A-Za-z]{0,5}(?:[+-]\d\d?(?::?\d\d)?)?)$"
)
_ISO = r"20[0-9]{2}-[0-9]{2}-[0-9]{2}[T ][0-9]{2}:[0-9]{2}:[0-5][0-9]"
_NUMBER = r"^\d+(?:[.,]\d*)?(?:[eE]\+?\d+)?$"
# So few take less time than loading what Arrow needs to find their repeats.
_FEW_CELLS = 1000


class Times(NamedTuple):
    time_us: Ints
    """Microseconds since 1970: in UTC, or on the wall clock where `local`."""
    local: Bools
    known: Bools
    """False where the cell is empty or not shaped like a time."""

    def where(self, keep: np.ndarray) -> "Times":
        return Times(self.time_us[keep], self.local[keep], self.known[keep])


def looks_like_time(text: str, *, numbers: bool = False) -> bool:
    """Whether a cell is shaped like a date or a time; with `numbers`, also like a serial one."""
    text = text.removeprefix("'")
    if re.match(_NUMBER, text):
        return numbers and bool(times_from_numbers(np.array([float(text.replace(",", "."))])).known)
    return looks_like_date(re.sub(_CLOCK, "", text))


def observe_times(cells: pl.Series, spelling: Spelling) -> None:
    """Note the order of day and month, if any of these cells proves it."""
    for text in cells.drop_nulls().unique().str.replace_all(f"^'|{_CLOCK}", "").unique().sort():
        observe_date(text, spelling)


def parse_times(cells: pl.Series, spelling: Spelling, zone: str) -> Times:
    """Read a column of text. `zone` gives the meaning of labels such as BST."""
    if len(cells) <= _FEW_CELLS:
        return _parse_distinct(cells.fill_null(""), spelling, zone)
    # Tags share their timestamps, so each spelling is parsed once.
    coded = cells.fill_null("").to_arrow().dictionary_encode()
    index = coded.indices.to_numpy()
    try:
        distinct = _parse_distinct(pl.Series(coded.dictionary, dtype=pl.String), spelling, zone)
    except CellError as error:
        raise CellError(int(np.argmax(index == error.row)), str(error)) from None
    return distinct.where(index)


def times_from_numbers(numbers: Floats | Ints) -> Times:
    """Excel serial days, or seconds, milli-, micro- or nanoseconds since 1970, told by size."""
    serial = (numbers >= 25_569) & (numbers < 73_051)
    time_us, known = np.zeros(len(numbers), np.int64), serial.copy()
    # A serial day resolves no better than a millisecond.
    time_us[serial] = np.round((numbers[serial] - _EXCEL_EPOCH_DAYS) * 86_400_000) * 1000
    for per_second in (1, 1e3, 1e6, 1e9):
        fits = (numbers >= 3e8 * per_second) & (numbers < 4.1e9 * per_second)
        time_us[fits] = np.round(numbers[fits] * (1e6 / per_second))
        known |= fits
    return Times(time_us, serial, known)


def _parse_iso(text: pl.Series, zone: str) -> Times | None:
    """The quick way, for a column of nothing but times such as 2024-01-31T23:59:59.5+01:00."""
    first = re.fullmatch(rf"({_ISO}(?:\.\d{{1,6}})?)(.*)", text[0]) if len(text) else None
    if first is None or not re.fullmatch(r"|Z|[+-]\d\d:?\d\d", first[2]):
        return None
    digits = len(first[1]) - len("2024-01-31T23:59:59.")
    fraction = rf"\.\d{{{digits}}}" if digits > 0 else ""
    if not text.str.contains(f"^{_ISO}{fraction}{first[2].replace('+', '[+]')}$").all():
        return None
    spelling = f"%Y-%m-%d{first[1][10]}%H:%M:%S" + ("%.f" if fraction else "")
    wall = text.str.head(len(first[1])).str.to_datetime(
        spelling, time_unit="us", strict=False, cache=False
    )
    if wall.has_nulls():
        return None
    offset_s, known = _offsets_s(pl.Series([first[2]]), zone)[0], np.ones(len(text), bool)
    time_us = wall.dt.epoch("us").to_numpy() - (offset_s or 0) * 1_000_000
    return Times(time_us, known & (offset_s is None), known)


def _parse_distinct(text: pl.Series, spelling: Spelling, zone: str) -> Times:
    if (times := _parse_iso(text, zone)) is not None:
        return times
    text = text.str.normalize("NFKC").str.strip_prefix("'")
    clock = text.str.extract_groups(_CLOCK).struct.unnest()
    days = text.str.replace(_CLOCK, "")
    numeric = text.str.contains(_NUMBER) & ~text.str.contains(r"^(19|20)\d{6}$")
    day_number = _day_numbers(days.set(numeric, ""), spelling)
    known = day_number.is_not_null().to_numpy()

    hour, minute, second = (
        clock[part].cast(pl.Int64).fill_null(0).to_numpy() for part in ("hour", "minute", "second")
    )
    half = clock["half"].str.head(1).str.to_lowercase().fill_null("")
    halved, afternoon = (half != "").to_numpy(), (half == "p").to_numpy()
    last_hour = np.where(halved, 12, np.where(minute + second == 0, 24, 23))
    impossible = known & ((hour > last_hour) | (minute > 59) | (second > 60))
    if impossible.any():
        row = int(np.argmax(impossible))
        raise CellError(row, f"{text[row]!r} has no such time of day.")
    hour = np.where(halved, hour % 12 + 12 * afternoon, hour)
    fraction = clock["fraction"].str.replace("^.", "0.").cast(pl.Float64).fill_null(0.0)
    offset_s = _offsets_s(clock["zone"].fill_null("").set(day_number.is_null(), ""), zone)
    seconds = hour * 3600 + minute * 60 + second - offset_s.fill_null(0).to_numpy()
    time_us = day_number.fill_null(0).to_numpy() * _DAY_US + seconds * 1_000_000
    time_us += np.round(fraction.to_numpy() * 1e6).astype(np.int64)
    times = Times(time_us, offset_s.is_null().to_numpy(), known)
    if not numeric.any():
        return times
    numbers = text.str.replace(",", ".", literal=True).cast(pl.Float64, strict=False)
    serial = times_from_numbers(numbers.fill_null(0.0).to_numpy())
    use = numeric.to_numpy()
    return Times(*(np.where(use, a, b) for a, b in zip(serial, times, strict=True)))


def _day_numbers(days: pl.Series, spelling: Spelling) -> pl.Series:
    distinct = days.unique(maintain_order=True)
    for text in distinct:
        observe_date(text, spelling)
    numbers = []
    for text in distinct:
        try:
            day = parse_date(text, spelling)
        except ValueError as error:
            raise CellError((days == text).arg_true()[0], str(error)) from None
        numbers.append(day and (day - EPOCH).days)
    return days.replace_strict(distinct, pl.Series(numbers, dtype=pl.Int64)).cast(pl.Int64)


def zone_labels(zone: str) -> dict[str, int]:
    """The zone's names for winter and summer time, with their seconds east of UTC."""
    moments = (datetime(2024, month, 15, tzinfo=ZoneInfo(zone)) for month in (1, 7))
    labels = {
        str(m.tzname()): int(m.replace(tzinfo=UTC).timestamp() - m.timestamp()) for m in moments
    }
    return labels | ({"MEZ": 3600, "MESZ": 7200} if "CEST" in labels else {})


def _offsets_s(labels: pl.Series, zone: str) -> pl.Series:
    """Seconds east of UTC; null for a time with no zone."""
    named = {"Z": 0, "UTC": 0, "GMT": 0} | zone_labels(zone)
    offsets: dict[str, int | None] = {"": None}
    for label in labels.unique():
        if match := re.fullmatch(r"(?:UTC|GMT)?([+-])(\d\d?):?(\d\d)?", label.upper()):
            offsets[label] = int(match[1] + "60") * (60 * int(match[2]) + int(match[3] or 0))
        elif label.upper() in named:
            offsets[label] = named[label.upper()]
        elif label:
            cause = f"{label!r} is neither UTC nor a name for the time in {zone}."
            raise CellError((labels == label).arg_true()[0], cause)
    return labels.replace_strict(offsets, return_dtype=pl.Int64)
