import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from models.cells.readings import check_readings
from models.cells.voltages import ABSENT, BAD, CellVoltages


def random_day(random, cells):
    """Half hours in which the rack rests or moves, and some cells stick, stray or fall silent."""
    time_s = 1_700_000_000 + np.sort(random.choice(20_000, random.integers(1, 60), replace=False))
    millivolts = np.full((cells, len(time_s)), 3700)
    for block in np.unique(time_s // 1800):
        inside = time_s // 1800 == block
        for row in millivolts:
            moving = 3700 + random.integers(0, 20, inside.sum())
            holed = np.where(random.random(inside.sum()) < 0.5, ABSENT, moving)
            kinds = [moving] * 5 + [holed, 3700, BAD, moving - 2000, moving + 550]
            row[inside] = kinds[random.integers(len(kinds))]
    return CellVoltages(time_s, millivolts.astype(np.int16))


def oracle(day):
    usable, counts, actives = [], np.zeros((3, len(day.millivolts)), int), 0
    for block in np.unique(day.time_s // 1800):
        seen = np.ma.masked_less(day.millivolts[:, day.time_s // 1800 == block], 0)
        least, most, silent = seen.min(axis=1), seen.max(axis=1), seen.count(axis=1) == 0
        if silent.all():
            usable.append(~silent)
            continue
        low, high, swing = (
            np.quantile(each.compressed(), 0.5, method="higher")
            for each in (least, most, most - least)
        )
        active = swing >= 8
        stuck = (least == most).filled(False) & active
        apart = ((least < low - 555) | (most > high + 555)).filled(False) & ~stuck
        usable.append(~(silent | stuck | apart))
        counts += np.array([stuck, silent, apart]) & active
        actives += active
    return np.transpose(usable), actives, counts


@given(st.integers(0, 2**32), st.integers(1, 8))
def test_kernels_equal_plain_numpy(seed, cells):
    day = random_day(np.random.default_rng(seed), cells)
    found, (usable, active, counts) = check_readings(day, 3.7), oracle(day)
    assert np.array_equal(found.usable, usable)
    assert found.active == active
    assert np.array_equal([found.stuck, found.silent, found.apart], counts)
    assert np.array_equal(found.whole, usable.all(axis=1) & (day.millivolts >= 0).all(axis=1))
    assert np.array_equal(found.most_mv, np.maximum(day.millivolts.max(axis=1), -1))
