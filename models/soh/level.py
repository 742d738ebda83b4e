"""The present level of a noisy daily figure, with a standard error from its own scatter.

The rule and its constants are this project's own.
"""

import numpy as np
from scipy.special import stdtrit

from models.normal import Z90
from models.robust import MAD_TO_SD, middle
from models.series import Floats, Ints

_FEWEST, _MOST, _NEAR_DAYS, _OLDEST_DAYS = 3, 30, 7, 45
# For normal errors, the standard error of a median over that of a mean.
_MEDIAN_COST = 1.2533


def present_level(day: Ints, values: Floats, wanted_error: float) -> tuple[float, float | None]:
    """The median of the latest readings.

    It takes as few as give the wanted error, so that a quiet figure shows a step within days and a
    noisy one is averaged for a month.

    Parameters
    ----------
    day
        Day numbers, rising.
    values
        One reading on each, and at least one.
    wanted_error
        The standard error to aim for, in the readings' unit.

    Returns
    -------
    level
        In the readings' unit.
    error
        Its standard error; None for a lone reading.
    """
    day, values = day[-_MOST:], values[-_MOST:]
    if len(values) < 2:
        return float(values[0]), None
    # Differences from day to day are not widened by one true step, nor by slow growth.
    changes, near = np.abs(np.diff(values)), np.diff(day) <= _NEAR_DAYS
    changes = changes[near] if near.any() else changes
    scatter = MAD_TO_SD * middle(changes) / np.sqrt(2)
    count = int(min(max(np.ceil((_MEDIAN_COST * scatter / wanted_error) ** 2), _FEWEST), _MOST))
    recent = values[day >= day[-1] - _OLDEST_DAYS][-count:]
    level = middle(recent)
    scatter = max(scatter, MAD_TO_SD * middle(np.abs(recent - level)))
    # A scatter seen in few readings may be small by luck.
    luck = stdtrit(len(changes), 0.95) / Z90
    return float(level), float(_MEDIAN_COST * luck * scatter / np.sqrt(len(recent)))
