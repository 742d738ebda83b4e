"""Calendar dates in the usual spellings."""

import re
import unicodedata
from datetime import date

from pipelines.reading.spelling import Spelling

_MONTHS = [
    "jan ene gen sty",
    "feb fev",
    "mar mrz maa mrt maer",
    "apr avr abr",
    "may mai mei mag maj",
    "jun juin giu",
    "jul juil lug",
    "aug aou ago",
    "sep set",
    "oct okt ott out",
    "nov",
    "dec dez dic",
]
_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? ")
_YEAR_FIRST = re.compile(r"(\d{4})([-/.]?)(\d\d?)\2(\d\d?)")
_YEAR_LAST = re.compile(r"(\d\d?)([-/.]) ?(\d\d?)\2 ?(\d{4}|\d\d)")
_DAY = r"(?P<day>\d\d?)(?:st|nd|rd|th)?"
_MONTH, _YEAR, _GAP = r"(?P<month>[a-z]{3,})", r"(?P<year>\d{4}|\d\d)", r"[-/., ]*"
_NAMED = [
    re.compile(_GAP.join([_DAY, _MONTH, _YEAR])),
    re.compile(f"{_MONTH}{_GAP}{_DAY}[-/., ]+{_YEAR}"),
    re.compile(_GAP.join([r"(?P<year>\d{4})", _MONTH, _DAY])),
]


def looks_like_date(text: str) -> bool:
    text = _plain(text)
    return any(pattern.fullmatch(text) for pattern in (_YEAR_FIRST, _YEAR_LAST, *_NAMED))


def observe_date(text: str, spelling: Spelling) -> None:
    """Note the order of day and month, if this date is the first to prove it."""
    if not spelling.date_order and (match := _YEAR_LAST.fullmatch(_plain(text))):
        first, second = int(match[1]), int(match[3])
        if (first > 12) != (second > 12):
            spelling.date_order = "dmy" if first > 12 else "mdy"


def parse_date(text: str, spelling: Spelling) -> date | None:
    """None if the text is not shaped like a date; ValueError if it is ambiguous or impossible."""
    plain, note = _plain(text), ""
    if match := _YEAR_FIRST.fullmatch(plain):
        year, month, day = int(match[1]), int(match[3]), int(match[4])
    elif match := _YEAR_LAST.fullmatch(plain):
        year, day, month = int(match[4]), int(match[1]), int(match[3])
        # Nobody who separates with points puts the month first.
        if not spelling.date_order and day != month and match[2] != "." and min(day, month) <= 12:
            spelling.look_further()
            if not spelling.date_order:
                raise ValueError(
                    f"{text!r} could have the day or the month first, and no date in the file "
                    f"settles it. {spelling.order_hint}"
                )
        if spelling.date_order == "mdy":
            day, month = month, day
        if spelling.date_order:
            note = f" with the {'day' if spelling.date_order == 'dmy' else 'month'} first"
    elif match := next(filter(None, (pattern.fullmatch(plain) for pattern in _NAMED)), None):
        year, day, month = int(match["year"]), int(match["day"]), _month(match["month"])
    else:
        return None
    try:
        return date(year if year > 99 else year + (2000 if year < 70 else 1900), month, day)
    except ValueError:
        raise ValueError(f"{text!r} is not a date{note}.") from None


def _month(name: str) -> int:
    return next((n for n, m in enumerate(_MONTHS, 1) if name.startswith(tuple(m.split()))), 0)


def _plain(text: str) -> str:
    letters = unicodedata.normalize("NFKD", text.lower())
    bare = "".join(letter for letter in letters if not unicodedata.combining(letter))
    return _WEEKDAY.sub("", re.sub("[\u5e74\u6708]", "-", bare).removesuffix("\u65e5").strip())
