"""Screening one group's day: the samples that remain, and a summary of each rack."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from models.series import Bools, Floats, RackSeries
from validation import physics, screens
from validation.align import align, keep_samples
from validation.overflow import unwrap_current
from validation.signals import DAY_S, Limits, RackTags, TagSeries, typical
from validation.timing import find_timing

_TEMPERATURE_RANGE_C = (-45.0, 120.0)
_TEMPERATURE_SPIKE_C = 10.0
_BUSY_C_RATE = 0.05
_MOVING_V = 0.005


@dataclass
class Summary:
    """What the expectations judge a rack-day by."""

    voltage_samples: int = 0
    current_samples: int = 0
    bad_state_pct: float = 0.0
    median_voltage_v: float | None = None
    voltage_out_of_range_pct: float = 0.0
    current_out_of_range_pct: float = 0.0
    temperature_dropped_pct: float = 0.0
    voltage_mismatch_pct: float | None = None
    current_sign: int = 0
    skew_s: float = 0.0
    spikes_pct: float = 0.0
    offline_pct: float = 0.0
    voltage_stuck_pct: float = 0.0
    current_stuck_pct: float = 0.0
    usable_minutes: float = 0.0
    coverage_pct: float = 0.0
    gaps: int = 0
    repaired: bool = False
    """True if a screen dropped, shifted or mended anything."""
    frozen_pct: float = 0.0
    current_wrapped_at_a: float = 0.0
    """The range of the register whose overflow was mended; 0 if there was none."""
    current_unsigned_pct: float = 0.0
    charge_swing_pct: float = 0.0
    """The largest between gaps, of the rated capacity."""
    charge_excess: float = 0.0
    """That swing over the most that is possible."""
    current_shortfall: float = 0.0
    least_current_a: float = 0.0
    most_current_a: float = 0.0
    peak_c_rate: float = 0.0
    least_temperature_c: float | None = None


@dataclass(frozen=True)
class Screened:
    series: RackSeries
    summary: Summary


def screen_group(racks: Mapping[int, RackTags], limits: Limits) -> dict[int, Screened]:
    """Screen the racks of one group, which are in parallel, for one day."""
    cleaned = {rack: _screen_tags(tags, limits) for rack, tags in racks.items()}
    frozen = {
        rack: physics.frozen(one.series, racks[rack].voltage, limits)
        for rack, one in cleaned.items()
    }
    idle = {rack: screens.idle_spans(one.series, limits) for rack, one in cleaned.items()}
    off = {rack: np.zeros(len(one.series), bool) for rack, one in cleaned.items()}
    if len(racks) > 1 and any(idle.values()):
        grid_s = next(iter(racks.values())).day_start_s + np.arange(0, DAY_S, 60)
        live = {rack: keep_samples(one.series, ~frozen[rack]) for rack, one in cleaned.items()}
        busy = {rack: _busy(series, grid_s, limits) for rack, series in live.items()}
        working = np.sum(list(busy.values()), axis=0)
        peers = sum(len(one.series) > 0 for one in cleaned.values()) - 1
        # One rack's word is enough if its voltage moves too; else its sensor may be adrift.
        sure = {rack: busy[rack] & _moving(series, grid_s, limits) for rack, series in live.items()}
        witnesses = np.sum(list(sure.values()), axis=0)
        for rack, spans in idle.items():
            peers_busy = (2 * (working - busy[rack]) > peers) | (witnesses > sure[rack])
            off[rack] = screens.offline(cleaned[rack].series, spans, grid_s, peers_busy)
    return {
        rack: _screen_series(one, off[rack], frozen[rack], limits) for rack, one in cleaned.items()
    }


def _screen_tags(tags: RackTags, limits: Limits) -> Screened:
    """Overflow, range, clock skew and spikes, which show best in each tag's own events."""
    good_v, good_i = tags.voltage.good(), tags.current.good()
    summary = Summary(len(good_v), len(good_i))
    events = len(tags.voltage) + len(tags.current)
    summary.bad_state_pct = _pct(events - len(good_v) - len(good_i), events)
    if len(good_v):
        summary.median_voltage_v = typical(good_v.values)

    most_a = limits.max_c_rate * limits.capacity_ah
    voltage, wild_v = screens.within(tags.voltage, *limits.voltage_range_v)
    current, summary.current_wrapped_at_a = unwrap_current(tags.current, voltage, limits)
    if len(good_i):
        amperes = current.good().values
        least, most = float(amperes.min()), float(amperes.max())
        summary.least_current_a, summary.most_current_a = least, most
        summary.peak_c_rate = max(abs(least), abs(most)) / limits.capacity_ah
    if len(good_t := tags.temperature.good()):
        summary.least_temperature_c = float(good_t.values.min())
    current, wild_i = screens.within(current, -most_a, most_a)
    temperature, wild_t = screens.within(tags.temperature, *_TEMPERATURE_RANGE_C)
    spiky_t = screens.spikes(temperature, TagSeries(), _TEMPERATURE_SPIKE_C, 0.0)
    summary.voltage_out_of_range_pct = _pct(wild_v, len(good_v))
    summary.current_out_of_range_pct = _pct(wild_i, len(good_i))
    summary.temperature_dropped_pct = _pct(
        wild_t + np.count_nonzero(spiky_t), len(tags.temperature)
    )
    summary.voltage_mismatch_pct = _mismatch_pct(voltage.good(), tags.second_voltage.good())

    tags = replace(tags, voltage=voltage, current=current, temperature=temperature.where(~spiky_t))
    series = align(tags, limits)
    summary.current_sign, summary.skew_s = find_timing(series, limits)
    if summary.skew_s:
        current = replace(current, time_s=current.time_s + summary.skew_s)
    spiky_v = screens.voltage_spikes(voltage, current, limits)
    spiky_i = screens.current_spikes(current, voltage, limits)
    summary.spikes_pct = max(_pct(np.count_nonzero(s), len(s)) for s in (spiky_v, spiky_i))
    if summary.skew_s or summary.spikes_pct:
        tags = replace(tags, voltage=voltage.where(~spiky_v), current=current.where(~spiky_i))
        series = align(tags, limits)
    dropped = wild_v or wild_i or summary.temperature_dropped_pct or summary.spikes_pct
    summary.repaired = bool(dropped or summary.skew_s or summary.current_wrapped_at_a)
    return Screened(series, summary)


def _screen_series(screened: Screened, off: Bools, frozen: Bools, limits: Limits) -> Screened:
    """Frozen feeds, stuck sensors and time offline, and whether what is left can be true."""
    series, summary = screened.series, screened.summary
    summary.current_shortfall = physics.current_shortfall(series, limits)
    stuck_v = screens.stuck_voltage(series, limits) & ~frozen
    stuck_i = screens.stuck_current(series, limits) & ~frozen
    cut = off | frozen | stuck_v | stuck_i
    if cut.any():
        seconds = _seconds(series)
        summary.offline_pct = _pct(seconds[off].sum(), seconds.sum())
        summary.frozen_pct = _pct(seconds[frozen].sum(), seconds.sum())
        summary.voltage_stuck_pct = _pct(seconds[stuck_v].sum(), seconds.sum())
        summary.current_stuck_pct = _pct(seconds[stuck_i].sum(), seconds.sum())
        summary.repaired = True
        series = keep_samples(series, ~cut)
    summary.current_unsigned_pct = physics.unsigned_pct(series, limits)
    swing, most = physics.charge_swing(series, limits)
    summary.charge_swing_pct, summary.charge_excess = 100 * swing, swing / most
    usable_s = float(series.steps_s().sum())
    summary.usable_minutes, summary.coverage_pct = usable_s / 60, _pct(usable_s, DAY_S)
    summary.gaps = int(np.count_nonzero(~series.joined[1:]))
    return Screened(series, summary)


def _seconds(series: RackSeries) -> Floats:
    return np.diff(series.time_s, prepend=0.0) * series.joined


def _busy(series: RackSeries, grid_s: Floats, limits: Limits) -> Bools:
    if not len(series):
        return np.zeros(len(grid_s), bool)
    after = np.minimum(np.searchsorted(series.time_s, grid_s), len(series) - 1)
    known = series.joined[after] & (grid_s <= series.time_s[-1])
    return known & (np.abs(series.current_a[after]) > _BUSY_C_RATE * limits.capacity_ah)


def _moving(series: RackSeries, grid_s: Floats, limits: Limits) -> Bools:
    if not len(series):
        return np.zeros(len(grid_s), bool)
    before, now, after = (
        np.interp(grid_s + lag_s, series.time_s, series.voltage_v) for lag_s in (-1800, 0, 1800)
    )
    return np.asarray(np.ptp([before, now, after], axis=0) > _MOVING_V * limits.volt)


def _mismatch_pct(mean: TagSeries, second: TagSeries) -> float | None:
    """By how much the rack voltage per cell exceeds the mean cell voltage."""
    if not len(mean) or not len(second):
        return None
    both = (second.time_s >= mean.time_s[0]) & (second.time_s <= mean.time_s[-1])
    if not both.any():
        return None
    some = np.flatnonzero(both)[:: np.count_nonzero(both) // 256 | 1]
    return 100 * (typical(second.values[some] / mean.at(second.time_s[some])) - 1)


def _pct(part: float | np.integer, whole: float) -> float:
    return float(100 * part / whole) if whole else 0.0
