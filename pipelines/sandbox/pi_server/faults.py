"""The limits of the stand-in, and the ways in which it can be made to fail."""

from dataclasses import dataclass


@dataclass
class Faults:
    """Rates are shares of all requests, drawn from a seeded generator. All may change mid-run."""

    throttled: float = 0.0
    """429."""
    unavailable: float = 0.0
    """503, with an HTML page."""
    dropped: float = 0.0
    """The connection closes with no answer."""
    cut: float = 0.0
    """The body ends half-way."""
    late_failure: float = 0.0
    """A 200 with half its values and a WebException."""
    retry_after: str | None = None
    """The Retry-After header of a 429."""
    down_after: int | None = None
    """From this many requests on, every answer is 503."""
    page_cap: int | None = None
    """Streams and listings are cut to this length, whatever maxCount asked for."""
    count_is_total: bool = False
    """Whether maxCount limits a stream set as a whole, which the vendor leaves open."""
    max_items: int = 150_000
    """MaxReturnedItemsPerCall."""
    max_url: int = 16_384
    requests_per_s: int = 1000
    """RateLimitMaxRequests."""
    latency_s: float = 0.0
    seed: int = 0
