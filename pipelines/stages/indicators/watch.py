"""What needs only rack tags: each rack's daily voltage alarms and temperatures."""

from collections.abc import Mapping

import numpy as np

from models.cells.alarms import Warmth, find_excursions, measure_warmth
from models.series import RackSeries
from pipelines.hazards.limits import alarm_columns, alarm_limits
from pipelines.samples.racks import limits_of, read_racks
from pipelines.scope import Partition
from pipelines.site import Site
from pipelines.storage.numpy_columns import arrow_table
from pipelines.storage.store import digest
from pipelines.storage.tables import RACK_WATCH
from pipelines.workdir import Workdir

_VERSION = 1


def watch_stamp(site: Site, quality_stamp: str) -> str:
    return digest(_VERSION, quality_stamp, alarm_limits(site), site.cell.capacity_ah)


def write_watch(
    site: Site, workdir: Workdir, partition: Partition, valid: Mapping[int, RackSeries], stamp: str
) -> None:
    # A rack that validation set aside may be the very one with an alarm.
    whole = len(valid) == len(site.plant.racks_of(partition.group))
    racks = dict(
        sorted({**({} if whole else read_racks(site, workdir, partition)), **valid}.items())
    )
    limits, floor_a = alarm_limits(site), limits_of(site).idle_a
    least_v, most_v = limits_of(site).voltage_range_v
    found, warmth = {}, []
    for row, (rack, series) in enumerate(racks.items()):
        volts = series.voltage_v
        for side, limit in limits.items():
            if (volts.max() > limit.volts) if limit.over else (volts.min() < limit.volts):
                # An open contactor or a dead sensor reads near 0 V, which is no cell's voltage.
                real = (volts >= least_v) & (volts <= most_v)
                joined = series.joined & np.append(False, real[:-1])
                found[side, row] = find_excursions(
                    series.time_s[real], volts[real], joined[real], limit
                )
        measured = measure_warmth(series, floor_a) if rack in valid else None
        warmth.append(measured or (np.nan,) * len(Warmth._fields))
    columns = {
        "date": np.full(len(racks), np.datetime64(partition.day)),
        "rack": np.array(list(racks), np.int16),
        **dict(zip(Warmth._fields, np.reshape(warmth, (-1, 3)).T, strict=True)),
        **alarm_columns(found, len(racks)),
    }
    workdir.store.write(partition.table(RACK_WATCH), arrow_table(columns), stamp)
