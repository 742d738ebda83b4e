"""Charge by counting and by look-up, and ageing by cycles and by temperature.

The thesis names these counters only; the equations and constants are this project's own.
"""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import isotonic_regression

from models.series import Bools, Floats

HOURS_PER_YEAR = 365 * 24
FLOAT_C_RATE = 0.005
"""A current below this is float current, and is no part of a cycle."""
_CHARGE_EFFICIENCY = 0.95
_DOUBLING_C = 10
_LOSS_AT_END_PCT = 20


@dataclass(frozen=True)
class ChargeLookup:
    """SOC from a reading that moves one way with it: rest voltage, R1, |Z| or phase."""

    reading: Floats
    soc_pct: Floats

    @classmethod
    def calibrate(cls, reading: Floats, soc_pct: Floats) -> "ChargeLookup | None":
        """Fit the nearest monotone table, by isotonic regression.

        Parameters
        ----------
        reading
            In any one unit.
        soc_pct
            The known charge at each reading [%].

        Returns
        -------
        lookup
            None if the readings tell fewer than 3 levels apart.
        """
        known = np.isfinite(reading) & np.isfinite(soc_pct)
        levels, member = np.unique(soc_pct[known], return_inverse=True)
        if len(levels) < 3:
            return None
        counts = np.bincount(member)
        means = np.bincount(member, reading[known]) / counts
        rising = bool(np.polyfit(levels, means, 1)[0] > 0)
        smooth = isotonic_regression(means, weights=counts, increasing=rising).x
        values, step = np.unique(smooth, return_inverse=True)
        return (
            cls(values, np.bincount(step, levels) / np.bincount(step)) if len(values) > 2 else None
        )

    def __call__(self, reading: float) -> float:
        """Look up a reading.

        Parameters
        ----------
        reading
            In the table's unit.

        Returns
        -------
        soc_pct
            Held at the table's ends [%].
        """
        return float(np.interp(reading, self.reading, self.soc_pct))


TYPICAL_OCV = ChargeLookup(np.array([11.8, 12.95]) / 6, np.array([0.0, 100.0]))
"""By the rest voltage of one cell; a stand-in until a model's own has been calibrated."""


@dataclass(frozen=True)
class Rating:
    design_life_years: float
    rated_cycles: float


def count_soc_pct(
    moved_ah: Floats, full: Bools, capacity_ah: float, start_pct: float = 100.0
) -> Floats:
    """Count charge, with a loss on charging.

    Parameters
    ----------
    moved_ah
        By step, positive on charge [Ah].
    full
        True where the string is known to be full, which resets the count.
    capacity_ah
        Present capacity [Ah].
    start_pct
        SOC before the first step [%].

    Returns
    -------
    soc_pct
        After each step, from 0 to 100 [%].
    """
    steps = 100 * moved_ah * np.where(moved_ah > 0, _CHARGE_EFFICIENCY, 1.0) / capacity_ah
    counted, soc = [], start_pct
    for step, reset in zip(steps.tolist(), full.tolist(), strict=True):
        soc = 100.0 if reset else min(max(soc + step, 0.0), 100.0)
        counted.append(soc)
    return np.array(counted)


def full_cycles(current_a: Floats, hours: Floats, capacity_ah: float) -> float:
    """Count equivalent full cycles, leaving out float current.

    Parameters
    ----------
    current_a
        By sample [A].
    hours
        The time that each sample stands for [h].
    capacity_ah
        Nominal capacity [Ah].

    Returns
    -------
    cycles
        Throughput over twice the capacity.
    """
    cycling = np.abs(current_a) >= FLOAT_C_RATE * capacity_ah
    return float(np.abs(current_a) @ (hours * cycling) / (2 * capacity_ah))


def equivalent_years(temperature_c: Floats, hours: Floats, reference_c: float = 25.0) -> float:
    """Calendar age, in which time counts double for every 10 degrees above the reference.

    Parameters
    ----------
    temperature_c
        By sample [C]; time counts once where it is NaN or below the reference.
    hours
        The time that each sample stands for [h].
    reference_c
        The temperature of the design life [C].

    Returns
    -------
    years
        At the reference temperature.
    """
    above_c = np.nan_to_num(temperature_c - reference_c).clip(0)
    return float(hours @ 2 ** (above_c / _DOUBLING_C) / HOURS_PER_YEAR)


def life_used(cycles: float, years: float, rating: Rating) -> float:
    """Add the shares of cycle life and of calendar life that are spent.

    Parameters
    ----------
    cycles
        From `full_cycles`.
    years
        From `equivalent_years`.
    rating
        The datasheet's lives.

    Returns
    -------
    used
        0 when new, and 1 at the end of life, at 80 % SOH.
    """
    return cycles / rating.rated_cycles + years / rating.design_life_years


def counted_soh_pct(used: float) -> float:
    """SOH by the counters alone, falling evenly to 80 % at the end of life.

    Parameters
    ----------
    used
        From `life_used`.

    Returns
    -------
    soh_pct
        Never below 0 [%].
    """
    return max(0.0, 100 - _LOSS_AT_END_PCT * used)


def remaining_years(used: float, age_years: float) -> float:
    """Life left at the mean rate of use so far.

    Parameters
    ----------
    used
        From `life_used`.
    age_years
        The time over which it was used [years].

    Returns
    -------
    years
        NaN if nothing is used yet.
    """
    return max(0.0, 1 - used) * age_years / used if used > 0 else np.nan
