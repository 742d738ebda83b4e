"""Steps in one rack's readings against those of its peers, such as a sensor's gain makes."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from models.series import Floats, Ints

MIN_GAIN_STEP = 0.02

_SIDE = 3
_MAX_SPAN_DAYS = 45


def step_at(day: Ints, values: Floats, when: int) -> float:
    """The change from the few readings before a day to the few from it on; 0 without either."""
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
    """The first day and the log size of each abrupt change in a current sensor's gain.

    `share` and `conductance` are logs against the rack's peers. A gain moves both at once and by
    the same factor. Ageing is gradual, and a loose connection moves conductance far more.
    """
    known = np.isfinite(share) & np.isfinite(conductance)
    day, share, conductance = day[known], share[known], conductance[known]
    if len(day) < 2 * _SIDE:
        return []

    def steps(values: Floats) -> Floats:
        medians = np.median(sliding_window_view(values, _SIDE), axis=1)
        return medians[_SIDE:] - medians[:-_SIDE]

    size, other = steps(share), steps(conductance)
    scatter = 1.48 * np.median(np.abs(np.diff(share)))
    abrupt = np.diff(share)[_SIDE - 1 : len(size) + _SIDE - 1]
    found = (
        (np.abs(size) > max(MIN_GAIN_STEP, 5 * scatter))
        & (np.abs(other - size) < 0.5 * np.abs(size))
        & (abrupt * size > 0.5 * size**2)
        & (day[2 * _SIDE - 1 :] - day[: len(size)] <= _MAX_SPAN_DAYS)
    )
    starts = day[_SIDE + np.flatnonzero(found & ~np.concatenate([[False], found[:-1]]))]
    return [(int(start), step_at(day, share, start)) for start in starts]
