"""The table that One-to-All reads: a row per charge segment of a group, a DSRa column per rack."""

import numpy as np
import pyarrow as pa

from models.indicators.dsr import label_segments, segment_dsra
from models.series import Floats, RackSeries, same_instants
from pipelines.storage.numpy_columns import arrow_table

_MIN_SEGMENT_S = 60.0


def segment_table(racks: dict[str, RackSeries], capacity_ah: float) -> pa.Table:
    """Segments are those of the group's mean current, so that the racks' rows are aligned."""
    if not racks:
        return arrow_table({"start_s": np.empty(0), "duration_s": np.empty(0, np.float32)})
    base = max(racks.values(), key=len)
    current_a = sum(
        (_current_at(base.time_s, series) for series in racks.values()), np.zeros(len(base))
    )
    labels = label_segments(current_a, base.joined)
    start_s = base.time_s[(labels >= 0) & (np.diff(labels, prepend=-1) != 0)]
    end_s = base.time_s[(labels >= 0) & (np.diff(labels, append=-1) != 0)]
    long = end_s - start_s >= _MIN_SEGMENT_S
    start_s, end_s = start_s[long], end_s[long]
    dsra = {rack: segment_dsra(s, start_s, end_s, capacity_ah) for rack, s in racks.items()}
    singles = {
        name: x.astype(np.float32) for name, x in ({"duration_s": end_s - start_s} | dsra).items()
    }
    return arrow_table({"start_s": start_s, **singles})


def _current_at(time_s: Floats, series: RackSeries) -> Floats:
    if same_instants(time_s, series.time_s):
        return series.current_a
    return np.interp(time_s, series.time_s, series.current_a, left=0, right=0)
