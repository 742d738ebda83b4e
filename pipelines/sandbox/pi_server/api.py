"""The endpoints of the stand-in, as JSON text for a path and a query."""

import json
import re
from collections.abc import Mapping
from datetime import UTC, datetime, timedelta
from typing import Any

import polars as pl

from pipelines.sandbox.pi_server.archive import SERVER_NAME, STATES, Archive, PiPoint, Recorded
from pipelines.sandbox.pi_server.faults import Faults

_SERVER_ID = "I1DSc2FuZGJveC1waS1zZXJ2ZXI"
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_RELATIVE = re.compile(r"\*(?:([+-]\d+)([smhd]))?")
_SECONDS = {"s": 1, "m": 60, "h": 3600, "d": 86_400}
_PLAIN_FIELDS = {
    "UnitsAbbreviation": '""',
    "Questionable": "false",
    "Substituted": "false",
    "Annotated": "false",
}


class Refusal(Exception):
    def __init__(self, status: int, text: str) -> None:
        super().__init__(text)
        self.status = status


class Call:
    """One request. `halved` drops half the values, as a failure in mid-answer does."""

    def __init__(
        self, archive: Archive, faults: Faults, query: Mapping[str, list[str]], halved: bool
    ) -> None:
        self.archive, self.faults, self.halved, self.status = archive, faults, halved, 200
        self.query = {key.lower(): values for key, values in query.items()}
        selected = self._one("selectedFields", "").lower()
        self.selected = [field.split(".") for field in selected.split(";") if field]
        # Lists of values are rendered in bulk, and stand in the answer as numbered markers.
        self._rendered: list[str] = []

    def answer(self, path: str) -> str:
        body = self._select(self._route(path.strip("/").split("/")), [])
        if self.halved:
            body["WebException"] = {
                "StatusCode": 500,
                "Errors": ["The archive connection was lost."],
            }
        return re.sub(r'"\\u0000(\d+)"', lambda m: self._rendered[int(m[1])], json.dumps(body))

    def _route(self, parts: list[str]) -> dict[str, Any]:
        match parts:
            case ["piwebapi"]:
                return {"Links": {}}
            case ["piwebapi", "dataservers"]:
                if self._one("name", SERVER_NAME).upper() != SERVER_NAME:
                    raise Refusal(404, "The specified data server was not found.")
                return _server() if "name" in self.query else {"Links": {}, "Items": [_server()]}
            case ["piwebapi", "dataservers", web_id, "points"] if web_id == _SERVER_ID:
                return {"Links": {}, "Items": self._listing()}
            case ["piwebapi", "points"]:
                return _point(self._by_path(self._one("path", "")))
            case ["piwebapi", "points", "multiple"]:
                return {"Links": {}, "Items": [self._looked_up(p) for p in self._all("path")]}
            case ["piwebapi", "points", web_id, "attributes"]:
                return {"Links": {}, "Items": self._attributes(self._by_id(web_id))}
            case ["piwebapi", "streams", web_id, "recorded"]:
                (stream,) = self._streams([web_id], ["items"])
                return {key: stream[key] for key in ("Items", "UnitsAbbreviation")}
            case ["piwebapi", "streamsets", "recorded"]:
                # A real server promises no order, so this one does not keep the order asked for.
                streams = self._streams(self._all("webId")[::-1], ["items", "items"])
                return {"Links": {}, "Items": streams}
        raise Refusal(404, "The requested resource was not found.")

    def _listing(self) -> list[dict[str, Any]]:
        wild = re.escape(self._one("nameFilter", "*").casefold())
        pattern = re.compile(wild.replace(r"\*", ".*").replace(r"\?", "."))
        points = [point for name, point in self.archive.points.items() if pattern.fullmatch(name)]
        page = points[self._number("startIndex", 0) :][: self._count(1)]
        return [_point(point) for point in page]

    def _looked_up(self, path: str) -> dict[str, Any]:
        item = {"Identifier": path, "IdentifierType": "Path"}
        try:
            return item | {"Object": _point(self._by_path(path))}
        except Refusal as refusal:
            self.status = 207
            return item | {"Exception": {"Errors": [str(refusal)]}}

    def _attributes(self, point: PiPoint) -> list[dict[str, Any]]:
        known = {
            "compressing": int(point.deviation > 0),
            "compdev": point.deviation,
            "compmax": 28_800,
            "excdev": 0.0,
            "excmax": 600,
            "step": int(point.step),
            "engunits": point.units,
        }
        names = [name.lower() for name in self._all("name")] or list(known)
        if unknown := set(names) - known.keys():
            raise Refusal(400, f"The point attribute '{min(unknown)}' was not found.")
        return [{"Name": name, "Value": known[name], "Links": {}} for name in names]

    def _streams(self, web_ids: list[str], place: list[str]) -> list[dict[str, Any]]:
        if self._one("boundaryType", "Inside").lower() != "inside":
            raise Refusal(400, "The stand-in serves only the boundary type Inside.")
        start_us, end_us = self._time_us("startTime", "*-1d"), self._time_us("endTime", "*")
        left = self._count(1 if self.faults.count_is_total else len(web_ids))
        streams = []
        for point in map(self._by_id, web_ids):
            events = self.archive.recorded(point, start_us, end_us, 0 if point.broken else left)
            left -= len(events.time_us) * self.faults.count_is_total
            events = events.where(slice(len(events.time_us) // 2)) if self.halved else events
            self._rendered.append(self._render(events, place))
            stream = {key: _point(point)[key] for key in ("WebId", "Name", "Path", "Links")}
            stream |= {"Items": f"\0{len(self._rendered) - 1}", "UnitsAbbreviation": ""}
            if point.broken:
                stream["WebException"] = {"StatusCode": 500, "Errors": ["[-10401] No Read Access"]}
            streams.append(stream)
        return streams

    def _render(self, events: Recorded, place: list[str]) -> str:
        states = {
            code: json.dumps({"Name": name, "Value": code, "IsSystem": True})
            for code, name in STATES.items()
        }
        clock = pl.col("time_us").cast(pl.Datetime("us")).dt.to_string("iso:strict")
        # Whole seconds have no fraction, and the others have seven digits.
        stamp = (clock + "0").str.strip_suffix(".0000000")
        state = pl.col("states").replace_strict(states, default=None, return_dtype=pl.String)
        fields = {
            "Timestamp": '"' + stamp + 'Z"',
            "Value": state.fill_null(pl.col("values").cast(pl.String)),
            "Good": (pl.col("states") == 0).cast(pl.String),
            **{name: pl.lit(text) for name, text in _PLAIN_FIELDS.items()},
        }
        parts = [f'"{n}":' + text for n, text in fields.items() if self._wants([*place, n.lower()])]
        if not len(events.time_us) or not parts:
            return "[]"
        rows = pl.DataFrame(events._asdict()).select(pl.concat_str(parts, separator=","))
        return "[{" + rows.to_series().str.join("},{").item() + "}]"

    def _select(self, value: Any, place: list[str]) -> Any:
        if not self.selected or not isinstance(value, dict | list):
            return value
        if isinstance(value, list):
            return [self._select(item, place) for item in value]
        inner = {key: [*place, key.lower()] for key in value}
        return {k: self._select(v, inner[k]) for k, v in value.items() if self._wants(inner[k])}

    def _wants(self, place: list[str]) -> bool:
        shared = (field[: len(place)] == place[: len(field)] for field in self.selected)
        return not self.selected or any(shared)

    def _count(self, streams: int) -> int:
        count, limit = self._number("maxCount", 1000), self.faults.max_items
        if count * streams > limit:
            raise Refusal(
                400, f"Parameter 'maxCount' is greater than the maximum allowed ({limit})."
            )
        return min(count, self.faults.page_cap or count)

    def _by_path(self, path: str) -> PiPoint:
        prefix = f"\\\\{SERVER_NAME}\\".casefold()
        point = self.archive.points.get(path.casefold().removeprefix(prefix))
        if point and path.casefold().startswith(prefix):
            return point
        raise Refusal(404, f"PI Point not found '{path}'.")

    def _by_id(self, web_id: str) -> PiPoint:
        if point := self.archive.by_web_id(web_id):
            return point
        raise Refusal(404, f"Unknown or invalid WebID: '{web_id}'.")

    def _time_us(self, name: str, default: str) -> int:
        text = self._one(name, default)
        try:
            if relative := _RELATIVE.fullmatch(text):
                seconds = int(relative[1] or 0) * _SECONDS[relative[2] or "s"]
                moment = datetime.now(UTC) + timedelta(seconds=seconds)
            else:
                moment = datetime.fromisoformat(text)
        except (ValueError, OverflowError):
            raise Refusal(400, f"The specified time string is invalid: '{text}'.") from None
        return (moment.replace(tzinfo=moment.tzinfo or UTC) - _EPOCH) // timedelta(microseconds=1)

    def _number(self, name: str, default: int) -> int:
        if not (text := self._one(name, str(default))).isdecimal():
            raise Refusal(400, f"The value '{text}' is not valid for {name}.")
        return int(text)

    def _one(self, name: str, default: str) -> str:
        return (self._all(name) or [default])[0]

    def _all(self, name: str) -> list[str]:
        return self.query.get(name.lower(), [])


def _server() -> dict[str, Any]:
    return {
        "WebId": _SERVER_ID,
        "Id": "00000000-0000-0000-0000-000000000001",
        "Name": SERVER_NAME,
        "Path": f"\\\\PIServers[{SERVER_NAME}]",
        "IsConnected": True,
        "ServerVersion": "stand-in",
        "ServerTime": f"{datetime.now(UTC):%Y-%m-%dT%H:%M:%SZ}",
        "Links": {},
    }


def _point(point: PiPoint) -> dict[str, Any]:
    return {
        "WebId": point.web_id,
        "Id": point.id,
        "Name": point.name,
        "Path": f"\\\\{SERVER_NAME}\\{point.name}",
        "Descriptor": "",
        "PointClass": "classic",
        "PointType": "Float64",
        "DigitalSetName": "",
        "EngineeringUnits": point.units,
        "Span": 100.0,
        "Zero": 0.0,
        "Step": point.step,
        "Future": False,
        "DisplayDigits": -5,
        "Links": {},
    }
