"""What each tag's day looked like when it was read whole, so that a change shows without reading.

One small table per group and recent day, `ingest/pi/marks/DAY/G01`. Losing one costs a re-read.
"""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from models.robust import middle
from pipelines.historian.pi.streams import Summary
from pipelines.samples.events import DAY_US, Events, start_us
from pipelines.scope import Partition
from pipelines.storage.store import Store, stamp_in
from validation.gaps import is_regular

DATASET = "ingest/pi/marks"
# A Float32 point is sent in its shortest decimal form, and averaged in its binary one.
_FLOAT32_PRECISION = 2.0**-23
# A tag that is scanned at a fixed rate has a hole once it misses this many scans, and seconds.
_MISSED_SCANS, _SHORTEST_HOLE_S = 5, 300.0
# A compressed one may be silent for PI's default CompMax of 8 h, and ExcMax of 600 s on top.
_LONGEST_SILENCE_S = 8 * 3600 + 600.0
_STEPS_SAMPLED = 500


class Mark(NamedTuple):
    events: int = 0
    good: int = 0
    total: float = 0.0
    """Of the good values."""
    magnitude: float = 0.0
    """The total of their sizes."""
    period_s: float = 0.0
    """The scan period, or 0 for a tag without one."""
    thin: bool = False
    """Whether there is a stretch without good values that compression does not explain."""
    accepted: str = ""
    """A summary that differs from these figures, though two readings agreed on them."""

    def extended(self, events: Events, from_us: int, to_us: int) -> "Mark":
        """This mark with the events of a further stretch of the day."""
        events = events.where(slice(*np.searchsorted(events.time_us, [from_us, to_us])))
        is_good = np.isfinite(events.values)
        good = events if is_good.all() else events.where(is_good)
        steps_us = events.time_us[1:] - events.time_us[:-1]
        steps_s = steps_us[:: len(events.time_us) // _STEPS_SAMPLED + 1] / 1e6
        period_s = self.period_s or (middle(steps_s) if is_regular(steps_s) else 0.0)
        hole_s = max(_MISSED_SCANS * period_s, _SHORTEST_HOLE_S)
        silent_from_us = from_us if self.good else from_us - from_us % DAY_US
        between_us = steps_us if good is events else np.diff(good.time_us)
        ends = [silent_from_us, *good.time_us[:1], *good.time_us[-1:], to_us]
        silence_s = max(between_us.max(initial=0), ends[1] - ends[0], ends[-1] - ends[-2]) / 1e6
        bad_s = 0 if good is events else np.diff(events.time_us, append=to_us)[~is_good].sum() / 1e6
        thin = bad_s > hole_s or silence_s > (hole_s if period_s else _LONGEST_SILENCE_S)
        return Mark(
            self.events + len(events.values),
            self.good + len(good.values),
            self.total + float(good.values.sum()),
            self.magnitude + float(np.abs(good.values).sum()),
            period_s,
            self.thin or bool(thin),
            "" if len(events.values) else self.accepted,
        )

    def agrees_with(self, summary: Summary) -> bool:
        if self.accepted == repr(summary):
            return True
        if (summary.good or 0) != self.good or not self.good:
            return not summary.good and not self.good
        mean, share = summary.mean, summary.good_pct
        slack = _FLOAT32_PRECISION * self.magnitude
        return (mean is None or abs(mean * self.good - self.total) <= slack) and (
            share is None or math.isclose(share, 100 * self.good / self.events, rel_tol=1e-6)
        )


@dataclass
class DayMarks:
    until_us: int
    """The marks cover the day up to here, which is its end unless it was still being written."""
    by_tag: dict[str, Mark] = field(default_factory=dict)


def read_marks(store: Store, partition: Partition) -> DayMarks:
    if not store.exists(partition.table(DATASET)):
        return DayMarks(start_us(partition.day) + DAY_US)
    with store.opened(partition.table(DATASET)) as file:
        until_us, columns = int(stamp_in(file.metadata.metadata)), file.read().to_pydict()
    rows = zip(*columns.values(), strict=True)
    return DayMarks(until_us, {tag: Mark(*figures) for tag, *figures in rows})


def write_marks(store: Store, partition: Partition, marks: DayMarks) -> None:
    columns = {name: [getattr(m, name) for m in marks.by_tag.values()] for name in Mark._fields}
    table = pa.table({"tag": list(marks.by_tag), **columns})
    store.write(partition.table(DATASET), table, str(marks.until_us))
