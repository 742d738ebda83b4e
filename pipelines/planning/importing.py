"""Completions from a file: a filled-in plan.xlsx, an export of Maximo or SAP, or task_log.csv."""

import re
from collections import Counter
from pathlib import Path
from typing import NamedTuple

from pipelines.planning.actions import current_tasks, make_entry, task_named
from pipelines.planning.log import Entry, Verb, appending
from pipelines.planning.task import Task
from pipelines.reading import read_table
from pipelines.reading.table import Table, plain_name
from pipelines.site import Site
from pipelines.workdir import Workdir

_ALIASES = {
    "task_key": ["key", "task", "EXTERNALREFID", "REFOBJECTKEY"],
    "date": ["done_on", "done", "completed", "completed_on", "date done", "ACTFINISH", "QMDAB"],
    "by": ["done_by"],
    "note": ["notes", "comment", "remarks"],
}
_STATUSES: dict[str, Verb | None] = {
    **dict.fromkeys(("done", "comp", "complete", "completed", "close", "closed", "noco"), "done"),
    **dict.fromkeys(("dismissed", "can", "cancelled", "canceled", "dlfl"), "dismissed"),
    "reopened": "reopened",
    **dict.fromkeys(("open", "wappr", "appr", "wsch", "wmatl", "inprg", "osno", "nopr"), None),
}
_FLAGS = {"": False, "false": False, "no": False, "0": False, "true": True, "yes": True, "1": True}


class Imported(NamedTuple):
    recorded: int
    known: int
    """Rows that an earlier import or command had recorded."""
    unfinished: int
    foreign: int
    """Rows with no key of ours: other work in the same export."""


def import_completions(
    site: Site, workdir: Workdir, path: Path, date_order: str | None = None
) -> Imported:
    """Record all of a file's completions or, if a row is wrong, none."""
    table = read_table(
        path,
        ["task_key", "date"],
        optional=["status", "by", "note", "until", "sensor_replaced"],
        aliases=_ALIASES,
        date_order=date_order,
        order_key="--date-order",
    )
    with appending(workdir) as log:
        entries, unfinished, foreign = _entries(site, table, current_tasks(workdir, log))
        known = Counter(map(_act, log))
        last: dict[str, tuple[object, ...]] = {}
        before = len(log)
        for entry in entries:
            repeated = last.get(entry.task_key) == _act(entry)
            last[entry.task_key] = _act(entry)
            if known[_act(entry)] and not repeated:
                known[_act(entry)] -= 1
            elif not repeated:
                log.append(entry)
        recorded = len(log) - before
    return Imported(recorded, len(entries) - recorded, unfinished, foreign)


def _act(entry: Entry) -> tuple[object, ...]:
    return entry.task_key, entry.status, entry.date


def _entries(site: Site, table: Table, tasks: dict[str, Task]) -> tuple[list[Entry], int, int]:
    def texts(name: str) -> list[str]:
        return table.texts(name) if name in table else [""] * len(table)

    days = table.dates("date", blanks=True, zone=site.timezone)
    untils = table.dates("until", blanks=True) if "until" in table else [None] * len(table)
    words, names, notes, flags = map(texts, ("status", "by", "note", "sensor_replaced"))
    entries, unfinished, foreign = [], 0, 0
    for row, (key, day) in enumerate(zip(table.texts("task_key"), days, strict=True)):
        # Something close to a key is more likely mistyped than another system's.
        if not re.fullmatch(r"(?i)T[A-Z0-9]{7,11}", key):
            foreign += 1
            continue
        status = _status(table, row, words[row], dated=day is not None)
        if status is None or day is None:
            unfinished += 1
            continue
        flag = _FLAGS.get(flags[row].lower())
        if flag is None:
            raise table.error(row, "sensor_replaced", f"{flags[row]!r} is neither yes nor no.")
        try:
            task = task_named(tasks, key)
            # Our own exports put an apostrophe before text that starts like a formula.
            by, note = (re.sub(r"^'(?=[=+\-@])", "", text[row]) for text in (names, notes))
            entries.append(
                make_entry(
                    site,
                    task,
                    status,
                    day,
                    by=by,
                    note=note,
                    until=untils[row],
                    sensor_replaced=flag,
                )
            )
        except ValueError as error:
            raise table.error(row, "task_key", f"{error} Nothing was recorded.") from None
    if foreign and foreign == len(table):
        raise table.error(0, "task_key", "no row holds a task key, such as T4KQ2ZB7XA.")
    return entries, unfinished, foreign


def _status(table: Table, row: int, text: str, *, dated: bool) -> Verb | None:
    if not text:
        return "done" if dated else None
    # SAP lists several statuses in one field.
    known = [_STATUSES[word] for word in map(plain_name, text.split()) if word in _STATUSES]
    if plain_name(text) not in _STATUSES and not (known and text.isupper() and "NOT" not in text):
        raise table.error(row, "status", f"{text!r} is not one of done, dismissed and open.")
    status = next(filter(None, known), None)
    if status and not dated:
        raise table.error(row, "date", f"the status is {text}, but there is no date.")
    if dated and not status:
        raise table.error(row, "status", f"the row has a date of completion, but is {text}.")
    return status
