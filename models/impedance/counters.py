"""Charge by counting and by look-up, and ageing by cycles and by temperature."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import isotonic_regression

from models.series import Bools, Floats

HOURS_PER_YEAR = 365 * 24
FLOAT_C_RATE = 0.005
"""A current below this is float current, and is no part of a cycle."""
_CHARGE_EFFICIENCY = 0.95


@dataclass(frozen=True)
class ChargeLookup:
    """SOC from a reading that moves one way with it: rest voltage, R1, |Z| or phase."""

    reading: Floats
    soc_pct: Floats

    @classmethod
    def calibrate(cls, reading: Floats, soc_pct: Floats) -> "ChargeLookup | None":
        """The nearest monotone table, or None if the readings tell fewer than 3 levels apart."""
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
    """SOC after each step of charge, reset wherever the string is known to be full."""
    steps = 100 * moved_ah * np.where(moved_ah > 0, _CHARGE_EFFICIENCY, 1.0) / capacity_ah
    counted, soc = [], start_pct
    for step, reset in zip(steps.tolist(), full.tolist(), strict=True):
        soc = 100.0 if reset else min(max(soc + step, 0.0), 100.0)
        counted.append(soc)
    return np.array(counted)


def full_cycles(current_a: Floats, hours: Floats, capacity_ah: float) -> float:
    cycling = np.abs(current_a) >= FLOAT_C_RATE * capacity_ah
    return float(np.abs(current_a) @ (hours * cycling) / (2 * capacity_ah))


def equivalent_years(temperature_c: Floats, hours: Floats, reference_c: float = 25.0) -> float:
    """Time counts double for every 10 degrees above the reference; once, where that is unknown."""
    above_c = np.nan_to_num(temperature_c - reference_c).clip(0)
    return float(hours @ 2 ** (above_c / 10) / HOURS_PER_YEAR)


def life_used(cycles: float, years: float, rating: Rating) -> float:
    """1 is the end of life, at 80 % SOH."""
    return cycles / rating.rated_cycles + years / rating.design_life_years


def counted_soh_pct(used: float) -> float:
    return max(0.0, 100 - 20 * used)


def remaining_years(used: float, age_years: float) -> float:
    """At the mean rate of use so far."""
    return max(0.0, 1 - used) * age_years / used if used > 0 else np.nan
