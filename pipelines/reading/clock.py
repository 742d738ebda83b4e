"""Wall-clock time to UTC, through both clock changes."""

from datetime import UTC, datetime, timedelta
from typing import NamedTuple
from zoneinfo import ZoneInfo

import numpy as np
import polars as pl

from models.series import Bools, Ints

_HOUR_US = 3_600_000_000


class Instants(NamedTuple):
    earliest_us: Ints
    latest_us: Ints
    """Differs from `earliest_us` in the hour that occurs twice."""
    skipped: Bools
    """True in the hour that never occurs."""


def wall_to_utc(wall_us: Ints, zone: str) -> Instants:
    """The instants at which the clocks of `zone` showed these times."""
    offset_us = _steady_offset_us(wall_us, zone)
    if offset_us is not None:
        utc = wall_us - offset_us
        return Instants(utc, utc, np.zeros(len(utc), bool))
    wall = pl.Series(wall_us).cast(pl.Datetime("us"))
    earliest, latest = (
        wall.dt.replace_time_zone(zone, ambiguous=which, non_existent="null").dt.epoch("us")
        for which in ("earliest", "latest")
    )
    skipped = earliest.is_null().to_numpy()
    return Instants(earliest.fill_null(0).to_numpy(), latest.fill_null(0).to_numpy(), skipped)


def second_pass(wall_us: Ints, *, newest_first: bool) -> Bools | None:
    """Which rows of one series in a repeated hour are its second pass, by where the clock jumps.

    None if their order does not show it: too few rows, or rows sorted by wall time.
    """
    steps = np.diff(wall_us[::-1] if newest_first else wall_us)
    jumps = np.flatnonzero(steps < 0)
    if len(wall_us) == 2 and steps[0] == 0:
        jumps = np.array([0])
    if len(jumps) != 1:
        return None
    second = np.arange(len(wall_us)) > jumps[0]
    return second[::-1] if newest_first else second


def _steady_offset_us(wall_us: Ints, zone: str) -> int | None:
    """The zone's offset, if a short period holds no clock change."""
    if not len(wall_us):
        return 0
    first, last = int(wall_us.min()) - 24 * _HOUR_US, int(wall_us.max()) + 24 * _HOUR_US
    if last - first > 14 * 24 * _HOUR_US:
        return None
    before, after = (
        datetime.fromtimestamp(us / 1e6, UTC).astimezone(ZoneInfo(zone)).utcoffset()
        for us in (first, last)
    )
    return before // timedelta(microseconds=1) if before is not None and before == after else None
