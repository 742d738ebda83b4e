"""Telling a gap in the record from the honest silence of a compressed tag."""

import numpy as np

from models.series import Bools, Floats
from validation.signals import Limits, TagSeries, extremes, typical

_MIN_INTERVALS = 8
_REGULAR_SHARE = 0.98
# An interval is short up to this many seconds, or this many of the usual ones.
_SHORT_S, _MISSED = 30.0, 3.5


def is_regular(steps_s: Floats) -> bool:
    """Whether intervals are those of a fixed scan rate, which compression would have broken."""
    if len(steps_s) < _MIN_INTERVALS:
        return False
    usual = typical(steps_s)
    return bool(np.count_nonzero(steps_s <= 1.5 * usual) >= _REGULAR_SHARE * len(steps_s))


def is_unbroken(steps_s: Floats) -> bool:
    """Whether every interval is short enough to be filled in, whatever the battery did."""
    if len(steps_s) < _MIN_INTERVALS:
        return False
    longest = steps_s.max()
    return bool(longest <= _SHORT_S or longest <= min(_MISSED * typical(steps_s), 900.0))


def trusted_intervals(
    tag: TagSeries, voltage: TagSeries, current: TagSeries, limits: Limits
) -> Bools:
    """For each interval between events of `tag`, whether its values can be filled in.

    A tag at a fixed rate may miss two samples. A longer silence of any other tag is believed only
    where the battery, by both tags, did something that a straight line describes.
    """
    steps = np.diff(tag.time_s)
    good = np.isfinite(tag.values)
    trusted = good[:-1] if tag.step else good[:-1] & good[1:]
    if is_unbroken(steps):
        return trusted
    usual = typical(steps)
    short = max(_MISSED * usual, _SHORT_S)
    # Compressed events can look regular too, when CompMax alone spaces them.
    if is_regular(steps):
        return trusted & (steps <= min(short, limits.max_silence_s))
    short = max(min(12 * usual, 300.0), min(short, 900.0), 60.0)
    trusted = trusted & (steps <= limits.max_silence_s)
    long = np.flatnonzero(trusted & (steps > short))
    if len(long):
        spans = tag.time_s[long], tag.time_s[long + 1]
        trusted[long] = _uneventful(*spans, voltage.good(), current.good(), limits)
    return trusted


def _uneventful(
    start_s: Floats, end_s: Floats, voltage: TagSeries, current: TagSeries, limits: Limits
) -> Bools:
    """Whether each span was a rest, a steady charge or discharge, or a taper."""
    # A stepped value changes at the end of its span, not within it.
    end_s = end_s - 1e-3
    time_s = np.unique(np.concatenate([voltage.time_s, current.time_s, end_s]))
    first, last = np.searchsorted(time_s, start_s), np.searchsorted(time_s, end_s)
    v, i = voltage.at(time_s), current.at(time_s) / limits.capacity_ah
    (v_low, v_high), (i_low, i_high) = extremes(v, first, last), extremes(i, first, last)
    rise, v_range = (v[last] - v[first]) / limits.volt, (v_high - v_low) / limits.volt
    one_way = v_range - np.abs(rise) <= 0.02
    rate = (i_low + i_high) / 2
    watched = last - first > 1
    moved = np.abs(rate) * (end_s - start_s) / 3600

    rest = (np.maximum(i_high, -i_low) <= 0.02) & one_way
    rest &= v_range <= np.where(watched, 0.25, 0.03)
    # At constant power the current drifts by a fifth over the voltage range.
    steady = (i_high - i_low <= 0.03 + 0.2 * np.abs(rate)) & (i_low * i_high > 0) & one_way
    steady &= (np.sign(rate) * rise >= -0.01) & (moved <= np.where(watched, 1.2, 0.6))
    taper = (v_range <= 0.01) & (i_low > 0) & (i[last] < i[first]) & (i_high <= i[first] + 0.02)
    # While the other tag goes on, the link is up, and a few quiet minutes are just that.
    brief = watched & (end_s - start_s <= 300) & (v_range <= 0.02)
    return np.asarray(rest | steady | brief | (taper & (moved <= 0.6)))
