"""The measured signals of one rack, as the estimators take them.

The format and the length of a short hole are this project's own choice.
"""

from dataclasses import dataclass, replace
from datetime import date

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Bools = NDArray[np.bool_]
Ints = NDArray[np.int64]

EPOCH = date(1970, 1, 1)
"""Day numbers and seconds count from the start of this day, UTC."""

SHORT_HOLE_S = 120.0
"""A hole up to this long is bridged by a straight line when charge is counted."""


@dataclass(frozen=True)
class RackSeries:
    """One rack's signals on a common, strictly increasing time base.

    Voltage and current are always finite: samples where either is unknown are left out, and
    `joined` marks the hole.
    """

    time_s: Floats
    """Seconds since 1970, UTC."""
    voltage_v: Floats
    """Mean cell voltage."""
    current_a: Floats
    """Positive on charge."""
    temperature_c: Floats
    """NaN where unknown."""
    joined: Bools
    """True where a straight line from the sample before can be trusted; False at the first."""
    voltage_measured: Bools
    """True where the voltage was recorded at this instant, and not interpolated."""

    def __len__(self) -> int:
        return len(self.time_s)

    def charge_ah(self) -> Floats:
        """Count the charge by the trapezium rule; none is counted across a hole.

        Returns
        -------
        charge_ah
            At each sample, from 0 at the first [Ah].
        """
        charge = np.zeros(len(self))
        charge[1:] = 0.5 * (self.current_a[1:] + self.current_a[:-1]) * self.steps_s() / 3600
        return charge.cumsum()

    def steps_s(self) -> Floats:
        """Time each step from one sample to the next.

        Returns
        -------
        steps_s
            One fewer than the samples; 0 across a hole [s].
        """
        steps_s = self.time_s[1:] - self.time_s[:-1]
        return steps_s if self.joined[1:].all() else steps_s * self.joined[1:]

    def take(self, rows: slice) -> "RackSeries":
        """Select samples.

        Parameters
        ----------
        rows
            The span to keep.

        Returns
        -------
        series
            A view, with `joined` as it was.
        """
        return RackSeries(*(column[rows] for column in vars(self).values()))

    def bridged(self, longest_s: float = SHORT_HOLE_S) -> "RackSeries":
        """Join the samples across short holes.

        Parameters
        ----------
        longest_s
            The longest hole to bridge [s].

        Returns
        -------
        series
            The same samples.
        """
        if self.joined[1:].all():
            return self
        short = np.diff(self.time_s, prepend=-np.inf) <= longest_s
        return replace(self, joined=self.joined | short)


def same_instants(one: np.ndarray, other: np.ndarray) -> bool:
    """Whether two signals share their times, which is quick to tell if they share the array.

    Parameters
    ----------
    one, other
        Times in one unit.

    Returns
    -------
    same
        True if they are equal throughout.
    """
    return one is other or (len(one) == len(other) and not (one != other).any())


def runs(flags: Bools) -> tuple[Ints, Ints]:
    """Find each run of True.

    Parameters
    ----------
    flags
        One for each sample.

    Returns
    -------
    starts, ends
        The first index of each run, and the index after its last.
    """
    padded = np.zeros(len(flags) + 2, bool)
    padded[1:-1] = flags
    edges = (padded[1:] != padded[:-1]).nonzero()[0]
    return edges[::2], edges[1::2]
