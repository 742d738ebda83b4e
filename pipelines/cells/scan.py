"""The task that runs once per rack and day: from stored cell voltages to their indicators."""

from dataclasses import dataclass
from datetime import date, timedelta

import numpy as np
from numpy.typing import NDArray

from models.cells.alarms import Excursions, find_excursions
from models.cells.compare import Comparison, compare_cells, is_countable
from models.cells.curves import fit_curves
from models.cells.readings import Readings, check_readings
from models.cells.timebase import (
    RackAtCells,
    fill_absent,
    join_cells,
    join_days,
    longest_step_s,
    resample_rack,
)
from models.cells.voltages import ABSENT, CellVoltages
from models.cells.windows import CellWindows, WindowSums, charge_segments
from models.series import RackSeries
from pipelines.assets import Asset
from pipelines.cells.store import read_cells, read_evening
from pipelines.cells.watch import alarm_columns, alarm_limits
from pipelines.samples import limits_of
from pipelines.site import Site
from pipelines.store import Store

Columns = dict[str, NDArray]


@dataclass(frozen=True)
class RackScan:
    rack: int
    features: Columns
    windows: CellWindows


def scan_rack(
    site: Site,
    store: Store,
    day: date,
    rack: Asset,
    series: RackSeries | None,
    evening: RackSeries | None,
) -> RackScan:
    """`series` is the rack's valid day, and `evening` the charge that ran up to its start.

    Without `series` there is no current to compare by, but alarms and sensors are still checked.
    """
    cells = read_cells(store, site.plant, day, rack)
    count, capacity_ah = len(cells.millivolts), site.cell.capacity_ah
    readings = check_readings(cells, site.cell.nominal_v)
    least_mv, most_mv = (round(1000 * volts) for volts in limits_of(site).voltage_range_v)
    before = day - timedelta(1)
    tail = read_evening(store, site.plant, before, rack, evening.time_s[0] - 1) if evening else None
    sums = WindowSums(count, *_seen_mv(readings, tail, least_mv, most_mv), capacity_ah)
    comparison = Comparison.unknown(count)
    if series is not None:
        at_cells = resample_rack(series, cells.time_s)
        segments = charge_segments(at_cells)
        if evening is not None and tail is not None:
            # The rack's first sample may come a little after its cells'.
            begin = int(at_cells.known.argmax())
            opening, segments = segments[segments[:, 0] <= begin], segments[segments[:, 0] > begin]
            head = cells.between(0, cells.time_s[opening.max(initial=begin)])
            _add_midnight(site, sums, tail, head, evening, series)
        sums.add(_filled(site, cells, at_cells, readings.has_holes), at_cells, segments)
        if curves := fit_curves(cells.millivolts, readings, at_cells, capacity_ah):
            comparison = compare_cells(curves, countable=is_countable(series, capacity_ah))
    features = {
        "capacity": comparison.capacity,
        "resistance": comparison.resistance,
        "offset": comparison.offset,
        "bias_mv": comparison.bias_mv,
        "noise_mv": comparison.noise_mv,
        "level_v": np.full(count, comparison.level_v),
        "slope_v": np.full(count, comparison.slope_v),
        "active": np.full(count, readings.active),
        "stuck": readings.stuck,
        "silent": readings.silent,
        "apart": readings.apart,
        **alarm_columns(_alarms(site, cells, readings, least_mv), count),
    }
    return RackScan(rack.rack or 0, features, sums.means())


def _seen_mv(
    readings: Readings, tail: CellVoltages | None, least_mv: int, most_mv: int
) -> tuple[int, int]:
    """The part of a range that holds readings, since each window in it takes memory and time."""
    low, high = readings.least_mv.min(), readings.most_mv.max()
    if tail:
        low, high = min(low, tail.millivolts.min()), max(high, tail.millivolts.max())
    low = min(max(int(low), least_mv), most_mv)
    return low, max(min(int(high), most_mv), low)


def _add_midnight(
    site: Site,
    sums: WindowSums,
    tail: CellVoltages,
    head: CellVoltages,
    evening: RackSeries,
    morning: RackSeries,
) -> None:
    """Add the charge that spans midnight. A window belongs to the day on which it ends."""
    cells = join_cells(tail, head)
    rack = resample_rack(join_days(evening, morning, cells.time_s[-1]), cells.time_s)
    holes = cells.millivolts.min() == ABSENT
    # The day before could count only as far as its last sample of the current.
    since = len(tail.between(0, evening.time_s[-1]))
    sums.add(_filled(site, cells, rack, holes), rack, charge_segments(rack), since)


def _filled(site: Site, cells: CellVoltages, rack: RackAtCells, holes: bool) -> NDArray[np.int16]:
    step = "cell_voltage_v" in site.historian.step
    return fill_absent(cells.millivolts, rack, step=step) if holes else cells.millivolts


def _alarms(
    site: Site, cells: CellVoltages, readings: Readings, least_mv: int
) -> dict[tuple[str, int], Excursions | None]:
    found, powered = {}, None
    for side, limit in alarm_limits(site).items():
        limit_mv = 1000 * limit.volts
        beyond = readings.most_mv > limit_mv if limit.over else readings.least_mv < limit_mv
        for cell in np.flatnonzero(beyond):
            if powered is None:
                # When every cell reads near 0 V at once, the monitor is off.
                powered = cells.millivolts.max(axis=0) >= least_mv
            recorded = cells.millivolts[cell] != ABSENT
            time_s, millivolts = cells.time_s[recorded], cells.millivolts[cell, recorded]
            good = (millivolts >= 0) & powered[recorded]
            joined = np.append(False, good[:-1] & (np.diff(time_s) <= longest_step_s(time_s)))
            found[side, int(cell)] = find_excursions(
                time_s[good].astype(float), millivolts[good] / 1000, joined[good], limit
            )
    return found
