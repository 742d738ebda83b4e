"""The capacity of a cell that holds more lithium than its positive electrode can take back.

Such a cell's discharge ends because the positive electrode is full. Lost lithium shifts graphite's
step as in any cell, but costs no capacity until the spare is used up. That end of the curve is
seldom seen in service, so only capacity tests can tell.

The law and its priors are this project's own judgement.
"""

import numpy as np

from models.series import Floats

Spare = tuple[tuple[float, float], ...]
"""Values of the lithium's part of the index at which the spare may run out, each with its chance.

What the chances lack of 1 is that of a cell with none to spare.
"""

AMOUNTS_PCT = (4.5, 2.0, 8.0)
"""The spares that are tried, in points of capacity, the middling one first."""
PRIOR_CHANCE = 0.2
"""That a cell has any."""

# Both electrodes' curves are steep near their ends, so one takes over from the other gradually.
_BEND_PCT = 2.0


def spared_pct(lithium_pct: Floats, spare: Spare) -> Floats:
    """The part of the index that has cost no capacity, averaged over the possible spares.

    Parameters
    ----------
    lithium_pct
        The index less the loss of positive material [points].
    spare
        On the same origin.

    Returns
    -------
    spared
        From an arbitrary origin [points].
    """
    spared = np.zeros(len(lithium_pct))
    for end, chance in spare:
        costly = _BEND_PCT * np.log1p(np.exp((lithium_pct - end) / _BEND_PCT))
        spared += chance * (lithium_pct - costly)
    return spared
