"""Voltage and current that no battery could have shown together."""

from itertools import pairwise

import numpy as np
from numba import njit
from numpy.lib.stride_tricks import sliding_window_view

from models.series import Bools, Floats, RackSeries
from validation.screens import repeating_spans, repeats
from validation.signals import Limits, TagSeries, correlation

# Beyond what sensor offset gives at rest.
_LOADED_C_RATE = 0.02
_WORKING_C_RATE = 0.04
# Open-circuit volts per whole capacity, well under the flattest part of the curve.
_LEAST_SLOPE_V, _LEAST_PLATEAU_SLOPE_V = 0.15, 0.015
_STEEPEST_SLOPE_V = 1.3
# Half a volt at 1 C is more than a cold, worn cell drops.
_MOST_DROP_V = 0.5
_SLOW_C_RATE = 0.2
_BEYOND_RELAXATION_V = 0.04
_EVIDENCE_S = 300.0


def frozen(series: RackSeries, voltage: TagSeries, limits: Limits) -> Bools:
    """Where voltage and current both repeat exactly, though the battery must have moved on.

    `voltage` is the tag's own events, which show how finely it resolves.
    """
    found = np.zeros(len(series), bool)
    same_v, same_i = repeats(series.voltage_v), repeats(series.current_a)
    spans = list(repeating_spans(series, same_v & same_i))
    if not spans:
        return found
    changes = np.abs(np.diff(voltage.good().values))
    step_v = changes[changes > 0].min(initial=0.01 * limits.volt)
    rate = series.current_a / limits.capacity_ah
    others = series.joined[1:] & (np.abs(rate[1:]) > _LOADED_C_RATE)
    for span in spans:
        others[span.start : span.stop - 1] = False
    lively = others.sum() >= 30 and same_i[others].mean() < 0.1 and same_v[others].mean() < 0.5
    slope_v = _LEAST_PLATEAU_SLOPE_V if limits.plateau else _LEAST_SLOPE_V
    for span in spans:
        held = rate[span.start]
        if limits.floats and held >= 0:
            continue
        moved = abs(held) * np.ptp(series.time_s[span]) / 3600
        still = moved > max(0.03, 2 * step_v / slope_v) or (lively and span.stop - span.start > 10)
        jumps = _jumps(series, span.stop, step_v, limits)
        found[span] = jumps or (abs(held) > _LOADED_C_RATE and still)
    return found


def _jumps(series: RackSeries, at: int, step_v: float, limits: Limits) -> bool:
    """Whether the voltage moves at once to a new level, with no change of current to explain it."""
    after = slice(at, at + 4)
    if at + 4 > len(series) or not series.joined[after].all():
        return False
    change_a = np.abs(series.current_a[after] - series.current_a[at - 1]).max()
    hours = (series.time_s[at] - series.time_s[at - 1]) / 3600
    explained_v = _MOST_DROP_V * change_a + 3 * hours * abs(series.current_a[at])
    least_v = limits.volt * (0.02 + explained_v / limits.capacity_ah) + 2 * step_v
    jump_v = np.abs(series.voltage_v[after] - series.voltage_v[at - 1])
    return bool(jump_v.min() > max(least_v, 0.5 * jump_v.max()))


def unsigned_pct(series: RackSeries, limits: Limits) -> float:
    """For a current of one sign, the share of the working time that went the other way.

    Under a charge, the voltage cannot be lower than it was earlier under less current, nor
    higher under a discharge. A current that does both has lost its sign.
    """
    current = series.current_a
    if len(series) < 10 or min(current.max(), -current.min()) > limits.idle_a:
        return 0.0
    size = np.abs(current)
    working = size > _WORKING_C_RATE * limits.capacity_ah
    if not working.any():
        return 0.0
    # Five samples together, as voltage and current may not be read at the same instant.
    (least_a, most_a), (low_v, high_v) = _envelope(size), _envelope(series.voltage_v)
    margin_v = _BEYOND_RELAXATION_V * limits.nominal_v / 3.7 * (4 if limits.floats else 1)
    falls, rises = np.zeros((2, len(series)), bool)
    # Lifting each stretch above the last makes one running maximum start anew at every gap.
    lift = 100.0 * np.cumsum(~series.joined)
    for level in (limits.idle_a, *np.quantile(size[working], [0.1, 0.3, 0.5, 0.7, 0.9])):
        earlier, later = most_a <= 1.05 * level, working & (size >= 0.95 * level)
        for found, was, now in ((falls, low_v, high_v), (rises, -high_v, -low_v)):
            record = np.maximum.accumulate(np.where(earlier, was, -50.0) + lift) - lift
            found |= later & (least_a > limits.idle_a) & (now < record - margin_v)
    seconds = np.diff(series.time_s, prepend=0.0) * series.joined
    lesser_s = min(seconds[falls].sum(), seconds[rises].sum())
    return float(100 * lesser_s / seconds[working].sum()) if lesser_s >= _EVIDENCE_S else 0.0


def _envelope(values: Floats) -> tuple[Floats, Floats]:
    windows = sliding_window_view(np.pad(values, 2, "edge"), len(values))
    return windows.min(axis=0), windows.max(axis=0)


def charge_swing(series: RackSeries, limits: Limits) -> tuple[float, float]:
    """The largest swing of charge between gaps, and the most that the battery could have had.

    Both are shares of the rated capacity.
    """
    if len(series) < 2:
        return 0.0, limits.most_swing
    charge, starts = _charge(series, limits.idle_a, limits), _starts(series)
    swings = np.maximum.reduceat(charge, starts) - np.minimum.reduceat(charge, starts)
    n = int(swings.argmax())
    if limits.plateau or limits.floats:
        return float(swings[n]), limits.most_swing
    volts = series.voltage_v[starts[n] : starts[n + 1] if n + 1 < len(starts) else None]
    most = float(volts.max() - volts.min()) / _LEAST_SLOPE_V
    return float(swings[n]), min(max(most, 0.8), limits.most_swing)


def current_shortfall(series: RackSeries, limits: Limits) -> float:
    """How many times more charge it takes, at least, to move the voltage so far; 0 if unknown.

    Only a slow current tells, since a fast one moves the voltage by resistance.
    """
    if len(series) < 10 or limits.floats:
        return 0.0
    if np.abs(series.current_a).max() > _SLOW_C_RATE * limits.capacity_ah:
        return 0.0
    # The curve is steep near empty, and for LFP near full.
    low, high = (-0.03, 0.17) if limits.plateau else (-0.1, limits.max_v - limits.nominal_v)
    level = np.clip(series.voltage_v - limits.nominal_v, low, high)
    least_v = 0.999 * (high - low) if limits.plateau else 0.3
    if np.ptp(level) < least_v:
        return 0.0
    charge, worst = _charge(series, 0.0, limits), 0.0
    for start, end in pairwise([*_starts(series), len(series)]):
        part = slice(start, end)
        if (range_v := np.ptp(level[part])) < least_v:
            continue
        v, i, q = series.voltage_v[part], series.current_a[part], charge[part]
        # A voltage that collapses by itself is a fault of the battery, and must be kept.
        if (
            correlation(np.diff(v), np.diff(i)) > 0.3
            and correlation(v - v.mean(), q - q.mean()) > 0.5
        ):
            drop_v = _MOST_DROP_V * np.ptp(np.append(i, 0.0)) / limits.capacity_ah
            needed = 0.5 if limits.plateau else (range_v - drop_v) / _STEEPEST_SLOPE_V
            worst = max(worst, needed / np.ptp(q))
    return float(worst)


def _charge(series: RackSeries, idle_a: float, limits: Limits) -> Floats:
    """So far, in ratings. A current under `idle_a` counts as none."""
    counted_as = _count(series.time_s, series.current_a, series.joined, float(idle_a))
    return counted_as / (3600 * limits.capacity_ah)


@njit(cache=True, nogil=True)
def _count(time_s: Floats, current_a: Floats, joined: Bools, idle_a: float) -> Floats:
    counted, total, before = np.zeros(len(time_s)), 0.0, 0.0
    for n in range(len(time_s)):
        now = current_a[n] * (abs(current_a[n]) >= idle_a)
        if n and joined[n]:
            total += (now + before) * 0.5 * (time_s[n] - time_s[n - 1])
        counted[n], before = total, now
    return counted


def _starts(series: RackSeries) -> np.ndarray:
    (is_first := ~series.joined)[0] = True
    return is_first.nonzero()[0]
