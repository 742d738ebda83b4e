from pathlib import Path

import numpy as np
import pytest

from models.cells.voltages import ABSENT, BAD, CellVoltages
from pipelines.assets import Asset
from pipelines.errors import BessError, InputError
from pipelines.samples.cells import (
    last_hour_table,
    midnight_s,
    read_evening,
    samples_table,
    write_cells,
)
from pipelines.sandbox import PlantSpec
from pipelines.storage.store import Store

DAY, RACK = PlantSpec().start, Asset(1, 2)
SECONDS = np.array([0, 40_000, 82_799, 82_800, 85_000, 86_399])


def day_of(seed, seconds=SECONDS):
    values = np.random.default_rng(seed).choice([ABSENT, BAD, 0, 3700, 32_767], (8, len(seconds)))
    return CellVoltages(midnight_s(DAY) + seconds, values.astype(np.int16))


def assert_evening(store, plant, cells, from_s):
    evening = read_evening(store, plant, DAY, RACK, midnight_s(DAY) + from_s)
    late = cells.time_s >= midnight_s(DAY) + from_s
    assert np.array_equal(evening.time_s, cells.time_s[late])
    assert np.array_equal(evening.millivolts, cells.millivolts[:, late])


@pytest.fixture
def stored(small, tmp_path):
    store = Store(str(tmp_path))
    write_cells(store, small.site.plant, DAY, RACK, day_of(0))
    return store, small.site.plant


@pytest.mark.parametrize("from_s", [100, 82_799, 82_800, 82_800.5, 86_399, 86_399.5])
def test_an_evening_is_the_end_of_the_day(stored, from_s):
    assert_evening(*stored, day_of(0), from_s)


def test_the_last_hour_is_read_without_the_day(stored):
    stored[0].remove(samples_table(DAY, RACK))
    assert_evening(*stored, day_of(0), 82_800)


@pytest.mark.parametrize("damage", ["deleted", "garbled", "emptied", "zeroed"])
def test_a_lost_copy_of_the_last_hour_changes_nothing(stored, damage):
    path = Path(stored[0].path(last_hour_table(DAY, RACK)))
    content = path.read_bytes()
    path.unlink()
    if damage == "garbled":
        path.write_bytes(content[:50] + b"\xaa" * 8 + content[58:])
    elif damage != "deleted":
        path.write_bytes(bytes(len(content) * (damage == "zeroed")))
    assert_evening(*stored, day_of(0), 82_800)


@pytest.mark.parametrize("seconds", [SECONDS, SECONDS[:3]])
def test_a_rewritten_day_leaves_no_old_evening(stored, seconds):
    write_cells(*stored, DAY, RACK, day_of(1, seconds))
    assert_evening(*stored, day_of(1, seconds), 82_800)


def test_a_full_disk_between_the_two_files_leaves_no_old_evening(stored, monkeypatch):
    store, write = stored[0], stored[0].write_packed

    def fill_up(name, *arguments, **how):
        if name == last_hour_table(DAY, RACK):
            raise BessError("no space left")
        write(name, *arguments, **how)

    monkeypatch.setattr(store, "write_packed", fill_up)
    with pytest.raises(BessError, match="no space left"):
        write_cells(*stored, DAY, RACK, day_of(1))
    assert_evening(*stored, day_of(1), 82_800)


def test_an_evening_in_another_layout_is_refused(stored):
    plant = stored[1].model_copy(update={"modules_per_rack": 4, "cells_per_module": 2})
    with pytest.raises(InputError, match="M01-C01 to M02-C04"):
        read_evening(stored[0], plant, DAY, RACK, midnight_s(DAY) + 86_000)
