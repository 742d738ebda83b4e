"""Screens that find the samples of a rack-day that are not measurements."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from numba import njit

from models.series import Bools, Floats, Ints, RackSeries
from validation.signals import Limits, TagSeries, extremes

_STUCK_S = 600.0
_STUCK_SAMPLES = 5
_OFFLINE_S = 1800.0


def within(tag: TagSeries, low: float, high: float) -> tuple[TagSeries, int]:
    """The tag without values out of range, and their number.

    A lone one is dropped, so that its neighbours join; a run becomes a bad state.
    """
    outside = (tag.values < low) | (tag.values > high)
    if not outside.any():
        return tag, 0
    padded = np.pad(outside, 1)
    lone = outside & ~padded[:-2] & ~padded[2:]
    marked = replace(tag, values=np.where(outside, np.nan, tag.values))
    return marked.where(~lone), int(outside.sum())


def spikes(tag: TagSeries, other: TagSeries, floor: float, gain: float) -> Bools:
    """Lone samples that jump out and back by more than the other signal explains.

    The jump must exceed `floor` plus `gain` times the other signal's range around that time.
    """
    found = np.zeros(len(tag), bool)
    if not len(at := _out_and_back(tag.values, float(floor))):
        return found
    change = tag.values[1:] - tag.values[:-1]
    height = np.minimum(np.abs(change[at]), np.abs(change[at + 1]))
    # A jump that mostly stays is a step with overshoot.
    lone = np.abs(change[at] + change[at + 1]) < height
    other, explained = other.good(), np.zeros(len(at))
    if len(other):
        first = np.maximum(np.searchsorted(other.time_s, tag.time_s[at], "right") - 1, 0)
        last = np.minimum(np.searchsorted(other.time_s, tag.time_s[at + 2]), len(other) - 1)
        low, high = extremes(other.values, first, last)
        explained = gain * (high - low)
    found[at + 1] = lone & (height > floor + explained)
    return found


@njit(cache=True, nogil=True)
def _out_and_back(values: Floats, floor: float) -> Ints:
    """The samples after which the values jump by more than `floor`, and at once the other way."""
    first, second, third = values[:-2], values[1:-1], values[2:]
    turns, count = np.empty(len(third), np.bool_), 0
    for n in range(len(third)):
        out, back = second[n] - first[n], third[n] - second[n]
        turns[n] = (abs(out) > floor) & (abs(back) > floor) & (out * back < 0)
        count += turns[n]
    return np.flatnonzero(turns[: len(turns) if count else 0])


def voltage_spikes(voltage: TagSeries, current: TagSeries, limits: Limits) -> Bools:
    # Half a volt at 1 C is more than a cold, worn cell drops.
    return spikes(voltage, current, 0.05 * limits.volt, 0.5 * limits.volt / limits.capacity_ah)


def current_spikes(current: TagSeries, voltage: TagSeries, limits: Limits) -> Bools:
    # Any cell answers a real pulse with more than 15 mV at 1 C.
    return spikes(current, voltage, 0.5 * limits.capacity_ah, limits.capacity_ah / 0.015)


def stuck_voltage(series: RackSeries, limits: Limits) -> Bools:
    """Where the voltage repeats exactly under a current that would have moved it."""
    found = np.zeros(len(series), bool)
    for span in repeating_spans(series, repeats(series.voltage_v)):
        rate = series.current_a[span] / limits.capacity_ah
        swings = min(_largest_rise(rate), _largest_rise(-rate)) > 0.1
        moved = abs(rate[1:] @ np.diff(series.time_s[span])) / 3600
        # A converter that holds the voltage lets the current taper.
        held = abs(rate[-1]) < 0.8 * abs(rate[0]) or (limits.floats and rate.min() > -0.01)
        found[span] = swings or (moved > 0.3 and not held)
    return found


def stuck_current(series: RackSeries, limits: Limits) -> Bools:
    """Where the current repeats exactly, or reads as none, while the voltage goes up and down."""
    found = np.zeros(len(series), bool)
    idle = np.abs(series.current_a) < limits.idle_a
    for span in repeating_spans(series, repeats(series.current_a) | (idle[1:] & idle[:-1])):
        # The ends may hold the answer to the change of current beside them.
        voltage = series.voltage_v[span][2:-2]
        found[span] = min(_largest_rise(voltage), _largest_rise(-voltage)) > 0.04 * limits.volt
    return found


def idle_spans(series: RackSeries, limits: Limits) -> list[slice]:
    """Long stretches without current, in which the rack rested or was disconnected."""
    idle = np.abs(series.current_a) < limits.idle_a
    return list(_spans(series, idle[1:] & idle[:-1], _OFFLINE_S))


def offline(series: RackSeries, spans: list[slice], grid_s: Floats, peers_busy: Bools) -> Bools:
    """Where a rack stood idle while the racks in parallel with it worked."""
    found = np.zeros(len(series), bool)
    for span in spans:
        time_s = series.time_s[span]
        busy = peers_busy[(grid_s > time_s[0]) & (grid_s < time_s[-1])]
        found[span] = busy.sum() * (grid_s[1] - grid_s[0]) >= _OFFLINE_S / 2
    return found


def repeats(values: Floats) -> Bools:
    """For each step, whether the value stays exactly as it was."""
    return np.equal(values[1:], values[:-1])


def repeating_spans(series: RackSeries, same: Bools) -> Iterator[slice]:
    """Stretches in which each step is marked `same`, too long for that to be chance."""
    return _spans(series, same, _STUCK_S)


def _spans(series: RackSeries, same: Bools, least_s: float) -> Iterator[slice]:
    return map(slice, *_long_runs(series.time_s, same, series.joined[1:], least_s).T.tolist())


@njit(cache=True, nogil=True)
def _long_runs(time_s: Floats, same: Bools, joined: Bools, least_s: float) -> Ints:
    """The first sample of each, and the one after its last."""
    found, count, end = np.empty((len(same) // _STUCK_SAMPLES + 1, 2), np.int64), 0, 0
    # A run of so many steps must hold one of these.
    for n in range(0, len(same), _STUCK_SAMPLES):
        if n >= end and same[n] and joined[n]:
            first, end = n, n + 1
            while first and same[first - 1] and joined[first - 1]:
                first -= 1
            while end < len(same) and same[end] and joined[end]:
                end += 1
            if end - first >= _STUCK_SAMPLES and time_s[end] - time_s[first] >= least_s:
                found[count, 0], found[count, 1], count = first, end + 1, count + 1
    return found[:count]


def _largest_rise(values: Floats) -> float:
    return float((values - np.minimum.accumulate(values)).max())
