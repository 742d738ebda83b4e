"""Cells whose discharge ends at the positive electrode, told from others by their tests alone."""

from datetime import date, timedelta

import numpy as np
import polars as pl
import pytest

from pipelines.health.course import Course
from pipelines.health.model import HealthModel, Label, Source
from pipelines.health.spare_lithium import with_spare_lithium
from pipelines.health.timeline import build_timeline
from pipelines.stages.indicators.curves import SCHEMA

START = date(2024, 1, 1)
RACKS = [f"G0{group}-R0{rack}" for group in (1, 2, 3) for rack in (1, 2, 3, 4)]
YEARS = np.linspace(0, 2, 5)


def last_errors(spare_pct, tested=(0, 2), read_from=0):
    """The source, and the error of each rack's SOH two years on, when the modes are read truly."""
    rng = np.random.default_rng(0)
    material = rng.uniform(1.5, 2.5, (12, 1)) * YEARS
    lithium = rng.uniform(1, 3.5, (12, 1)) * YEARS**0.6
    true = 100 - material - np.maximum(lithium - spare_pct, 0)
    days = [START + timedelta(round(365 * year)) for year in YEARS]
    labels = tuple(
        Label(
            date=days[n],
            asset_id=RACKS[first][:3],
            racks=tuple(RACKS[first : first + 4]),
            value=true[first : first + 4, n].sum(),
            unit="kWh",
            rack_kwh=true[first : first + 4, n].mean(),
        )
        for n in tested
        for first in (0, 4, 8)
    )
    keys = pl.DataFrame({"rack_id": np.repeat(RACKS, 5), "date": days * 12})
    rows = build_timeline(pl.concat([SCHEMA.to_frame(), keys], how="diagonal"), START, labels, [])
    modes = {"shift": lithium.ravel(), "material": material.ravel()}
    index = pl.DataFrame({"index": (lithium + material).ravel(), "index_sd": 0.27, **modes})
    index = index.select(pl.when(pl.Series(np.tile(YEARS, 12) >= read_from)).then(pl.all()))
    index = index.fill_null(np.nan)
    model = HealthModel(
        method="electrode", commissioned=START, data_start=START, data_end=days[-1], labels=labels
    )
    source = with_spare_lithium(model, Source(kind="electrode"), rows, index)
    course = Course(model.model_copy(update={"sources": (source,)}), rows, [index])
    last = np.arange(4, 60, 5)
    return source, course.calibrate(labels).calibration.health(last, last - 4).mean - true[:, -1]


@pytest.mark.parametrize(("spare_pct", "chance"), [(0, 0), (6, 1)])
def test_lost_lithium_costs_capacity_only_where_the_tests_say_so(spare_pct, chance):
    source, errors = last_errors(spare_pct)
    assert sum(each for _, each in source.spare) == pytest.approx(chance, abs=0.1)
    assert np.abs(errors).max() < 0.6
    assert Source.model_validate_json(source.model_dump_json()) == source


def test_the_question_stays_open_until_curves_have_been_read_between_two_tests():
    assert last_errors(6, read_from=1)[0].spare is None
    assert last_errors(6, tested=(0,))[0].spare is None
