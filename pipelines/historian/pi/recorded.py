"""Recorded values through stream sets, with none lost to `maxCount`."""

import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, TypeVar

import numpy as np
import pyarrow as pa

from pipelines.errors import BessError
from pipelines.historian.events import Events
from pipelines.historian.pi.client import PiClient, PiError
from pipelines.historian.pi.points import Point

R = TypeVar("R")
Items = list[dict[str, Any]]

# Enough for a day at 10 s to come in one page.
_VALUES_PER_STREAM = 10_000
_MOST_STREAMS = 50
_MOST_URL_CHARS = 4_000
_OVER_LIMIT = re.compile(r"greater than the maximum allowed\D*(\d+)?")
# Statuses that one bad point in a stream set may cause.
_OF_A_POINT = {400, 403, 404, 409, 410, 414, 500, 501}
_FIELDS = ";".join(
    ["Errors", "WebException", "Items.WebId", "Items.Errors", "Items.WebException"]
    + [f"Items.Items.{n}" for n in ("Timestamp", "Value", "Good", "Questionable", "Errors")]
)


@dataclass
class Reader:
    """Reads many points at once. A point that fails alone is noted in `failed` and left out."""

    client: PiClient
    failed: dict[str, PiError] = field(default_factory=dict)

    def recorded(
        self, points: Sequence[Point], start_us: int, end_us: int
    ) -> Iterator[tuple[Point, Events]]:
        """Every event from `start_us` up to, and not including, `end_us`."""
        task = partial(self._whole, start=_iso(start_us), end=_iso(end_us))
        for point, events in self._each(task, points, self.client.max_items // _VALUES_PER_STREAM):
            yield point, events.where((events.time_us >= start_us) & (events.time_us < end_us))

    def nearest(self, points: Sequence[Point], from_us: int, towards_us: int) -> list[int]:
        """The time of each point's first event on the way from one time to another, if any."""
        task = partial(self._first, start=_iso(from_us), end=_iso(towards_us))
        return [time for _, times in self._each(task, points, _MOST_STREAMS) for time in times]

    def _each(
        self, task: Callable[..., dict[str, R]], points: Sequence[Point], size: int
    ) -> Iterator[tuple[Point, R]]:
        by_id: dict[str, list[Point]] = {}
        for point in points:
            by_id.setdefault(point.web_id, []).append(point)
        ids = list(by_id)
        longest = max(map(len, ids), default=0) + len("&webId=")
        size = max(1, min(size, _MOST_STREAMS, _MOST_URL_CHARS // longest))
        batches = [ids[n : n + size] for n in range(0, len(ids), size)]
        for results, errors in self.client.map(partial(self._isolating, task), batches):
            self.failed |= {by_id[web_id][0].name: error for web_id, error in errors.items()}
            for web_id, result in results.items():
                yield from ((point, result) for point in by_id[web_id])

    def _isolating(
        self, task: Callable[..., dict[str, R]], ids: list[str]
    ) -> tuple[dict[str, R], dict[str, PiError]]:
        """Try the batch and, if it fails in a way that one point could cause, each point alone."""
        results: dict[str, R] = {}
        errors = {}
        try:
            return task(ids, retries=None), {}
        except PiError as error:
            if error.status not in _OF_A_POINT:
                raise
        for web_id in ids:
            try:
                results |= task([web_id], retries=min(1, self.client.settings.retries))
            except PiError as error:
                if error.status not in _OF_A_POINT:
                    raise
                errors[web_id] = error
        return results, errors

    def _first(self, ids: list[str], start: str, end: str, retries: int | None) -> dict[str, Any]:
        pages, count = self._page(ids, start, end, retries, 1)
        if len(ids) > 1 and sum(map(len, pages.values())) == count:
            pages = {one: self._page([one], start, end, retries, 1)[0][one] for one in ids}
        return {one: _events(items[:1]).time_us.tolist() for one, items in pages.items()}

    def _whole(
        self, ids: list[str], start: str, end: str, retries: int | None
    ) -> dict[str, Events]:
        pages, count = self._page(ids, start, end, retries)
        # Whether maxCount is per stream or for the whole answer is not documented.
        all_suspect = sum(map(len, pages.values())) == count
        newest = self._newest(ids, start, end, retries)
        found = {}
        for web_id in ids:
            items = pages.pop(web_id)
            full = all_suspect or len(items) >= count
            parts = [_events(items)]
            while full or _short_of(parts[-1], newest.get(web_id)):
                # The server's own string keeps the seventh digit of the fraction.
                resume = items[-1]["Timestamp"] if items else start
                page, most = self._page([web_id], resume, end, retries)
                items, full = page[web_id], len(page[web_id]) >= most
                parts.append(_events(items))
                if not items or items[-1]["Timestamp"] == resume:
                    if full:
                        raise BessError(
                            f"PI Web API at {self.client.url} holds over {most:,} events of one "
                            f"tag at {resume}. Raise historian.max_items."
                        )
                    break
            # Pages overlap at the instant of resuming; tidying keeps its last event.
            time_us, values, _, _ = zip(*parts, strict=True)
            found[web_id] = Events(np.concatenate(time_us), np.concatenate(values)).tidied()
        return found

    def _newest(self, ids: list[str], start: str, end: str, retries: int | None) -> dict[str, int]:
        """Each stream's last instant, which shows up a page that was cut below `maxCount`."""
        try:
            pages, _ = self._page(ids, end, start, retries, 1)
        except PiError as error:
            if error.status != 400:
                raise
            return {}
        return {one: int(_events(items[:1]).time_us[0]) for one, items in pages.items() if items}

    def _page(
        self, ids: list[str], start: str, end: str, retries: int | None, count: int | None = None
    ) -> tuple[dict[str, Items], int]:
        """One answer by WebId, and the `maxCount` that it was asked with."""
        client = self.client
        while True:
            asked = count or max(client.max_items // len(ids), 2)
            query = {"webId": ids, "startTime": start, "endTime": end, "timeZone": "UTC"}
            query |= {"boundaryType": "Inside", "maxCount": str(asked), "webIdType": "IDOnly"}
            query["selectedFields"] = _FIELDS
            try:
                body = client.get("streamsets/recorded", query, partial(self._check, ids), retries)
            except PiError as error:
                over = _OVER_LIMIT.search(str(error)) if error.status == 400 else None
                total = asked * len(ids)
                if not over or asked <= 2:
                    raise
                limit = int(over[1] or total)
                client.max_items = min(client.max_items, limit if limit < total else total // 2)
                continue
            streams = body["Items"]
            # A lone stream is the one asked for, in whatever form its WebId comes back.
            keys = ids if len(ids) == 1 else [stream["WebId"] for stream in streams]
            return {key: s["Items"] for key, s in zip(keys, streams, strict=False)}, asked

    def _check(self, ids: list[str], body: dict[str, Any]) -> None:
        """A 200 can hold a failed stream, or lack one."""
        streams = body.get("Items") or []
        for stream in streams:
            if stream.get("WebException") or stream.get("Errors"):
                raise self.client.failure(500, stream.get("WebException") or stream)
            stream["Items"] = stream.get("Items") or []
        answered = {stream.get("WebId") for stream in streams}
        if not streams or (len(ids) > 1 and not answered.issuperset(ids)):
            raise self.client.failure(500, "a stream is missing from the answer")


def _short_of(events: Events, newest_us: int | None) -> bool:
    return newest_us is not None and not (events.time_us[-1:] >= newest_us).any()


def _events(items: Items) -> Events:
    try:
        stamps = pa.array([item["Timestamp"] for item in items], pa.string())
        time_ns = stamps.cast(pa.timestamp("ns", "UTC")).cast(pa.int64()).to_numpy()
    except (KeyError, pa.ArrowException) as error:
        raise BessError(f"PI Web API sent a value without a readable timestamp: {error}") from None
    return Events(time_ns // 1000, np.array([_measurement(item) for item in items], np.float64))


def _measurement(item: dict[str, Any]) -> float:
    """The number, or NaN. A bad value can be a plain number, and a state's number is a code."""
    value = item.get("Value")
    if not item.get("Good", True) or item.get("Questionable") or item.get("Errors"):
        return np.nan
    if type(value) is float or type(value) is int:
        return value
    try:
        return float(value) if isinstance(value, str) else np.nan
    except ValueError:
        return np.nan


def _iso(time_us: int) -> str:
    return f"{np.datetime64(time_us, 'us')}Z".replace(".000000Z", "Z")
