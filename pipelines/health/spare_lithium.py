"""Asking the capacity tests whether the plant's cells have lithium to spare."""

import numpy as np
import polars as pl

from models.soh.calibration import Calibration
from models.soh.smoothing import NEAR_DAYS
from models.soh.spare_lithium import AMOUNTS_PCT, PRIOR_CHANCE, Spare
from pipelines.health.course import Course
from pipelines.health.model import HealthModel, Source, later_labels

_FIRST_DAYS = 14
# A spare can only explain tests that found less loss than the index.
_MOST_GAIN = 1.02
# Below these log odds for the middling spare, the others are not worth a calibration each.
_RULED_OUT = -4.0


def with_spare_lithium(
    model: HealthModel, source: Source, rows: pl.DataFrame, index: pl.DataFrame
) -> Source:
    """An electrode source with the chance of each spare, if tests have checked its fade."""
    if source.kind != "electrode" or not later_labels(model.labels):
        return source
    first_read = rows["date"].filter(index["index"].is_finite()).sort()[0]
    if len({x.date for x in model.labels if (first_read - x.date).days <= NEAR_DAYS}) < 2:
        return source

    def given(spare: Spare) -> Source:
        return source.model_copy(update={"spare": spare})

    def calibrated(spare: Spare) -> Calibration:
        course = Course(model.model_copy(update={"sources": (given(spare),)}), rows, [index])
        return course.calibrate(model.labels).calibration

    plain = calibrated(())
    if plain.gains[0] > _MOST_GAIN:
        return given(())
    lithium, day = (index["index"] - index["material"]).to_numpy(), rows["day"].to_numpy()
    read = np.isfinite(lithium)
    ends = np.median(lithium[read & (day < day[read].min() + _FIRST_DAYS)]) + np.array(AMOUNTS_PCT)
    against = plain.log_evidence - np.log(PRIOR_CHANCE / len(ends) / (1 - PRIOR_CHANCE))
    log_odds: list[float] = []
    for end in ends.tolist():
        log_odds.append(calibrated(((end, 1.0),)).log_evidence - against)
        if log_odds[0] < _RULED_OUT:
            return given(())
    chances = np.exp(log_odds - np.logaddexp.reduce([0.0, *log_odds]))
    return given(tuple(zip(ends.tolist(), chances.tolist(), strict=True)))
