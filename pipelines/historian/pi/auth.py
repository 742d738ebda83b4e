"""Credentials for PI Web API, and the header that carries them."""

import base64
import ipaddress
import os
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from urllib.parse import urlsplit

from pipelines.errors import InputError
from pipelines.site import Site


@dataclass(frozen=True)
class Credentials:
    """A user name and password for Basic, or a token for bearer authentication."""

    username: str | None = None
    password: str | None = field(default=None, repr=False)
    token: str | None = field(default=None, repr=False)


def is_loopback(url: str) -> bool:
    host = urlsplit(url).hostname or ""
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


class Authorizer:
    """Makes the Authorization header, and keeps its secrets out of messages."""

    def __init__(self, site: Site, given: Credentials | None) -> None:
        historian, url = site.historian, site.historian.url or ""
        self._secrets: list[str] = []
        self._header: Callable[[], str | None] = lambda: None
        self.origin = "the Kerberos ticket" if historian.auth == "kerberos" else "historian.auth"
        if historian.auth == "kerberos":
            self._header = partial(_negotiate, urlsplit(url).hostname or "")
        if historian.auth not in ("basic", "bearer"):
            return
        if url.lower().startswith("http:") and not is_loopback(url):
            raise InputError(
                f"{site.file}: historian.url must begin with https, or the credentials would "
                "cross the network unencrypted."
            )
        names = [historian.username_env, historian.password_env]
        values = [given.username, given.password] if given else []
        if historian.auth == "bearer":
            # An Airflow connection has only a password field to hold a token.
            names, values = [historian.token_env], [given.token or given.password] if given else []
        self.origin = "the connection" if given else " and ".join(names)
        parts = [value or "" for value in values or map(os.environ.get, names)]
        if not all(parts):
            raise InputError(
                f'{site.file}: historian.auth is "{historian.auth}", so it needs credentials in '
                f"{self.origin}."
            )
        if historian.auth == "basic":
            encoded = base64.b64encode(":".join(parts).encode()).decode()
        elif not ((encoded := parts[0].strip()).isascii() and encoded.isprintable()):
            raise InputError(f"The token in {self.origin} holds characters that no token has.")
        self._secrets = [encoded, parts[-1]]
        self._header = lambda: f"{historian.auth.title()} {encoded}"

    def headers(self) -> dict[str, str]:
        value = self._header()
        return {"Authorization": value} if value else {}

    def scrub(self, text: str) -> str:
        """A server or proxy may quote the request in its error page."""
        for secret in self._secrets:
            text = text.replace(secret, "***")
        return text


def _negotiate(host: str) -> str:
    try:
        import spnego
    except ImportError:
        raise InputError(
            'historian.auth = "kerberos" needs an extra: run pip install ".[kerberos]".'
        ) from None
    try:
        token = spnego.client(hostname=host, service="HTTP", protocol="kerberos").step()
    # The GSSAPI and SSPI libraries below pyspnego raise classes of their own.
    except Exception as error:
        raise InputError(f"No Kerberos ticket for HTTP/{host}; run kinit. {error}") from None
    return "Negotiate " + base64.b64encode(token or b"").decode()
