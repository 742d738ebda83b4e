"""Fade rate, knee and end of life, from one rack's history of SOH.

The rules and their constants are this project's own judgement.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np

from models.normal import Z90
from models.series import Floats, Ints
from models.soh.tracking import YEAR_DAYS

MIN_HISTORY_DAYS = 28
HORIZON_YEARS = 30.0

# A knee at least doubles the rate, by an amount and for long enough to matter.
_KNEE_RATIO, _KNEE_RATE, _KNEE_LOSS = 2.0, 3.0, 1.0
# How far the coming rate may stray from the last year's, as a log SD. An assumption.
_RATE_DRIFT = 0.35


@dataclass(frozen=True)
class Trend:
    """Rates are in points lost a year."""

    rate: float
    rate_sd: float
    knee_day: int | None = None
    rate_before: float | None = None


@dataclass(frozen=True)
class EndOfLife:
    """Days from the last reading to the threshold, with a 90 % range; None past the horizon."""

    early: int | None
    expected: int | None
    late: int | None


def fit_trend(
    day: Ints, soh_pct: Floats, reading_sd: float, peers_pct: Floats | None = None
) -> Trend | None:
    """Fit the fade rate over the last year or, after a knee, since the knee.

    Parameters
    ----------
    day
        Day numbers, rising.
    soh_pct
        The rack's SOH on each [%].
    reading_sd
        The error of one such value [points].
    peers_pct
        The typical SOH of like racks on the same days [%]. Against it, a knee shows even while the
        early, faster fade that all racks share is still slowing down.

    Returns
    -------
    trend
        None with under `MIN_HISTORY_DAYS` of history.
    """
    if len(day) < 2 or day[-1] - day[0] < MIN_HISTORY_DAYS:
        return None
    if knee := _find_knee(day, soh_pct, reading_sd):
        return knee
    if peers_pct is not None and (knee := _find_knee(day, soh_pct - peers_pct, reading_sd / 2)):
        assert knee.knee_day is not None
        parts = (day <= knee.knee_day, day >= knee.knee_day)
        before, rate = (-np.polyfit(day[p] / YEAR_DAYS, soh_pct[p], 1)[0] for p in parts)
        if rate > before:
            return Trend(float(rate), 2 * knee.rate_sd, knee.knee_day, float(before))
    # With sparse data, reach back to the last reading that is at least a year old.
    first = max(0, int(np.searchsorted(day, day[-1] - 360, side="right")) - 1)
    years = (day[first:] - day[-1]) / YEAR_DAYS
    slope = np.polyfit(years, soh_pct[first:], 1)[0]
    return Trend(float(-slope), float(np.sqrt(2) * reading_sd / -years[0]))


def end_of_life(soh_pct: float, soh_sd: float, trend: Trend, threshold_pct: float) -> EndOfLife:
    """When a straight line at the present rate reaches the threshold.

    Parameters
    ----------
    soh_pct, soh_sd
        The present SOH and its SD [%].
    trend
        From `fit_trend`.
    threshold_pct
        The SOH at the end of life [%].

    Returns
    -------
    end
        Days from now, with a 90 % range from a seeded simulation.
    """
    level, error, drift = _draws()
    left = np.append(soh_pct + soh_sd * level, soh_pct) - threshold_pct
    rate = np.append((trend.rate + trend.rate_sd * error) * drift, trend.rate)
    years = np.maximum(left, 0) / np.maximum(rate, 1e-9)
    early, late = np.quantile(years[:-1], [0.05, 0.95])
    ends = (min(early, years[-1]), years[-1], max(late, years[-1]))
    return EndOfLife(*(round(y * YEAR_DAYS) if y <= HORIZON_YEARS else None for y in ends))


@cache
def _draws() -> tuple[Floats, Floats, Floats]:
    """Errors of the level and of the rate, in SDs, and factors on the coming rate."""
    level, error, drift = np.random.default_rng(0).standard_normal((3, 2000))
    return level, error, np.exp(_RATE_DRIFT * drift)


def _find_knee(day: Ints, soh_pct: Floats, reading_sd: float) -> Trend | None:
    """The best line with one bend, if that bend is a knee."""
    years = (day - day[-1]) / YEAR_DAYS
    # Early fade slows down, so a knee is sought against no more than the last three years.
    years, day, soh_pct = (column[years >= -3] for column in (years, day, soh_pct))
    inner = np.flatnonzero((day >= day[0] + MIN_HISTORY_DAYS) & (day <= day[-1] - 14))
    if not len(inner):
        return None
    bends = years[inner[:: -(-len(inner) // 60)]]
    # The normal equations of each bend come from the sums over the days that follow it.
    level, first = soh_pct - soh_pct.mean(), np.searchsorted(years, bends)
    terms = np.array([np.ones(len(years)), years, years**2, level, years * level])
    sums = terms[:, ::-1].cumsum(axis=1)[:, ::-1]
    (count, t, tt, y, ty), (n0, t0, tt0, y0, ty0) = sums[:, first], sums[:, np.zeros_like(first)]
    after, with_time = t - bends * count, tt - bends * t
    normal = [[n0, t0, after], [t0, tt0, with_time], [after, with_time, with_time - bends * after]]
    pull = np.array([y0, ty0, ty - bends * y]).T[..., None]
    fits = np.linalg.solve(np.array(normal).T, pull)
    best = int(np.argmax((fits * pull).sum(axis=(1, 2))))
    before, extra, since = -fits[best, 1, 0], -fits[best, 2, 0], -bends[best]
    if extra < max(_KNEE_RATE, (_KNEE_RATIO - 1) * before):
        return None
    if extra * since < max(_KNEE_LOSS, 2 * Z90 * reading_sd):
        return None
    knee_day = round(day[-1] - since * YEAR_DAYS)
    return Trend(float(before + extra), float(2**0.5 * reading_sd / since), knee_day, float(before))
