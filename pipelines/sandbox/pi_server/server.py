"""The stand-in's HTTP server: authentication, limits and faults."""

import base64
import hmac
import json
import random
import secrets
import ssl
import sys
import threading
import time
from collections import Counter, deque
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from datetime import datetime
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any
from urllib.parse import parse_qs, urlsplit

from pipelines.errors import BessError, InputError
from pipelines.historian.pi import Credentials
from pipelines.sandbox.pi_server.api import Call, Refusal
from pipelines.sandbox.pi_server.archive import Archive, PiPoint
from pipelines.sandbox.pi_server.faults import Faults
from pipelines.sandbox.pi_server.sources import FolderSource, SimulatedSource, Source
from pipelines.sandbox.spec import PlantSpec
from pipelines.site import Site, load_site

_FAULTS = ("throttled", "unavailable", "dropped", "cut", "late_failure")


class StandIn(ThreadingHTTPServer):
    """A running stand-in. It answers Basic and bearer authentication unless `auth` is "none"."""

    request_queue_size = 64

    def __init__(
        self, archive: Archive, faults: Faults, auth: str, credentials: Credentials, port: int
    ) -> None:
        super().__init__(("127.0.0.1", port), _Handler)
        self.archive, self.faults, self.auth, self.credentials = archive, faults, auth, credentials
        self.requests: list[str] = []
        """The last part of each request's path, such as "recorded"."""
        self.outcomes: Counter[str] = Counter()
        """How often each status was sent and each fault was applied."""
        self.most_at_once = self._at_once = 0
        self._random, self._lock = random.Random(faults.seed), threading.Lock()
        self._recent: deque[float] = deque()

    @property
    def url(self) -> str:
        scheme = "https" if isinstance(self.socket, ssl.SSLSocket) else "http"
        return f"{scheme}://127.0.0.1:{self.server_port}/piwebapi"

    @property
    def settings(self) -> str:
        """The lines under `[historian]` that point a site file at this server."""
        return f'kind = "pi_web_api"\nurl = "{self.url}"\nauth = "{self.auth}"'

    @property
    def environment(self) -> dict[str, str]:
        """The variables that give another process the credentials."""
        given = vars(self.credentials).items()
        return {f"BESS_PI_{name.upper()}": value for name, value in given if value}

    def connected(self, site: Site, **settings: Any) -> Site:
        """The site, reading from this server; `settings` are further keys of `[historian]`."""
        ours = {"kind": "pi_web_api", "url": self.url, "auth": self.auth, "server": None}
        historian = site.historian.model_copy(update=ours | settings)
        return site.model_copy(update={"historian": historian})

    def point(self, tag: str) -> PiPoint:
        return self.archive.points[tag.casefold()]

    def write(self, tag: str, when: datetime, *values: float | str) -> None:
        """Add or replace the events at one instant. A text, such as "Shutdown", is a bad state."""
        self.archive.write(tag, when, *values)

    def refresh(self) -> None:
        """Serve the files that were added to the site folder."""
        self.archive.refresh()

    def accepts(self, header: str) -> bool:
        username, password, token = vars(self.credentials).values()
        basic = base64.b64encode(f"{username}:{password}".encode()).decode()
        valid = [f"Basic {basic}"] * bool(password) + [f"Bearer {token}"] * bool(token)
        return self.auth == "none" or any(
            hmac.compare_digest(header.encode(), one.encode()) for one in valid
        )

    @contextmanager
    def admitted(self, path: str) -> Iterator[str | None]:
        """Count a request while it is being worked on, and draw its fault."""
        with self._lock:
            self.requests.append(path.rpartition("/")[2])
            del self.requests[:-100_000]
            self._at_once += 1
            self.most_at_once = max(self.most_at_once, self._at_once)
            fault = self._draw()
            self.outcomes[fault or "sound"] += 1
        try:
            yield fault
        finally:
            with self._lock:
                self._at_once -= 1

    def handle_error(self, request: Any, client_address: Any) -> None:
        # A client that hangs up, or does not trust the certificate, is no fault of the server.
        if not isinstance(sys.exception(), OSError):
            super().handle_error(request, client_address)

    def _draw(self) -> str | None:
        faults, now = self.faults, time.monotonic()
        self._recent.append(now)
        while self._recent[0] < now - 1:
            self._recent.popleft()
        if faults.down_after is not None and len(self.requests) > faults.down_after:
            return "unavailable"
        if len(self._recent) > faults.requests_per_s:
            return "throttled"
        rates = [getattr(faults, name) for name in _FAULTS]
        return self._random.choices([*_FAULTS, None], [*rates, max(0.0, 1 - sum(rates))])[0]


class _Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True
    server: StandIn

    def do_GET(self) -> None:
        with self.server.admitted(urlsplit(self.path).path) as fault:
            time.sleep(self.server.faults.latency_s)
            status, text, headers = self._answer(fault)
        self.close_connection = self.close_connection or fault in ("dropped", "cut")
        if fault == "dropped":
            return
        body = text.encode()
        kind = "text/html" if text.startswith("<") else "application/json"
        self.server.outcomes[str(status)] += 1
        self.send_response(status)
        for name, value in {**headers, "Content-Type": f"{kind}; charset=utf-8"}.items():
            self.send_header(name, value)
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body[: len(body) // 2] if fault == "cut" else body)

    def _answer(self, fault: str | None) -> tuple[int, str, dict[str, str]]:
        server, address = self.server, urlsplit(self.path)
        if len(self.path) > server.faults.max_url:
            return 414, "<html><body><h2>Request URL Too Long</h2></body></html>", {}
        if fault == "unavailable":
            return 503, "<html><body><h2>Service Unavailable</h2></body></html>", {}
        if fault == "throttled":
            wait = {"Retry-After": server.faults.retry_after} if server.faults.retry_after else {}
            return 429, json.dumps({"Errors": ["Rate limit was reached"]}), wait
        if not server.accepts(self.headers.get("Authorization", "")):
            denied = json.dumps({"Message": "Authorization has been denied for this request."})
            return 401, denied, {"WWW-Authenticate": 'Basic realm="sandbox", Bearer'}
        call = Call(server.archive, server.faults, parse_qs(address.query), fault == "late_failure")
        try:
            text = call.answer(address.path)
        except Refusal as refusal:
            return refusal.status, json.dumps({"Errors": [str(refusal)]}), {}
        return call.status, text, {}

    def log_message(self, format: str, *args: Any) -> None:
        """Requests are counted, not printed."""


@contextmanager
def serve_pi(
    plant: PlantSpec | Site | Path,
    *,
    compression: Mapping[str, float] | None = None,
    faults: Faults | None = None,
    auth: str = "basic",
    credentials: Credentials | None = None,
    live: bool = False,
    port: int = 0,
    tls: ssl.SSLContext | None = None,
    scratch: Path | None = None,
) -> Iterator[StandIn]:
    """Serve a simulated plant, or the export files of a site, from a thread of this process.

    `compression` gives CompDev by signal, such as {"rack_current_a": 1.0}. A `live` simulation
    goes on after its last day, up to the present moment. Credentials are random unless given.
    A site's files are indexed in a temporary folder inside `scratch`.
    """
    if scratch:
        scratch.mkdir(parents=True, exist_ok=True)
    secret = secrets.token_urlsafe
    credentials = credentials or Credentials("sandbox", secret(16), secret(16))
    with TemporaryDirectory(prefix="pi-", dir=scratch) as folder:
        archive = Archive(_source(plant, live, Path(folder)), compression or {})
        try:
            server = StandIn(archive, faults or Faults(), auth, credentials, port)
        except OSError as error:
            raise BessError(f"Cannot listen on port {port}: {error.strerror}.") from None
        if tls:
            server.socket = tls.wrap_socket(server.socket, server_side=True)
        threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
        try:
            yield server
        finally:
            server.shutdown()
            server.server_close()


def _source(plant: PlantSpec | Site | Path, live: bool, scratch: Path) -> Source:
    if isinstance(plant, PlantSpec):
        return SimulatedSource(plant, live=live)
    site = plant if isinstance(plant, Site) else load_site(plant)
    if site.historian.path is None:
        raise InputError(f"{site.file}: the stand-in serves export files; set historian.path.")
    return FolderSource(site, scratch)
