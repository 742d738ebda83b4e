"""A model applied to a plant's curves: every rack's course of ageing, tied to the tests."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import polars as pl

from models.series import Floats, Ints
from models.soh.calibration import Calibration, Measurement, Points
from models.soh.tracking import YEAR_DAYS
from pipelines.health.index import read_index, smooth_index, trust_in
from pipelines.health.model import Change, HealthModel, Label, first_labels, later_labels
from pipelines.health.timeline import build_timeline


@dataclass(frozen=True)
class Tied:
    """A calibration, with the energy of one rack at 100 points."""

    calibration: Calibration
    rack_kwh: float
    surprises: dict[Label, float]
    """The tests that the curves do not explain, and by how many points each is lower."""


def surprise_in_words(label: Label, gap: float) -> str:
    side = "below" if gap > 0 else "above"
    return (
        f"the test of {label.asset_id} on {label.date} is {abs(gap):.1f} points {side} what its "
        "curves and the other tests suggest"
    )


class Course:
    """`rows` is the timeline with its index; `points` holds the smoothed index of each row."""

    def __init__(self, model: HealthModel, rows: pl.DataFrame) -> None:
        self.model, self.rows = model, read_index(model, rows)
        self.points: Points = smooth_index(model, self.rows)
        self._numbered = self.rows.select("rack_id", "date").with_row_index()
        self._rows_of: dict[Label, Ints] = {}

    @classmethod
    def of(
        cls,
        model: HealthModel,
        curves: pl.DataFrame,
        labels: Sequence[Label],
        changes: Sequence[Change],
    ) -> "Course":
        """`labels` are all the tests that will be asked about."""
        return cls(model, build_timeline(curves, model.commissioned, labels, changes))

    def rows_of(self, label: Label) -> Ints:
        if label not in self._rows_of:
            found = self._numbered.filter(pl.col("rack_id").is_in(label.racks), date=label.date)
            self._rows_of[label] = found["index"].to_numpy().astype(np.int64)
        return self._rows_of[label]

    def tie(self, labels: Sequence[Label]) -> Tied:
        """Calibrate on these tests; there must be at least one."""
        first = first_labels(tuple(labels))
        rack_kwh = float(np.median([label.rack_kwh for label in first.values()]))
        rates = [
            (100 - soh) * YEAR_DAYS / (label.date - first[label.asset_id].date).days
            for label, soh in later_labels(tuple(labels)).items()
        ]
        trust = trust_in(self.model, float(np.median(rates)) if rates else 0.0)
        tests = [Measurement(self.rows_of(x), 100 * x.rack_kwh / rack_kwh) for x in labels]
        fitted = Calibration(self.points, tests, trust)
        return Tied(fitted, rack_kwh, {labels[n]: gap for n, gap in fitted.surprises.items()})

    def errors(self, known: Sequence[Label], asked: Sequence[Label]) -> Floats:
        """Predicted less measured capacity, in points. A known test is left out for its own."""
        tied = self.tie(known)
        left_out = dict(zip(known, tied.calibration.left_out_errors(), strict=True))
        return np.array(
            [
                left_out[label]
                if label in left_out
                else tied.calibration.capacity(self.rows_of(label)).mean()
                - 100 * label.rack_kwh / tied.rack_kwh
                for label in asked
            ]
        )

    def baseline_rows(self, labels: Sequence[Label]) -> Ints:
        """For each life, the row that is its 100 %: its first test or, if new, its start."""
        life, day = self.points.life, self.points.day
        starts = np.flatnonzero(np.diff(life, prepend=-1))
        # A rack that no test covers takes its last row up to the plant's first test.
        first_day = min(day[self.rows_of(label)[0]] for label in labels)
        baseline = starts + np.maximum(np.bincount(life, day <= first_day).astype(int) - 1, 0)
        missed = np.ones(len(starts), dtype=bool)
        for label in first_labels(tuple(labels)).values():
            rows = self.rows_of(label)
            rows = rows[missed[life[rows]] | (rows < baseline[life[rows]])]
            baseline[life[rows]], missed[life[rows]] = rows, False
        return np.where(self.rows["replaced"].to_numpy()[starts], starts, baseline)
