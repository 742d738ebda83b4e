from datetime import date

import numpy as np
import polars as pl
import pytest

from models.indicators.dsr import Windows
from pipelines.stages.indicators.windows import SCHEMA, window_table


def crossed(segment, low_v, dsr, current_a=40.0):
    dsr = np.array(dsr, float)
    current_a = np.broadcast_to(current_a, dsr.shape)
    return Windows(np.array(segment), np.array(low_v), dsr, current_a, dsr, 2 * dsr, 3 * dsr)


def test_each_window_has_its_medians_and_a_missed_one_is_filled():
    levels, rise = [3.6, 3.625, 3.65], np.linspace(1, 2, 10)
    racks = {
        ("G01-R02", 25): crossed([0, 0], levels[:2], [1.5, 3.0]),
        ("G01-R01", 100): crossed([0, 1, 2, 3], [3.6, 3.6, 3.6, 3.5], [9, 1, 2, 4], [70, 9, 9, 40]),
        ("G01-R01", 25): crossed(
            np.repeat(range(10), 3), levels * 10, np.outer(rise, [1, 2, 4]).ravel()
        ),
    }
    table = pl.DataFrame(window_table(date(2024, 1, 1), racks, capacity_ah=78.0))
    assert table.schema == SCHEMA
    assert table.drop("date", "dsra").rows() == [
        pytest.approx(row)
        for row in [
            ("G01-R01", 25, 3.6, 10, 1.5, 3.0, 1.5, False),
            ("G01-R01", 25, 3.625, 10, 3.0, 6.0, 3.0, False),
            ("G01-R01", 25, 3.65, 10, 6.0, 12.0, 6.0, False),
            ("G01-R01", 100, 3.5, 1, 4.0, 8.0, None, False),
            ("G01-R01", 100, 3.6, 3, 2.0, 4.0, 1.5, False),
            ("G01-R02", 25, 3.6, 1, 1.5, 3.0, 1.5, False),
            ("G01-R02", 25, 3.625, 1, 3.0, 6.0, 3.0, False),
            ("G01-R02", 25, 3.65, 0, 6.0, None, None, True),
        ]
    ]
