"""A rack's tags as recorded, and the limits that they are judged by."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from models.series import Bools, Floats, Ints

DAY_S = 86_400.0


@dataclass(frozen=True)
class TagSeries:
    """The events of one tag, in strictly increasing time."""

    time_s: Floats = field(default_factory=lambda: np.empty(0))
    """Seconds since 1970, UTC."""
    values: Floats = field(default_factory=lambda: np.empty(0))
    """NaN for a bad state, which lasts until the next event."""
    step: bool = False
    """True if a value holds until the next; False if events are joined by lines."""

    def __len__(self) -> int:
        return len(self.time_s)

    def where(self, keep: Bools) -> "TagSeries":
        if keep.all():
            return self
        return replace(self, time_s=self.time_s[keep], values=self.values[keep])

    def good(self) -> "TagSeries":
        return self if self.all_good else self.where(np.isfinite(self.values))

    @cached_property
    def all_good(self) -> bool:
        return bool(np.isfinite(self.values).all())

    def at(self, time_s: Floats) -> Floats:
        """Values at other times, whatever the gaps; the first and last are held outwards."""
        if not len(self):
            return np.full(len(time_s), np.nan)
        if self.step:
            return self.values[np.maximum(np.searchsorted(self.time_s, time_s, "right") - 1, 0)]
        return np.interp(time_s, self.time_s, self.values)


@dataclass(frozen=True)
class RackTags:
    """One rack's day. Events just outside the day may be there to carry lines over midnight."""

    day_start_s: float
    voltage: TagSeries
    """Mean cell voltage."""
    current: TagSeries
    temperature: TagSeries = TagSeries()
    second_voltage: TagSeries = TagSeries()
    """Rack voltage over the number of cells, where the mean has a tag of its own."""


@dataclass(frozen=True)
class Limits:
    """What the screens need to know about the cell and the site."""

    capacity_ah: float
    nominal_v: float
    min_v: float
    max_v: float
    floats: bool = False
    """True for lead-acid, whose voltage moves widely under almost no current."""
    max_c_rate: float = 10.0
    max_silence_s: float = 30_600.0
    max_skew_s: float = 60.0
    current_wraps_at_a: float | None = None
    """The range of the register that holds the current, if the site gives it; 0 for none."""

    @property
    def plateau(self) -> bool:
        """True for LFP, whose voltage hardly shows its charge."""
        return 3.0 < self.nominal_v < 3.45

    @property
    def most_swing(self) -> float:
        """The most charge that can go in or out, in ratings. Lead-acid also takes overcharge."""
        return 2.5 if self.floats else 1.5

    @property
    def voltage_range_v(self) -> tuple[float, float]:
        """Wide enough that a real over- or under-voltage reaches the alarms."""
        return 0.6 * self.min_v, 1.25 * self.max_v

    @property
    def volt(self) -> float:
        """Scale of the voltage thresholds, which are written for a 3.7 V lithium-ion cell."""
        return self.nominal_v / 3.7 * (20 if self.floats else 1)

    @property
    def idle_a(self) -> float:
        """Below this a current is taken for sensor offset."""
        return 0.01 * self.capacity_ah


def typical(values: Floats) -> float:
    """The median of at most a few hundred evenly spread values; NaN if there are none."""
    if not len(values):
        return np.nan
    spread = np.sort(values[:: len(values) // 256 | 1])
    return float(spread[len(spread) // 2])


def correlation(a: Floats, b: Floats) -> float:
    """The cosine between two series; 0 if either is all zero."""
    scale = np.sqrt((a @ a) * (b @ b))
    return float(a @ b / scale) if scale else 0.0


def extremes(values: Floats, first: Ints, last: Ints) -> tuple[Floats, Floats]:
    """Least and greatest of `values[first : last + 1]`, for each pair of indices."""
    bounds = np.column_stack([first, last + 1]).ravel()
    padded = np.append(values, 0.0)
    return np.minimum.reduceat(padded, bounds)[::2], np.maximum.reduceat(padded, bounds)[::2]
