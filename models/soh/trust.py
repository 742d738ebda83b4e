"""How closely each kind of ageing index is taken to follow capacity, before any test.

These priors are this project's own judgement, checked for coverage on simulated plants. The
fields and their units are those of `calibration.Trust`.
"""

from math import hypot, sqrt

from models.soh.calibration import Trust
from models.soh.spare_lithium import Spare
from models.soh.tracking import USUAL_RATE

ELECTRODE = Trust(gain_sd=0.25, gain_spread=(0.02, 0.05), missed=(0.1, 0.04, 0.05))
"""Until the tests have said whether the cells have lithium to spare."""
LANDMARKS = Trust(gain_sd=0.1, gain_spread=(0.015, 0.03), missed=(0.08, 0.04, 0.08))
LANDMARKS_UNDER_LOAD = Trust(gain_sd=0.15, gain_spread=(0.03, 0.05), missed=(0.15, 0.06, 0.08))
WIDE_WINDOW = Trust(gain_sd=0.15, gain_spread=(0.04, 0.05), missed=(0.35, 0.12, 0.12))
NARROW_WINDOW = Trust(gain_sd=0.6, gain_spread=(0.04, 0.05), missed=(0.6, 0.12, 0.12))
"""A window that misses the steep lower end of the curve misses part of the lithium lost."""
BMS_SOC = Trust(gain_sd=0.5, gain_spread=(0.1, 0.15), missed=(0.9, 0.3, 0.4))
DSR = Trust(gain_sd=0.6, gain_spread=(0.06, 0.08), missed=(0.5, 0.15, 0.15))
"""Some windows lose more than the cell and some less, so the scale is far from known."""

_CALENDAR_GAIN_SD_AMONG_OTHERS = 0.3


def electrode_trust(reading_sd: float, spare: Spare) -> Trust:
    """The trust in a plant's electrodes, once tests have been asked about spare lithium.

    Parameters
    ----------
    reading_sd
        Of the plant's usual reading [points]. Poor curves give poorly learned electrodes.
    spare
        What the tests suggest. Lithium is about half the index, so doubt here is doubt of the gain.

    Returns
    -------
    trust
        The closer, the cleaner the curves.
    """
    chance = min(sum(chance for _, chance in spare), 1.0)
    gain_sd = hypot(0.06 + 0.12 * reading_sd, 0.3 * sqrt(chance * (1 - chance)))
    return Trust(gain_sd, (0.01, 0.005 + 0.02 * reading_sd), missed=(0.2 * reading_sd, 0.02, 0.04))


def calendar_trust(tested_rate: float, among_others: bool) -> Trust:
    """The trust in age alone.

    Parameters
    ----------
    tested_rate
        The fade that the capacity tests show [points/year].
    among_others
        Whether other racks are read. Age then follows their course, and so has their scale.

    Returns
    -------
    trust
        With a gain wide enough to reach the tested rate.
    """
    gain_sd = _CALENDAR_GAIN_SD_AMONG_OTHERS if among_others else max(1.0, tested_rate / USUAL_RATE)
    return Trust(gain_sd, gain_spread=(0.2, 0.22), missed=(0.35, 0.2, 0.15))
