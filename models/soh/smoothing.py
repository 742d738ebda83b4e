"""The steps from a daily ageing index to a course that starts when each rack was new.

Rows are sorted by life and day, and each life has a row for its start. The index is in points of
capacity. The steps and their constants are this project's own judgement.
"""

from dataclasses import replace

import numpy as np

from models.robust import MAD_TO_SD
from models.series import Bools, Floats, Ints
from models.soh.peers import MIN_PEERS
from models.soh.tracking import USUAL_RATE, YEAR_DAYS, Noise, Readings, Track, track, without_heat

NEAR_DAYS = 45
"""A reading still tells of a day that lies this far from it."""
LEAST_SD = 0.15
"""No smoothed index is surer than this, however many days it rests on."""

# An index read under load is in doubt by the first of these at the start, and that doubt falls by
# e with each loss of the second.
_BREAK_IN_SD, _BREAK_IN_PCT = 2.0, 1.5
# A plant's course wanders and bends by this share of what one rack's may.
_STEADIER = 0.4
# A new cell's early fade runs ahead by this many days' worth, most of it within the second figure.
_AHEAD_DAYS, _SETTLING_DAYS = 80.0, 110.0
# A rack's own error is at least this share of a reading's.
_LEAST_OWN = 0.15
# The error that all racks share is this part of the smoother's, and this part of a reading's.
_SHARED_SMOOTH, _SHARED_READING = 0.3, 0.1
# New racks differ by this many points, in capacity and in their sensors' gain.
_NEW_SD = 0.7
# Capacity fades a little slower than in proportion to time.
_CALENDAR_EXPONENT = 0.8


def track_from_new(
    readings: Readings, noise: Noise, age_days: Ints, original: Bools
) -> tuple[Track, Floats]:
    """Smooth the index, back to the start of racks whose data begin late.

    The racks were alike when new, so how they differ at their first data is ageing.

    Parameters
    ----------
    readings
        The daily index of all racks.
    noise
        From `tracking.fit_noise`.
    age_days
        Of each row, from the start of its life.
    original
        False on the rows of a rack that replaced another.

    Returns
    -------
    smooth
        The index and its SD on every row [points].
    blind_sd
        The error common to the plant on rows before any data, and 0 on the others [points].
    """
    life, seen, smooth = readings.life, np.isfinite(readings.value), track(readings, noise)
    begins = np.full(life.max() + 1, np.inf)
    np.minimum.at(begins, life[seen], age_days[seen])
    read = np.isfinite(begins[life])
    late = (begins[life] > NEAR_DAYS) & read & original
    anchors = late & (age_days == 0)
    if anchors.sum() <= 1:
        return smooth, np.zeros(len(life))
    blind_sd = np.where(late & (age_days < begins[life]), smooth.sd, 0.0)
    alike = np.median(smooth.level[(age_days == 0) & read])
    value = np.where(anchors, alike, readings.value)
    spread = np.where(anchors, _NEW_SD / noise.scale, readings.sd)
    return track(replace(readings, value=value, sd=spread), noise), blind_sd


def track_among_peers(
    readings: Readings, noise: Noise, age_days: Ints, original: Bools
) -> tuple[Track, Floats]:
    """Smooth an index whose error comes mostly from the day's duty, and so is alike on all racks.

    A stiff course is drawn first. What the racks share of their departures from it on a day is that
    day's error. Without it, each rack's own readings can be followed closely.

    Parameters
    ----------
    readings, noise, age_days, original
        As for `track_from_new`.

    Returns
    -------
    smooth
        The index on every row, with the SD of the rack's own error [points].
    shared_sd
        Of the error common to the plant, which does not average out over racks [points].
    """
    day, ahead = readings.day, _AHEAD_DAYS * -np.expm1(-age_days / _SETTLING_DAYS)
    readings = replace(readings, day=day + ahead.round().astype(np.int64))
    stiff = replace(noise, pace=_STEADIER * noise.pace, wander=_STEADIER * noise.wander)
    first = track_from_new(readings, stiff, age_days, original)[0]
    off = without_heat(readings, noise) - first.level
    shared = _daily_median(day, off)
    peered, apart = np.isfinite(shared), np.abs(off - shared) / (readings.sd * noise.scale)
    if peered.any():
        # The rack that is its day's median says nothing of the scatter.
        scatter = MAD_TO_SD * np.median(apart[apart > 0]) if (apart > 0).any() else 0.0
        own = np.where(peered, np.clip(scatter, _LEAST_OWN, 1), 1)
        value = readings.value - np.nan_to_num(shared)
        smooth, blind_sd = track_from_new(
            replace(readings, value=value, sd=own * readings.sd), noise, age_days, original
        )
    else:
        smooth, blind_sd = track_from_new(readings, noise, age_days, original)
    # More days of the same duty repeat some of its error.
    lasting = _SHARED_READING * usual_sd(readings)
    return smooth, np.sqrt(blind_sd**2 + (_SHARED_SMOOTH * first.sd) ** 2 + lasting**2)


def usual_sd(readings: Readings) -> float:
    """The median SD of the readings.

    Parameters
    ----------
    readings
        The daily index of all racks.

    Returns
    -------
    sd
        1 if there are none [points].
    """
    seen = np.isfinite(readings.value)
    return float(np.median(readings.sd[seen])) if seen.any() else 1.0


def _daily_median(day: Ints, values: Floats) -> Floats:
    """On each row with a value, the median of its day; NaN if too few racks have one."""
    seen = np.flatnonzero(np.isfinite(values))
    seen = seen[np.argsort(values[seen])]
    # NumPy sorts 16-bit keys by radix, in linear time.
    since = day[seen] - day.min()
    seen = seen[np.argsort(since.astype(np.min_scalar_type(since.max(initial=0))), kind="stable")]
    _, first, count = np.unique(day[seen], return_index=True, return_counts=True)
    middle = (values[seen[first + (count - 1) // 2]] + values[seen[first + count // 2]]) / 2
    medians = np.full(len(day), np.nan)
    medians[seen] = np.repeat(np.where(count >= MIN_PEERS, middle, np.nan), count)
    return medians


def count_from_start(smooth: Track, life: Ints) -> tuple[Floats, Floats]:
    """Count each life's index from its own start.

    Parameters
    ----------
    smooth
        From `track_from_new`.
    life
        The life of each row.

    Returns
    -------
    ageing, sd
        By row [points].
    """
    first = np.searchsorted(life, life)
    return smooth.level - smooth.level[first], np.hypot(smooth.sd, LEAST_SD)


def count_past_break_in(smooth: Track, life: Ints, seen: Bools) -> tuple[Floats, Floats]:
    """Count an index read under load from the plant's start, and doubt it over its first points.

    A new cell's first charges differ from the rest, and from cell to cell, as its polarisation
    settles. The terminal voltage holds that polarisation, so they make a poor baseline.

    Parameters
    ----------
    smooth
        From `track_from_new`.
    life
        The life of each row.
    seen
        True on the rows with a reading; there must be one.

    Returns
    -------
    ageing, sd
        By row [points].
    """
    level, first = smooth.level, np.searchsorted(life, life)
    ageing = level - np.median(level[np.unique(first[seen])])
    lives = np.split(level, np.flatnonzero(np.diff(life)) + 1)
    lost = np.concatenate([np.maximum.accumulate(part) for part in lives])
    doubt = _BREAK_IN_SD * np.exp((level[first] - lost) / _BREAK_IN_PCT)
    return ageing, np.hypot(np.hypot(smooth.sd, LEAST_SD), doubt)


def calendar_ageing(age_days: Ints, others: Floats, read: Bools) -> Floats:
    """What age alone suggests: the mean of the racks that were read at that age, if any.

    Parameters
    ----------
    age_days
        Of each row, from the start of its life.
    others
        The ageing that other evidence gives each row [points].
    read
        True on the rows that have such evidence.

    Returns
    -------
    ageing
        By row [points]. Beyond the ages that were read it goes on as a usual plant's.
    """

    def usual(days: Ints) -> Floats:
        return USUAL_RATE * (days / YEAR_DAYS) ** _CALENDAR_EXPONENT

    if not read.any():
        return usual(age_days)
    days, which = np.unique(age_days[read], return_inverse=True)
    typical = np.bincount(which, others[read]) / np.bincount(which)
    return np.interp(age_days, days, typical - usual(days)) + usual(age_days)
