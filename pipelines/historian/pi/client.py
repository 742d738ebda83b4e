"""GET requests to PI Web API, with bounded concurrency and retries."""

import random
import re
import ssl
import threading
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import Future, ThreadPoolExecutor
from email.utils import parsedate_to_datetime
from typing import Any, Self, TypeVar

import httpx
import tenacity
from pydantic_core import from_json

from pipelines.errors import BessError, InputError
from pipelines.historian.pi.auth import Authorizer, Credentials, is_loopback
from pipelines.site import Site

T = TypeVar("T")
R = TypeVar("R")

_PASSING = {408, 409, 429, 500, 502, 503, 504}
_LONGEST_WAIT_S = 120.0


class PiError(BessError):
    """A request failed. `status` is 0 if there was no whole answer."""

    def __init__(self, message: str, status: int = 0, retry_after_s: float = 0.0) -> None:
        super().__init__(message)
        self.status, self.retry_after_s = status, retry_after_s

    @property
    def may_pass(self) -> bool:
        return not self.status or self.status in _PASSING


class PiClient:
    def __init__(self, site: Site, credentials: Credentials | None = None) -> None:
        self.site, self.settings, self.url = site, site.historian, site.historian.url or ""
        self.max_items = self.settings.max_items
        """The most values in one answer; lowered if the server names a smaller limit."""
        self._authorizer = Authorizer(site, credentials)
        self._refusal: InputError | None = None
        self._stopped = threading.Event()
        self._accepted = False
        self._http = httpx.Client(
            verify=self._trust(),
            timeout=self.settings.timeout_s,
            limits=httpx.Limits(max_connections=self.settings.concurrency),
            headers={"Accept": "application/json", "Cache-Control": "no-cache"},
            trust_env=not is_loopback(self.url),
        )
        self._pool = ThreadPoolExecutor(self.settings.concurrency)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._stopped.set()
        self._pool.shutdown(cancel_futures=True)
        self._http.close()

    def get(
        self,
        path: str,
        query: Mapping[str, Any] | None = None,
        check: Callable[[dict[str, Any]], None] | None = None,
        retries: int | None = None,
    ) -> dict[str, Any]:
        """A JSON answer. `check` may raise PiError for a failure inside it, to have it retried."""
        retrying = tenacity.Retrying(
            retry=tenacity.retry_if_exception(lambda e: isinstance(e, PiError) and e.may_pass),
            stop=tenacity.stop_after_attempt(
                1 + (self.settings.retries if retries is None else retries)
            )
            | tenacity.stop_when_event_set(self._stopped),
            wait=self._wait_s,
            sleep=tenacity.sleep_using_event(self._stopped),
            reraise=True,
        )
        return retrying(self._get_once, path, query, check)

    def map(self, task: Callable[[T], R], items: Iterable[T]) -> Iterator[R]:
        """Results in order, with only a few of them held at a time."""
        running: deque[Future[R]] = deque()
        for item in items:
            running.append(self._pool.submit(task, item))
            if len(running) > self.settings.concurrency:
                yield running.popleft().result()
        while running:
            yield running.popleft().result()

    def failure(self, status: int, body: Any, retry_after_s: float = 0.0) -> PiError:
        """The error for a status and whatever came with it."""
        if isinstance(body, dict):
            body = body.get("Errors") or body.get("Message") or ""
        text = " ".join(map(str, body)) if isinstance(body, list) else str(body)
        text = " ".join(re.sub(r"<[^>]*>", " ", self._authorizer.scrub(text)).split())[:300]
        message = f"PI Web API at {self.url} answered {status}: {text or 'no reason given'}"
        return PiError(message, status, retry_after_s)

    def _get_once(
        self, path: str, query: Mapping[str, Any] | None, check: Callable[[Any], None] | None
    ) -> dict[str, Any]:
        # Every further try with a wrong password brings a domain account nearer to lockout.
        if self._refusal:
            raise self._refusal
        url, headers = f"{self.url}/{path}", self._authorizer.headers()
        try:
            # A response is in a reference cycle, so a body kept on it would pile up by gigabytes.
            with self._http.stream("GET", url, params=query, headers=headers) as response:
                content = b"".join(response.iter_bytes())
        except httpx.HTTPError as error:
            raise self._unreachable(error) from None
        status = response.status_code
        try:
            body = from_json(content, cache_strings="keys")
        except ValueError:
            body = content[:8000].decode(response.encoding or "utf-8", "replace")[:2000]
        if status == 401 or (status == 403 and not self._accepted):
            raise self._refuse(response)
        if status not in (200, 207):
            raise self.failure(status, body, _retry_after_s(response))
        if not isinstance(body, dict):
            raise PiError(f"PI Web API at {self.url} sent an answer that is cut short or not JSON.")
        if late := body.get("WebException"):
            code = late.get("StatusCode")
            raise self.failure(code if isinstance(code, int) and code >= 400 else 500, late)
        if body.get("Errors"):
            raise self.failure(500, body)
        if check:
            check(body)
        self._accepted = True
        return body

    def _refuse(self, response: httpx.Response) -> InputError:
        offered = [v.split(" ")[0] for v in response.headers.get_list("WWW-Authenticate", True)]
        schemes = [name for name in offered if name.isalpha()]
        self._refusal = InputError(
            f"PI Web API at {self.url} refused the credentials (HTTP {response.status_code}). "
            f"Check {self._authorizer.origin}; they were not tried again."
            + (f" The server offers {', '.join(schemes)}." if schemes else "")
        )
        return self._refusal

    def _unreachable(self, error: httpx.HTTPError) -> BessError:
        cause = self._authorizer.scrub(str(error)) or type(error).__name__
        if "CERTIFICATE_VERIFY_FAILED" in cause:
            return InputError(
                f"The certificate of {self.url} is not trusted ({cause}). Give the plant's CA as "
                f"historian.ca_bundle in {self.site.file}."
            )
        return PiError(
            f"PI Web API at {self.url} (historian.url in {self.site.file}) cannot be reached: "
            f"{cause}. What was pulled is kept, and the next run goes on from there."
        )

    def _wait_s(self, state: tenacity.RetryCallState) -> float:
        first_s = self.settings.retry_wait_s
        backoff_s = tenacity.wait_exponential(first_s, 60.0)(state) + random.uniform(0, first_s)
        error = state.outcome.exception() if state.outcome else None
        return min(max(backoff_s, getattr(error, "retry_after_s", 0.0)), _LONGEST_WAIT_S)

    def _trust(self) -> ssl.SSLContext:
        try:
            return ssl.create_default_context(cafile=self.settings.ca_bundle)
        except OSError as error:
            raise InputError(
                f"{self.settings.ca_bundle}: not a readable file of PEM certificates "
                f"(historian.ca_bundle in {self.site.file}): {error.strerror}."
            ) from None


def _retry_after_s(response: httpx.Response) -> float:
    text = response.headers.get("Retry-After", "").strip()
    try:
        return (
            float(text) if text.isdigit() else parsedate_to_datetime(text).timestamp() - time.time()
        )
    except ValueError:
        return 0.0
