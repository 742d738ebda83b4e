"""Open tasks as all-day events (RFC 5545)."""

import re
from collections.abc import Iterator
from datetime import date, timedelta

import polars as pl

from pipelines.exports.wording import site_title, task_text
from pipelines.planning.evidence import rows_of
from pipelines.site import Site
from pipelines.store import digest

_LINE_BYTES = 75


def to_icalendar(site: Site, tasks: pl.DataFrame, as_of: date) -> bytes:
    lines = [
        "BEGIN:VCALENDAR",
        "VERSION:2.0",
        "PRODID:-//bess-health//maintenance plan//EN",
        f"X-WR-CALNAME:{_text(site_title(site))}",
    ]
    for task in rows_of(tasks):
        description = f"{task_text(site, task)} Due {task['due_date']}. Task {task['task_key']}."
        lines += [
            "BEGIN:VEVENT",
            f"UID:{task['task_key']}-{digest(site.name)[:8]}@bess-health",
            f"DTSTAMP:{as_of:%Y%m%d}T000000Z",
            # A calendar takes an update only if this number has risen.
            f"SEQUENCE:{max((as_of - site.plant.commissioned).days, 0)}",
            f"DTSTART;VALUE=DATE:{task['planned_date']:%Y%m%d}",
            f"DTEND;VALUE=DATE:{task['planned_end_date'] + timedelta(1):%Y%m%d}",
            f"SUMMARY:{_text(task['title'])}",
            f"DESCRIPTION:{_text(description)}",
            f"LOCATION:{_text(site.name + ', ' + task['asset_id'])}",
            f"PRIORITY:{2 * task['priority'] - 1}",
            f"CATEGORIES:{_text(task['action'])}",
            "TRANSP:TRANSPARENT",
            "END:VEVENT",
        ]
    lines.append("END:VCALENDAR")
    return b"".join(piece + b"\r\n" for line in lines for piece in _folded(line))


def _text(text: str) -> str:
    escaped = re.sub(r"\r\n?|\n", r"\\n", re.sub(r"([\\;,])", r"\\\1", text))
    return re.sub(r"[\x00-\x1f\x7f]", " ", escaped)


def _folded(line: str) -> Iterator[bytes]:
    piece = b""
    for character in map(str.encode, line):
        if len(piece) + len(character) > _LINE_BYTES:
            yield piece
            piece = b" "
        piece += character
    yield piece
