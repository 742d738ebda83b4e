"""The two ways in which a PI archive drops events."""

import numba
import numpy as np
from numpy.typing import NDArray

COMP_MAX_S = 28_800.0


@numba.njit(cache=True, nogil=True)
def archived(
    time_s: NDArray[np.float64], values: NDArray[np.float64], deviation: float, step: bool
) -> NDArray[np.bool_]:
    """Which events are kept, so that all the others can be redrawn within `deviation`.

    Lines are tested by the swinging door, and steps by a deadband. A bad state (NaN) and the
    events beside it are always kept.
    """
    keep = np.zeros(len(values), np.bool_)
    keep[:1] = keep[-1:] = True
    pivot, low, high = 0, -np.inf, np.inf
    for n in range(1, len(values)):
        if np.isnan(values[n]) or np.isnan(values[n - 1]):
            keep[n - 1] = keep[n] = True
            pivot, low, high = n, -np.inf, np.inf
            continue
        overdue = time_s[n] - time_s[pivot] > COMP_MAX_S
        if step:
            if overdue or abs(values[n] - values[pivot]) > deviation:
                keep[n], pivot = True, n
            continue
        if overdue or not low <= (values[n] - values[pivot]) / (time_s[n] - time_s[pivot]) <= high:
            keep[n - 1] = True
            pivot, low, high = n - 1, -np.inf, np.inf
        span = time_s[n] - time_s[pivot]
        low = max(low, (values[n] - deviation - values[pivot]) / span)
        high = min(high, (values[n] + deviation - values[pivot]) / span)
    return keep
