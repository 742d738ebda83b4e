"""One rack against its peers: steps such as a sensor's gain makes, and outliers.

The rules and their constants are this project's own.
"""

import numpy as np

from models.robust import MAD_TO_SD, middle
from models.series import Bools, Floats, Ints

MIN_PEERS = 3
MIN_GAIN_STEP = 0.02
"""As a logarithm, and so about 2 %."""
# A step must also be this many median changes from day to day: five robust deviations.
_STEP_CHANGES = 7.4

_SIDE = 3
_MAX_SPAN_DAYS = 45
# An outlier lies this many robust deviations from the rest, if there are this many to tell by.
_OUTLIER_SIGMAS, _MIN_RACKS_FOR_SPREAD = 3.5, 8
# Many faulty racks widen the spread, and must not hide each other by it.
_MOST_RAISED = 2.5


def step_at(day: Ints, values: Floats, when: int) -> float:
    """The change from the few readings before a day to the few from it on.

    Parameters
    ----------
    day
        Day numbers, rising.
    values
        One reading on each; NaN where there is none.
    when
        The first day after the step.

    Returns
    -------
    step
        The difference of the two medians; 0 without readings on both sides.
    """
    known = np.flatnonzero(np.isfinite(values))
    before, after = known[day[known] < when][-5:], known[day[known] >= when][:5]
    if not len(before) or not len(after):
        return 0.0
    before, after = (
        before[day[before] > day[before[-1]] - 14],
        after[day[after] < day[after[0]] + 14],
    )
    return float(np.median(values[after]) - np.median(values[before]))


def find_gain_steps(day: Ints, share: Floats, conductance: Floats) -> list[tuple[int, float]]:
    """Find abrupt changes in a current sensor's gain.

    A gain moves share and conductance at once and by the same factor. Ageing is gradual, and a
    loose connection moves conductance far more.

    Parameters
    ----------
    day
        Day numbers of one rack, rising.
    share, conductance
        Logarithms of its share of the charge and of its conductance, against its peers.

    Returns
    -------
    steps
        The first day of each, and the logarithm of its factor.
    """
    known = np.isfinite(share) & np.isfinite(conductance)
    day, share, conductance = day[known], share[known], conductance[known]
    if len(day) < 2 * _SIDE:
        return []

    def steps(values: Floats) -> Floats:
        # The median of each three, _SIDE, in a row.
        a, b, c = values[:-2], values[1:-1], values[2:]
        medians = np.clip(c, np.minimum(a, b), np.maximum(a, b))
        return medians[_SIDE:] - medians[:-_SIDE]

    size, other = steps(share), steps(conductance)
    usual_change = middle(np.abs(np.diff(share)))
    abrupt = np.diff(share)[_SIDE - 1 : len(size) + _SIDE - 1]
    found = (
        (np.abs(size) > max(MIN_GAIN_STEP, _STEP_CHANGES * usual_change))
        & (np.abs(other - size) < 0.5 * np.abs(size))
        & (abrupt * size > 0.5 * size**2)
        & (day[2 * _SIDE - 1 :] - day[: len(size)] <= _MAX_SPAN_DAYS)
    )
    starts = day[_SIDE + np.flatnonzero(found & ~np.concatenate([[False], found[:-1]]))]
    return [(int(start), step_at(day, share, start)) for start in starts]


def gain_factors(day: Ints, share: Floats, conductance: Floats, new_sensor: Bools) -> Floats:
    """Follow the gain of one rack's current sensor through its abrupt changes.

    Parameters
    ----------
    day, share, conductance
        As in `find_gain_steps`.
    new_sensor
        True on the first day of a replacement sensor.

    Returns
    -------
    factors
        By day, the gain over that which the sensor had at first.
    """
    gain, cuts = np.zeros(len(day)), [0, *np.flatnonzero(new_sensor), len(day)]
    for part in map(slice, cuts, cuts[1:]):
        for start, size in find_gain_steps(day[part], share[part], conductance[part]):
            gain[part][day[part] >= start] += size
    # A step that has been undone leaves only noise.
    return np.exp(np.where(np.abs(gain) < 0.75 * MIN_GAIN_STEP, 0.0, gain))


def outlier_limit(values: Floats, limit: float) -> float:
    """Raise a limit to clear the spread of sound racks, which grows with their age.

    Parameters
    ----------
    values
        One for each rack, without NaN.
    limit
        The site's own limit, in the same unit.

    Returns
    -------
    limit
        From 1 to 2.5 times the site's; unchanged with fewer than eight racks.
    """
    if len(values) < _MIN_RACKS_FOR_SPREAD:
        return limit
    spread = MAD_TO_SD * float(np.median(np.abs(values - np.median(values))))
    return float(min(max(limit, _OUTLIER_SIGMAS * spread), _MOST_RAISED * limit))
