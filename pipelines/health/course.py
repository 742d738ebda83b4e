"""A model applied to a plant's curves: every rack's course of ageing, and its calibration."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import polars as pl

from models.series import EPOCH, Floats, Ints
from models.soh.calibration import Calibration, Measurement, Points
from models.soh.fusion import SmoothedIndex, combine_indexes, weigh_indexes
from models.soh.smoothing import calendar_ageing
from models.soh.tracking import YEAR_DAYS
from models.soh.trust import calendar_trust
from pipelines.health.index import age_days, read_index, smooth_index
from pipelines.health.model import (
    Change,
    HealthModel,
    Label,
    Method,
    Source,
    baselines,
    later_labels,
)
from pipelines.health.timeline import build_timeline


@dataclass(frozen=True)
class Calibrated:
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
    """Every rack's ageing on every row of a timeline, from all the model's sources.

    `rows` is the timeline, with what was read on each day. `points` has a part for each of
    `methods`, the last being the calendar, and `weights` has each one's say on each row.
    """

    def __init__(
        self, model: HealthModel, rows: pl.DataFrame, indexes: list[pl.DataFrame] | None = None
    ) -> None:
        """`indexes` are the sources' readings, if they have been made already."""
        sources = model.evidence
        indexes = indexes or [read_index(model, source, rows) for source in sources]
        smoothed = [smooth_index(s, rows, index) for s, index in zip(sources, indexes, strict=True)]
        life, group, day = (rows[name].to_numpy() for name in ("life", "group", "day"))
        weights = weigh_indexes(smoothed, life, day)
        judged, nothing = weights.sum(axis=1) > 0, np.zeros(len(rows))
        others = (
            combine_indexes(smoothed, weights, life, group, day).ageing if smoothed else nothing
        )
        prior = calendar_trust(0.0, among_others=bool(judged.any()))
        by_age = SmoothedIndex(
            calendar_ageing(age_days(rows), others, judged), nothing, nothing, ~judged, prior
        )
        self.model, self._trusts = model, [each.trust for each in smoothed]
        self.methods: list[Method] = [*(source.kind for source in sources), "calendar"]
        self.weights = np.column_stack([weights, ~judged])
        self.points: Points = combine_indexes([*smoothed, by_age], self.weights, life, group, day)
        self.rows = rows.with_columns(judged=judged, **_days_read(len(rows), sources, indexes))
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
        dates = model.groups_commissioned
        return cls(model, build_timeline(curves, model.commissioned, labels, changes, dates))

    def leading(self) -> Method:
        """The kind of evidence with the most say; the calendar only if there is no other."""
        say = dict.fromkeys(self.methods, 0.0)
        for method, weight in zip(self.methods[:-1], self.weights.sum(axis=0), strict=False):
            say[method] += weight
        return max(say, key=say.__getitem__)

    def rows_of(self, label: Label) -> Ints:
        if label not in self._rows_of:
            rows = np.flatnonzero(self.points.day == (label.date - EPOCH).days)
            racks = set(label.racks)
            self._rows_of[label] = rows[[rack in racks for rack in self.rows["rack_id"][rows]]]
        return self._rows_of[label]

    def calibrate(self, labels: Sequence[Label]) -> Calibrated:
        """Calibrate on these tests; there must be at least one."""
        first = baselines(labels)
        new = [label for label in labels if first[label] == label] or labels
        rack_kwh = float(np.median([label.rack_kwh for label in new]))
        rates = [
            (100 - soh) * YEAR_DAYS / (label.date - (first[label] or label).date).days
            for label, soh in later_labels(tuple(labels)).items()
        ]
        rate = float(np.median(rates)) if rates else 0.0
        trust = [*self._trusts, calendar_trust(rate, among_others=self.rows["judged"].any())]
        tests = [Measurement(self.rows_of(x), 100 * x.rack_kwh / rack_kwh) for x in labels]
        fitted = Calibration(self.points, tests, trust)
        return Calibrated(fitted, rack_kwh, {labels[n]: gap for n, gap in fitted.surprises.items()})

    def errors(self, known: Sequence[Label], asked: Sequence[Label]) -> Floats:
        """Predicted less measured capacity, in points. A known test is left out for its own."""
        calibrated = self.calibrate(known)
        left_out = dict(zip(known, calibrated.calibration.left_out_errors(), strict=True))
        return np.array(
            [
                left_out[label]
                if label in left_out
                else calibrated.calibration.capacity(self.rows_of(label)).mean()
                - 100 * label.rack_kwh / calibrated.rack_kwh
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
        for label in (x for x, first in baselines(labels).items() if first == x):
            rows = self.rows_of(label)
            rows = rows[missed[life[rows]] | (rows < baseline[life[rows]])]
            baseline[life[rows]], missed[life[rows]] = rows, False
        return np.where(self.rows["replaced"].to_numpy()[starts], starts, baseline)


def _days_read(
    size: int, sources: Sequence[Source], indexes: Sequence[pl.DataFrame]
) -> dict[str, np.ndarray]:
    """Which days any source read, which did so without the BMS, and the modes of loss."""
    read, from_voltage = np.zeros((2, size), dtype=bool)
    for source, index in zip(sources, indexes, strict=True):
        own = np.isfinite(index["index"].to_numpy())
        read |= own
        from_voltage |= own & (source.kind != "bms_soc")
    # Each source has an origin of its own, so the modes come from the one that shows most.
    nothing = pl.DataFrame({"shift": np.full(size, np.nan), "material": np.full(size, np.nan)})
    modes = max([nothing, *indexes], key=lambda index: index["shift"].is_finite().sum())
    return {
        "read": read,
        "read_from_voltage": from_voltage,
        **{name: modes[name].to_numpy() for name in nothing.columns},
    }
