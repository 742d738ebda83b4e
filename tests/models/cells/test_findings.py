import numpy as np
import pytest

from models.cells.findings import Cause, CellDays, Thresholds, judge_cells

LIMITS = Thresholds(0.04, 0.2, 0.03, 0.0015, 4.5)


def sound_days(days=10, racks=2, cells=100, scatter=1.0):
    random, shape = np.random.default_rng(0), (days, racks, cells)

    def spread(deviation):
        return scatter * deviation * (random.normal(size=shape[1:]) + random.normal(0, 0.1, shape))

    steady = (np.full(shape, value, float) for value in (0, 1, 3.7, 0.8, 48, 0, 0, 0))
    return CellDays(
        np.arange(days, dtype=float), 1 + spread(0.007), 1 + spread(0.04), spread(0.005), *steady
    )


def named(days):
    cause = judge_cells(days, LIMITS).cause
    return {(int(rack), int(cell)): Cause(cause[rack, cell]) for rack, cell in np.argwhere(cause)}


def test_false_findings_stay_rare_when_scatter_alone_passes_every_least_size():
    assert len(named(sound_days(racks=400, cells=264, scatter=4))) < 400 * 264 / 10_000


@pytest.mark.parametrize("days", [4, 6, 10])
def test_a_jump_in_charge_is_no_leak(days):
    record = sound_days(days)
    record.offset[days // 2 :, 0, 1] -= 0.05
    record.offset[:, 0, 2] -= 0.02 + 0.004 * np.arange(days)
    assert named(record) == {(0, 1): Cause.IMBALANCE, (0, 2): Cause.SELF_DISCHARGE}


def test_a_high_cell_that_is_being_balanced_is_no_leak():
    record = sound_days()
    record.offset[:, 1, 5] += 0.09 - 0.004 * np.arange(10)
    assert named(record) == {(1, 5): Cause.IMBALANCE}


def test_a_small_cell_is_no_leak_when_its_rack_works_lower_every_day():
    record = sound_days()
    level = -0.025 * np.arange(10)
    record.level_v[:] += 0.8 * level[:, None, None]
    record.capacity[:, 0, 0] = 0.85
    record.offset[:, 0, 0] = (1 / 0.85 - 1) * level
    assert named(record) == {(0, 0): Cause.LOW_CAPACITY}


def test_one_odd_day_names_nothing():
    record = sound_days()
    record.capacity[-1, 0, 0], record.offset[-1, 0, 1], record.resistance[-1, 0, 2] = 0.5, -0.2, 3
    assert not named(record)


def test_cells_that_the_historian_never_kept_are_not_broken_sensors():
    record = sound_days()
    for part in (np.s_[:, 0, :50], np.s_[:, 1, :1]):
        record.silent[part] = 48
        for values in (record.capacity, record.resistance, record.offset, record.noise_mv):
            values[part] = np.nan
    assert named(record) == {(1, 0): Cause.SILENT}
