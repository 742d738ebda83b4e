"""The events of one tag as a historian gives them."""

from datetime import date, timedelta
from typing import NamedTuple

import numpy as np

from models.series import EPOCH, Floats, Ints

DAY_US = 86_400_000_000


def day_of(time_us: int) -> date:
    return EPOCH + timedelta(days=int(time_us) // DAY_US)


def start_us(day: date) -> int:
    return (day - EPOCH).days * DAY_US


class Events(NamedTuple):
    time_us: Ints
    """Microseconds since 1970, UTC."""
    values: Floats
    """As received; NaN for a bad state."""
    step: bool = False
    unit: str = ""

    def where(self, keep: np.ndarray | slice) -> "Events":
        return self._replace(time_us=self.time_us[keep], values=self.values[keep])

    def tidied(self) -> "Events":
        """In time order, with only the last of the events that share an instant."""
        if (self.time_us[1:] > self.time_us[:-1]).all():
            return self
        steps = np.diff(self.time_us)
        # A newest-first export also lists the events of one instant backwards.
        backwards = np.count_nonzero(steps < 0) > np.count_nonzero(steps > 0)
        events = self.where(slice(None, None, -1)) if backwards else self
        events = events.where(np.argsort(events.time_us, kind="stable"))
        return events.where(np.append(np.diff(events.time_us) > 0, True))

    def over(self, under: "Events") -> "Events":
        """The events of both; where they share an instant, this one's."""
        if len(self.time_us) and len(under.time_us):
            ordered = (under, self) if under.time_us[-1] < self.time_us[0] else (self, under)
            time_us = np.concatenate([each.time_us for each in ordered])
            # One that only continues the other, as over midnight, needs no search and no sorting.
            if (time_us[1:] > time_us[:-1]).all():
                values = np.concatenate([each.values for each in ordered])
                return self._replace(time_us=time_us, values=values)
        below = under.where(~np.isin(under.time_us, self.time_us, assume_unique=True, kind="sort"))
        time_us = np.concatenate([below.time_us, self.time_us])
        both = self._replace(time_us=time_us, values=np.concatenate([below.values, self.values]))
        return both.where(np.argsort(time_us, kind="stable"))

    def differences(self, other: "Events") -> int:
        """At how many shared instants the two hold clearly different good values."""
        _, mine, theirs = np.intersect1d(self.time_us, other.time_us, True, return_indices=True)
        a, b = self.values[mine], other.values[theirs]
        return int(np.count_nonzero(np.abs(a - b) > 1e-4 * np.abs(a)))
