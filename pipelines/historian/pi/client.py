"""GET requests to PI Web API, with bounded concurrency, retries and a circuit breaker."""

import json
import random
import re
import threading
import time
from collections import deque
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, suppress
from email.utils import parsedate_to_datetime
from functools import partial
from typing import Any, Self, TypeVar

import msgspec
import tenacity

from pipelines.errors import BessError
from pipelines.historian.pi.auth import Authorizer, Credentials
from pipelines.historian.pi.failures import LoginRefused, Outage, PiError
from pipelines.historian.pi.tokens import fetch_token
from pipelines.historian.pi.transport import Reply, Transport
from pipelines.site import Site

T = TypeVar("T")
R = TypeVar("R")
Decode = Callable[[memoryview], Any]

_LONGEST_WAIT_S = 120.0
# This many retries in vain, over all requests and with no answer between them, open the breaker.
_MOST_RETRIES_IN_A_ROW = 21
_TRIES_WHEN_SUSPECT = 3


class PiClient:
    def __init__(self, site: Site, credentials: Credentials | None = None) -> None:
        self.site, self.settings, self.url = site, site.historian, site.historian.url or ""
        self.max_items = self.settings.max_items
        """The most values in one answer; lowered if the server names a smaller limit."""
        self.wary = False
        """Set after an outage: until values arrive, the first failure opens the breaker again."""
        self._transport = Transport(site, self.url, "PI Web API", "historian.url")
        self.authorizer = Authorizer(site, credentials, partial(fetch_token, site, self._transport))
        self._final: BessError | None = None
        self._stopped, self._retrying = threading.Event(), threading.Lock()
        self._accepted, self._vain_retries = False, 0
        self._pool = ThreadPoolExecutor(self.settings.concurrency)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._stop(BessError("The connection to PI Web API is closed."))
        self._pool.shutdown(cancel_futures=True)
        self._transport.close()

    def get(
        self,
        path: str,
        query: Mapping[str, Any] | None = None,
        check: Callable[[dict[str, Any]], None] | None = None,
        retries: int | None = None,
        *,
        suspect: Collection[int] = (),
        decode: Decode = msgspec.json.decode,
        fresh: bool = False,
    ) -> dict[str, Any]:
        """A JSON answer, as `decode` reads it. `check` may raise PiError to have it retried.

        A failure that outlasts its retries opens the breaker, unless its status is `suspect`:
        one that the request itself may cause. `fresh` has the server refresh its cache first.
        """
        retries = 0 if self.wary else self.settings.retries if retries is None else retries
        failures = suspicious = 0

        def is_worth_retrying(error: BaseException) -> bool:
            nonlocal failures, suspicious
            if not isinstance(error, PiError):
                return False
            suspicious += error.status in suspect
            self._vain_retries += error.may_pass and failures > 0
            failures += 1
            if self._vain_retries >= _MOST_RETRIES_IN_A_ROW:
                self.give_up(error)
            return error.may_pass and suspicious < _TRIES_WHEN_SUSPECT

        with ExitStack() as turn:

            def wait_for_turn(state: tenacity.RetryCallState) -> None:
                # While the server fails, one request at a time tries it and the others wait.
                if state.attempt_number == 1:
                    turn.enter_context(self._retrying)

            retrying = tenacity.Retrying(
                retry=tenacity.retry_if_exception(is_worth_retrying),
                stop=tenacity.stop_after_attempt(1 + retries),
                wait=self._wait_s,
                before_sleep=wait_for_turn,
                sleep=self.pause,
                reraise=True,
            )
            try:
                return retrying(self._attempt, path, query, check, decode, fresh)
            except PiError as error:
                if error.may_pass and error.status not in suspect:
                    raise self.give_up(error) from None
                raise

    def map(self, task: Callable[[T], R], items: Iterable[T]) -> Iterator[R]:
        """Results in order. The next requests are under way while the caller works on one."""
        running: deque[Future[R]] = deque()
        for item in items:
            running.append(self._pool.submit(task, item))
            if len(running) > self.settings.concurrency:
                yield running.popleft().result()
        while running:
            yield running.popleft().result()

    def pause(self, seconds: float) -> None:
        self._stopped.wait(seconds)

    def give_up(self, cause: PiError) -> BessError:
        """Open the breaker, and return the error that every further request will raise."""
        return self._stop(
            Outage(
                f"The historian is down, so this run stopped asking. {str(cause).rstrip('.')}. "
                "What was pulled is kept, and the next run goes on from there."
            )
        )

    def failure(self, status: int, body: Any, retry_after_s: float = 0.0) -> PiError:
        """The error for a status and whatever came with it."""
        if isinstance(body, dict):
            body = body.get("Errors") or body.get("Message") or ""
        text = " ".join(map(str, body)) if isinstance(body, list) else str(body)
        text = " ".join(re.sub(r"<[^>]*>", " ", self.authorizer.scrub(text)).split())[:300]
        message = f"{self._transport.name} answered {status}: {text or 'no reason given'}"
        return PiError(message, status, retry_after_s)

    def _stop(self, error: BessError) -> BessError:
        self._final = self._final or error
        self._stopped.set()
        return self._final

    def _attempt(
        self,
        path: str,
        query: Mapping[str, Any] | None,
        check: Callable[[Any], None] | None,
        decode: Decode,
        fresh: bool,
    ) -> dict[str, Any]:
        if self._final:
            raise self._final
        vain_before = self._vain_retries
        try:
            body = self._body(self._send(f"{self.url}/{path}", query, fresh), decode)
            if check:
                check(body)
        except LoginRefused as error:
            # Every further try with a wrong password brings a domain account nearer to lockout.
            raise self._stop(error) from None
        self._accepted = True
        # An answer that was already on its way when the failures began shows no recovery.
        self._vain_retries = max(0, self._vain_retries - vain_before)
        return body

    def _send(self, url: str, query: Mapping[str, Any] | None, fresh: bool) -> Reply:
        for may_renew in (self._accepted, False):
            login = self.authorizer.header()
            headers = {"Authorization": login, "Cache-Control": "no-cache" * fresh}
            reply = self._transport.send(url, {k: v for k, v in headers.items() if v}, query)
            if reply.status != 401 or not may_renew or not self.authorizer.renew(login):
                break
        if reply.status == 401 or (reply.status == 403 and not self._accepted):
            raise self._refusal(reply)
        return reply

    def _body(self, reply: Reply, decode: Decode) -> dict[str, Any]:
        sound = reply.status in (200, 207)
        body = _decoded(reply.content, decode if sound else msgspec.json.decode)
        if reply.redirected_to and isinstance(body, str) and "<" in body and reply.status < 500:
            raise self._transport.redirect_refusal(reply.redirected_to)
        if not sound:
            raise self.failure(reply.status, body, _retry_after_s(reply))
        if not isinstance(body, dict):
            raise PiError(f"{self._transport.name} sent an answer that is cut short or not JSON.")
        if late := body.get("WebException"):
            code = late.get("StatusCode")
            raise self.failure(code if isinstance(code, int) and code >= 400 else 500, late)
        if body.get("Errors"):
            raise self.failure(500, body)
        return body

    def _refusal(self, reply: Reply) -> LoginRefused:
        challenges = reply.headers.get_list("WWW-Authenticate", True)
        schemes = [name for one in challenges if (name := one.split(" ")[0]).isalpha()]
        ended, cause = self.authorizer.expiry(), ""
        if ended or "expired" in "".join(challenges).lower():
            cause = " The token expired" + (f" at {ended:%F %R} UTC." if ended else ".")
        elif self._accepted:
            cause = " It took them earlier in this run, so they have expired or were withdrawn."
        if cause and self.settings.auth == "bearer":
            cause += ' With historian.auth = "client_credentials", tokens are renewed.'
        return LoginRefused(
            f"{self._transport.name} refused the credentials (HTTP {reply.status}).{cause} "
            f"Check {self.authorizer.origin}; they were not tried again."
            + (f" The server offers {', '.join(schemes)}." if schemes else "")
        )

    def _wait_s(self, state: tenacity.RetryCallState) -> float:
        first_s = self.settings.retry_wait_s
        backoff_s = tenacity.wait_exponential(first_s, 60.0)(state) + random.uniform(0, first_s)
        error = state.outcome.exception() if state.outcome else None
        return min(max(backoff_s, getattr(error, "retry_after_s", 0.0)), _LONGEST_WAIT_S)


def _decoded(content: memoryview, decode: Decode) -> Any:
    """JSON, or else the start of the text."""
    with suppress(msgspec.DecodeError, UnicodeError):
        return decode(content)
    # The standard library also takes a byte-order mark and a bare NaN.
    with suppress(ValueError):
        return json.loads(bytes(content))
    return bytes(content[:8000]).decode("utf-8", "replace")[:2000]


def _retry_after_s(reply: Reply) -> float:
    text = reply.headers.get("Retry-After", "").strip()
    try:
        return (
            float(text) if text.isdigit() else parsedate_to_datetime(text).timestamp() - time.time()
        )
    except ValueError:
        return 0.0
