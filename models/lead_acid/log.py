"""The measurements of a string, as the model is fitted to them.

The layout and the way of thinning are this project's own.
"""

from dataclasses import dataclass

import numpy as np

from models.series import Floats, RackSeries


@dataclass(frozen=True)
class Log:
    """Measurements of a string."""

    hours: Floats
    voltage_v: Floats
    """NaN where it was not measured."""
    current_a: Floats
    temperature_c: Floats
    soc: Floats
    """The charger's, from 0 to 1; NaN where there is none."""
    joined: np.ndarray

    @classmethod
    def of(cls, series: RackSeries, volts_per_unit: float, soc: Floats | None = None) -> "Log":
        """Take a string's log from its signals.

        Parameters
        ----------
        series
            The signals. A missing temperature becomes their median, or 25 C.
        volts_per_unit
            Turns the series' voltage into the string's: the number of cells, or 1.
        soc
            The charger's, by sample, from 0 to 1.

        Returns
        -------
        log
            With a row for each sample.
        """
        known = np.isfinite(series.temperature_c)
        usual_c = float(np.median(series.temperature_c[known])) if known.any() else 25.0
        return cls(
            series.time_s / 3600,
            np.where(series.voltage_measured, series.voltage_v * volts_per_unit, np.nan),
            series.current_a,
            np.where(known, series.temperature_c, usual_c),
            np.full(len(series), np.nan) if soc is None else soc,
            series.joined,
        )

    @classmethod
    def join(cls, logs: list["Log"]) -> "Log":
        """Put logs end to end.

        Parameters
        ----------
        logs
            In order of time.

        Returns
        -------
        log
            All their rows.
        """
        return cls(*map(np.concatenate, zip(*(vars(log).values() for log in logs), strict=True)))

    def rows(self, index: np.ndarray) -> "Log":
        """Select rows. A hole between two of them stays a hole.

        Parameters
        ----------
        index
            Rising row numbers.

        Returns
        -------
        log
            Those rows.
        """
        holes = np.cumsum(~self.joined)[index]
        parts = {name: values[index] for name, values in vars(self).items()}
        return Log(**parts | {"joined": np.r_[False, np.diff(holes) == 0]})

    def thinned(self, count: int) -> "Log":
        """Keep evenly spaced rows, and both sides of the largest steps of current.

        Parameters
        ----------
        count
            About how many to keep.

        Returns
        -------
        log
            This one, if it is short enough already.
        """
        n = len(self.hours)
        if n <= count:
            return self
        step_a = np.abs(np.diff(self.current_a)) + np.where(self.joined[1:], 0, np.inf)
        edges = np.argsort(step_a)[-count // 10 :]
        even = np.linspace(0, n - 1, count * 4 // 5).astype(int)
        return self.rows(np.unique(np.r_[even, edges, edges + 1]))

    def discharged_ah(self) -> float:
        """Count the charge drawn.

        Returns
        -------
        discharged_ah
            Positive, and with nothing counted across holes [Ah].
        """
        mean_a = (self.current_a[1:] + self.current_a[:-1]) / 2
        return float(np.maximum(-mean_a, 0) @ (np.diff(self.hours) * self.joined[1:]))
