"""The questions that one stream set can be asked, with no value lost to `maxCount`."""

import re
from collections.abc import Collection
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from pipelines.errors import BessError
from pipelines.historian.pi.client import PiClient
from pipelines.historian.pi.failures import PiError
from pipelines.historian.pi.values import Page, decode_answer, decode_page
from pipelines.samples.events import Events

OF_A_POINT = frozenset({400, 403, 404, 405, 409, 410, 414, 500, 501})
"""Statuses that one bad point in a stream set may cause."""

_OVER_LIMIT = re.compile(r"greater than the maximum allowed\D*(\d+)?")
_OF_STREAMS = "Errors;WebException;Items.WebId;Items.Errors;Items.WebException"
_OF_VALUES = ("Timestamp", "Value", "Good", "Questionable", "Errors", "WebException")
_FIELDS = ";".join([_OF_STREAMS, *(f"Items.Items.{name}" for name in _OF_VALUES)])
_SUMMARY_FIELDS = f"{_OF_STREAMS};Items.Items.Type;Items.Items.Value.Value;Items.Items.Value.Good"
_SUMMARIES = ("Count", "Average", "PercentGood")


class Reading(NamedTuple):
    events: Events
    error: PiError | None = None
    """Set if the server failed to send some of the values."""


class Summary(NamedTuple):
    """What the archive says of a tag's events, each with equal weight. None where it cannot say."""

    good: float | None
    mean: float | None
    good_pct: float | None


@dataclass(frozen=True)
class Span:
    """From one time to another, both included; newest first if `end` is the earlier.

    A failure of the whole call is raised, and that of one stream stands in its result's place.
    """

    client: PiClient
    start: str
    end: str

    @classmethod
    def of(cls, client: PiClient, start_us: int, end_us: int) -> "Span":
        return cls(client, _iso(start_us), _iso(end_us))

    def first(self, ids: list[str]) -> dict[str, list[int] | PiError]:
        """The time of each stream's first event, if it has one."""
        pages, count = self._pages(ids, 1)
        if len(ids) > 1 and _size(pages) == count:
            pages = {one: self._pages([one], 1)[0][one] for one in ids}
        return {one: self._first_time(page) for one, page in pages.items()}

    def whole(self, ids: list[str]) -> dict[str, Reading | PiError]:
        pages, count = self._pages(ids)
        # Whether maxCount is per stream or for the whole answer is not documented.
        all_cut = _size(pages) == count
        newest = self._newest([one for one, p in pages.items() if isinstance(p, Page) and p.size])
        return {
            one: self._continued(one, page, all_cut or page.size >= count, newest.get(one))
            if isinstance(page, Page)
            else page
            for one, page in pages.items()
        }

    def summaries(self, ids: list[str]) -> dict[str, Summary]:
        """For the streams that have one."""
        query = self._query(ids, _SUMMARY_FIELDS)
        query |= {"summaryType": list(_SUMMARIES), "calculationBasis": "EventWeighted"}
        body = self.client.get("streamsets/summary", query, suspect=OF_A_POINT)
        found = {}
        for web_id, stream in self._by_id(ids, body).items():
            if not isinstance(stream, PiError):
                given = {i.get("Type"): i.get("Value") or {} for i in stream.get("Items") or ()}
                found[web_id] = Summary(*(_number(given.get(name, {})) for name in _SUMMARIES))
        return found

    def prove(self, web_id: str, retries: int | None) -> None:
        """Raise unless the archive answers for this point."""

        def check(body: dict[str, Any]) -> None:
            if isinstance(stream := self._by_id([web_id], body)[web_id], PiError):
                raise stream

        query = self._query([web_id], _FIELDS) | {"maxCount": "1"}
        suspect: Collection[int] = OF_A_POINT if retries == 0 else ()
        self.client.get("streamsets/recorded", query, check, retries, suspect=suspect)

    def _first_time(self, page: Page | PiError) -> list[int] | PiError:
        if isinstance(page, PiError):
            return page
        return page.events.time_us[:1].tolist() or self._lost(page.errors) or []

    def _continued(self, web_id: str, page: Page, full: bool, newest_us: int | None) -> Reading:
        pages = [page]
        while full or _short_of(page.events, newest_us):
            resume = page.last or self.start
            answer, most = Span(self.client, resume, self.end)._pages([web_id])
            if isinstance(more := answer[web_id], PiError):
                raise more
            pages.append(page := more)
            full = page.size >= most
            if page.last in ("", resume):
                if full and not page.errors:
                    raise BessError(
                        f"PI Web API at {self.client.url} holds over {most:,} events of one "
                        f"tag at {resume}. Raise historian.max_items."
                    )
                break
        errors = next(filter(None, (page.errors for page in pages)), None)
        return Reading(_joined([page.events for page in pages]), self._lost(errors))

    def _lost(self, errors: Any) -> PiError | None:
        if not errors:
            return None
        first = errors[0] if isinstance(errors, list) else errors
        return self.client.failure(200, first)

    def _newest(self, ids: list[str]) -> dict[str, int]:
        """Each stream's last instant, which shows up a page that was cut below `maxCount`."""
        try:
            pages = Span(self.client, self.end, self.start)._pages(ids, 1)[0] if ids else {}
        except PiError as error:
            if error.status != 400:
                raise
            return {}
        times = {one: self._first_time(page) for one, page in pages.items()}
        return {one: time[0] for one, time in times.items() if isinstance(time, list) and time}

    def _pages(
        self, ids: list[str], count: int | None = None
    ) -> tuple[dict[str, Page | PiError], int]:
        """One answer by WebId, and the `maxCount` that it was asked with."""
        client = self.client
        get = partial(client.get, "streamsets/recorded", suspect=OF_A_POINT, decode=decode_answer)
        while True:
            asked = count or max(client.max_items // len(ids), 2)
            query = self._query(ids, _FIELDS) | {"boundaryType": "Inside", "maxCount": str(asked)}
            try:
                streams = self._by_id(ids, get(query))
            except PiError as error:
                over = _OVER_LIMIT.search(str(error)) if error.status == 400 else None
                total = asked * len(ids)
                if not over or asked <= 2:
                    raise
                limit = int(over[1] or total)
                client.max_items = min(client.max_items, limit if limit < total else total // 2)
                continue
            return {
                one: stream if isinstance(stream, PiError) else decode_page(stream.get("Items"))
                for one, stream in streams.items()
            }, asked

    def _query(self, ids: list[str], fields: str) -> dict[str, Any]:
        span = {"startTime": self.start, "endTime": self.end, "timeZone": "UTC"}
        return {"webId": ids, **span, "webIdType": "IDOnly", "selectedFields": fields}

    def _by_id(self, ids: list[str], body: dict[str, Any]) -> dict[str, dict[str, Any] | PiError]:
        """A 200 can hold a failed stream, or lack one."""
        streams = body.get("Items") or []
        # A lone stream is the one asked for, in whatever form its WebId comes back.
        answered = {ids[0] if len(ids) == 1 else stream.get("WebId"): stream for stream in streams}
        found: dict[str, dict[str, Any] | PiError] = {}
        for web_id in ids:
            stream = answered.get(web_id, {"Errors": "a stream is missing from the answer"})
            failed = stream.get("WebException") or stream.get("Errors")
            found[web_id] = self.client.failure(500, failed) if failed else stream
        return found


def _size(pages: dict[str, Page | PiError]) -> int:
    return sum(page.size for page in pages.values() if isinstance(page, Page))


def _joined(pages: list[Events]) -> Events:
    """Pages overlap at the instant of resuming, whose last event is kept."""
    if len(pages) == 1:
        return pages[0].tidied()
    # Leaving out the usual one repeated event here spares sorting them all.
    kept = [
        page.where(slice(-1)) if np.array_equal(page.time_us[-1:], after.time_us[:1]) else page
        for page, after in pairwise(pages)
    ]
    time_us, values, _, _ = zip(*kept, pages[-1], strict=True)
    return Events(np.concatenate(time_us), np.concatenate(values)).tidied()


def _short_of(events: Events, newest_us: int | None) -> bool:
    return newest_us is not None and not (events.time_us[-1:] >= newest_us).any()


def _number(item: dict[str, Any]) -> float | None:
    value = item.get("Value")
    return value if item.get("Good", True) and type(value) in (int, float) else None


def _iso(time_us: int) -> str:
    return f"{np.datetime64(time_us, 'us')}Z".replace(".000000Z", "Z")
