from datetime import timedelta

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from models.cells.voltages import ABSENT, BAD
from pipelines.assets import Asset
from pipelines.errors import InputError
from pipelines.samples.cell_writer import CellWriter
from pipelines.samples.cells import midnight_s, read_cells, read_index
from pipelines.sandbox import PlantSpec, simulate_group
from pipelines.scope import Partition
from pipelines.storage.store import Store
from pipelines.storage.tables import CELL_INDEX

DAY, RACK = PlantSpec().start, Asset(1, 2)
START_US = midnight_s(DAY) * 10**6


def seconds(*values):
    return START_US + (np.array(values) * 1e6).astype(np.int64)


@settings(max_examples=15)
@given(st.integers(0, 2**32), st.sampled_from([100, 10**6]))
def test_order_pieces_and_buffer_size_make_no_difference(small, tmp_path_factory, seed, buffer):
    random, store = np.random.default_rng(seed), Store(str(tmp_path_factory.mktemp("store")))
    time_s = np.sort(random.choice(2 * 86_400, 40, replace=False))
    expected = random.choice([ABSENT, BAD, 0, 2500, 3701, 4200], (8, 40))
    expected[0] = 3300
    cells, instants = random.permutation(np.argwhere(expected != ABSENT)).T
    volts = np.where(expected == BAD, np.nan, expected / 1000)[cells, instants]
    with CellWriter(small.site, store, buffer_bytes=buffer) as writer:
        for part in np.array_split(np.arange(len(cells)), 4):
            writer.add_events(RACK, cells[part], seconds(*time_s[instants[part]]), volts[part])
    days = [read_cells(store, small.site.plant, DAY + timedelta(n), RACK) for n in (0, 1)]
    assert np.array_equal(np.hstack([day.millivolts for day in days]), expected)
    assert np.array_equal(np.hstack([day.time_s for day in days]) - midnight_s(DAY), time_s)


def test_late_values_merge_and_repeats_change_nothing(small, tmp_path):
    store = Store(str(tmp_path))

    def add(volts, **how):
        with CellWriter(small.site, store, **how) as writer:
            writer.add_block(RACK, [5], seconds(0, 10.4, 20), [volts])
        return bool(writer.changed), read_cells(store, small.site.plant, DAY, RACK).millivolts[
            5
        ].tolist()

    assert add([3.7, np.nan, 3700]) == (True, [3700, ABSENT, BAD])
    assert add([np.nan, 3.6004, -0.002]) == (True, [3700, 3600, 0])
    assert add([3.7, np.nan, np.nan]) == (False, [3700, 3600, 0])
    assert add([3.7, np.nan, np.inf], replace=True) == (True, [3700, ABSENT, BAD])


def test_a_crash_before_the_index_is_mended_by_adding_again(small, tmp_path):
    store, partition = Store(str(tmp_path)), Partition(DAY, 1)
    for _ in range(2):
        store.remove(partition.table(CELL_INDEX))
        with CellWriter(small.site, store) as writer:
            writer.add_tag(Asset(1, 2, 2, 4), seconds(0), [3.7])
        assert list(read_index(store, partition).stamps) == [2]


def test_ingest_stores_the_recorded_millivolts_in_under_a_byte_and_a_half(small):
    stored = read_cells(small.store, small.site.plant, DAY, RACK)
    recorded = simulate_group(small.spec, 1, DAY).cell_voltage_v(2)
    assert np.array_equal(stored.millivolts, np.rint(1000 * recorded))
    assert small.store.size(f"cell_samples/{DAY}/{RACK}") < 1.5 * recorded.size


def test_another_layout_is_refused(small):
    plant = small.site.plant.model_copy(update={"modules_per_rack": 4, "cells_per_module": 2})
    with pytest.raises(InputError, match="M01-C01 to M02-C04"):
        read_cells(small.store, plant, DAY, RACK)


def test_a_day_that_was_stamped_another_way_is_not_written_again(small, tmp_path, monkeypatch):
    store = Store(str(tmp_path))

    def add(volts):
        with CellWriter(small.site, store) as writer:
            writer.add_block(RACK, [5], seconds(0, 10), [volts])
        return bool(writer.changed)

    with monkeypatch.context() as patch:
        patch.setattr("pipelines.samples.cells.stamp_of", lambda cells: "of an earlier release")
        assert add([3.7, 3.8])
    assert not add([3.7, 3.8])
    assert add([3.7, 3.9])
