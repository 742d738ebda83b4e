"""The columns of `curves` that come from the fit for several days, or for two electrodes."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from models.indicators.curve import Curve, Shortfall, curve_or_shortfall
from models.indicators.long_curve import MAX_HOLE_S, fit_long_curve
from models.indicators.plateau import depth_below_full, find_fulls, steady_charge_to_full
from models.series import Floats, RackSeries

DAYS_COUNTED = 3
"""The day itself and those before it. Over more, the drift of a sensor's offset would tell."""
# Half of a voltage sensor's resolution. A lasting misfit beyond it is the cell's.
_SLOW_MISFIT_V = 0.0005
_NO_TOPS = np.zeros(0, np.int64)

RackDay = tuple[RackSeries, Floats]
"""A rack's day, and its highest cell's voltage at those times, NaN where unknown."""


def read_plateau(
    days: Sequence[RackDay], capacity_ah: float
) -> tuple[Curve | None, dict[str, Any]]:
    """An LFP rack's curve, and its columns counted from full. `days` are in order, today last."""
    found = [(series, find_fulls(series, high, capacity_ah)) for series, high in _stretches(days)]
    series, fulls = max(found, key=lambda each: (len(each[1].tops) > 0, _swing(each[0])))
    today_s, row = days[-1][0].time_s[0], dict[str, Any](full_rise_v=fulls.rise_v)
    if fit := fit_long_curve(series, capacity_ah, fulls.tops):
        down = depth_below_full(fit, fulls.tops)
    else:
        today = fulls.tops[series.time_s[fulls.tops] >= today_s]
        down = steady_charge_to_full(series, today, capacity_ah)
    if down:
        row |= {"depth": down.depth, "depth_c_rate": down.c_rate}
        row |= {"depth_v": down.voltage_v, "depth_passes": down.passes}
    return fit.as_curve(series.time_s, today_s) if fit else None, row


def read_slope(days: Sequence[RackDay], capacity_ah: float) -> tuple[Curve | None, dict[str, Any]]:
    """The same for other chemistries, whose own voltage tells the charge."""
    series = max((series for series, _ in _stretches(days)), key=_swing)
    today = days[-1][0]
    # Where holes break up the day, its own fit can use all the pieces.
    if np.sum(series.time_s >= today.time_s[0]) < len(today) / 2:
        return None, {}
    fit = fit_long_curve(series, capacity_ah, _NO_TOPS, sloped=True)
    return fit.as_curve(series.time_s, today.time_s[0]) if fit else None, {}


def read_volatile(series: RackSeries, capacity_ah: float) -> Curve | Shortfall:
    """A day's own curve, with the shape of two electrodes where slow diffusion has smeared it."""
    own = curve_or_shortfall(series, capacity_ah)
    if isinstance(own, Shortfall) or own.slow_rms_v <= _SLOW_MISFIT_V:
        return own
    stretch = max((part for part, _ in _stretches([(series, series.voltage_v)])), key=_swing)
    if len(stretch) < len(series) / 2:
        return own
    fit = fit_long_curve(stretch, capacity_ah, _NO_TOPS, sloped=True, volatile=True)
    if fit is None or not fit.has_two_electrodes:
        return own
    # These are compared between racks and days, so they must come from one kind of fit.
    kept = {name: getattr(own, name) for name in ("resistance_ohm", "offset_a", "swing")}
    return replace(fit.as_curve(stretch.time_s, stretch.time_s[0]), **kept)


def _stretches(days: Sequence[RackDay]) -> list[RackDay]:
    """The unbroken stretches that reach into the last day."""
    columns = zip(*(vars(series).values() for series, _ in days), strict=True)
    whole = RackSeries(*map(np.concatenate, columns)).bridged(MAX_HOLE_S)
    highest = np.concatenate([highest for _, highest in days])
    starts = [0, *(np.flatnonzero(~whole.joined[1:]) + 1).tolist()]
    parts = map(slice, starts, [*starts[1:], len(whole)])
    today = len(whole) - len(days[-1][0])
    return [(whole.take(part), highest[part]) for part in parts if part.stop > today]


def _swing(series: RackSeries) -> float:
    return float(np.ptp(series.charge_ah()))
