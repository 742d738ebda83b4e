"""Bringing a rack's tags onto one time base."""

import numpy as np

from models.series import Bools, Floats, RackSeries, same_instants
from validation.gaps import is_unbroken, trusted_intervals
from validation.signals import DAY_S, Limits, RackTags, TagSeries

# A stepped tag gets a sample this long before each change, so that lines draw its steps.
_EDGE_S = 1e-3


def align(tags: RackTags, limits: Limits) -> RackSeries:
    """The rack's day at the times of all its voltage and current events.

    Nothing is interpolated across a bad state or a gap, or beyond a tag's first and last event.
    """
    voltage, current = tags.voltage, tags.current
    if not len(voltage) or not len(current):
        nothing, no = np.empty(0), np.empty(0, bool)
        return RackSeries(nothing, nothing, nothing, nothing, no, no)
    if (scanned := _scanned_together(tags, limits)) is not None:
        return scanned
    time_s = _time_base(tags)
    v, v_onward, measured = _fill(voltage, time_s, tags, limits)
    i, i_onward, _ = _fill(current, time_s, tags, limits)
    joined = np.concatenate([[False], (v_onward & i_onward)[:-1]])[: len(time_s)]
    temperature = _temperature(tags.temperature, time_s, limits)
    series = RackSeries(time_s, v, i, temperature, joined, measured)
    return keep_samples(series, np.isfinite(v) & np.isfinite(i))


def _scanned_together(tags: RackTags, limits: Limits) -> RackSeries | None:
    """The usual day, which needs no filling: good values at the same instants, with no gap."""
    voltage, current, time_s = tags.voltage, tags.current, tags.voltage.time_s
    if voltage.step or current.step or not (voltage.all_good and current.all_good):
        return None
    if time_s[0] < tags.day_start_s or time_s[-1] >= tags.day_start_s + DAY_S:
        return None
    if not same_instants(time_s, current.time_s) or not is_unbroken(time_s[1:] - time_s[:-1]):
        return None
    joined, measured = np.ones((2, len(time_s)), bool)
    joined[0] = False
    temperature = _temperature(tags.temperature, time_s, limits)
    return RackSeries(time_s, voltage.values, current.values, temperature, joined, measured)


def keep_samples(series: RackSeries, keep: Bools) -> RackSeries:
    """The series with holes where `keep` is False."""
    if keep.all():
        return series
    joined = series.joined & np.concatenate([[False], keep[:-1]])
    return RackSeries(
        series.time_s[keep],
        series.voltage_v[keep],
        series.current_a[keep],
        series.temperature_c[keep],
        joined[keep],
        series.voltage_measured[keep],
    )


def _time_base(tags: RackTags) -> Floats:
    start, end = tags.day_start_s, tags.day_start_s + DAY_S
    parts = [tags.voltage.time_s]
    if not same_instants(tags.voltage.time_s, tags.current.time_s):
        parts.append(tags.current.time_s)
    for tag in (tags.voltage, tags.current):
        if tag.step:
            parts.append(tag.time_s[1:][tag.values[1:] != tag.values[:-1]] - _EDGE_S)
        if tag.time_s[0] < start:
            parts.append(np.array([start]))
        if tag.time_s[-1] >= end:
            parts.append(np.array([end - _EDGE_S]))
    if len(parts) == 1:
        return parts[0]
    # The parts are sorted runs, which a stable sort merges in linear time.
    time_s = np.sort(np.concatenate(parts), kind="stable")
    return time_s[(np.diff(time_s, prepend=-np.inf) > 0) & (time_s >= start) & (time_s < end)]


def _fill(
    tag: TagSeries, time_s: Floats, tags: RackTags, limits: Limits
) -> tuple[Floats, Bools, Bools]:
    """The tag's values, whether the way onward from each is trusted, and which are events."""
    trusted = np.append(trusted_intervals(tag, tags.voltage, tags.current, limits), False)
    if same_instants(tag.time_s, time_s):
        return tag.values, trusted, np.ones(len(time_s), bool)
    # Before the first event the index is -1, which lands on the False appended above.
    before = np.searchsorted(tag.time_s, time_s, "right") - 1
    exact, onward = tag.time_s[before] == time_s, trusted[before]
    values = np.where(exact, tag.values[before], np.where(onward, tag.at(time_s), np.nan))
    return values, onward, exact


def _temperature(tag: TagSeries, time_s: Floats, limits: Limits) -> Floats:
    """Temperature moves slowly, so it is carried to any time near a good reading."""
    good = tag.good()
    if same_instants(good.time_s, time_s):
        return good.values
    values = good.at(time_s)
    if not len(good) or not len(time_s):
        return values
    longest = np.diff(tag.time_s, prepend=time_s[0], append=time_s[-1]).max()
    if len(good) == len(tag) and longest <= limits.max_silence_s:
        return values
    before = np.maximum(np.searchsorted(tag.time_s, time_s, "right") - 1, 0)
    near = np.abs(time_s - tag.time_s[before]) <= limits.max_silence_s
    return np.where(near & np.isfinite(tag.values[before]), values, np.nan)
