"""Whether each cell's sensor follows its rack, half an hour at a time."""

from dataclasses import dataclass

import numpy as np
from numba import njit

from models.cells.voltages import CellVoltages, Millivolts
from models.series import Bools, Ints

_BLOCK_S = 1800
# The rack's cells must move this much before a reading that stays the same counts as stuck.
_MOVED_MV = 8
# No cell of a working rack is this far from the others.
_APART_SHARE = 0.15


@dataclass(frozen=True)
class Readings:
    edges: Ints
    """The first instant of each block, and the count of instants."""
    usable: Bools
    """By cell and block."""
    whole: Bools
    """By cell: it has a usable reading at every instant."""
    least_mv: Millivolts
    """By cell, of its readings; above `most_mv` if it has none."""
    most_mv: Millivolts
    has_holes: bool
    active: int
    """Blocks in which the rack's cells moved."""
    stuck: Ints
    """By cell, active blocks in which its reading never changed."""
    silent: Ints
    """By cell, active blocks without a reading."""
    apart: Ints
    """By cell, active blocks with a reading far from the other cells'."""


def check_readings(cells: CellVoltages, nominal_v: float) -> Readings:
    first_s, last_s = cells.time_s[[0, -1]]
    starts_s = np.arange(first_s - first_s % _BLOCK_S, last_s + _BLOCK_S + 1, _BLOCK_S)
    edges = np.array(sorted(set(np.searchsorted(cells.time_s, starts_s).tolist())))
    least, most, holed = _extremes(cells.millivolts, edges)
    silent = most < 0
    usual_least, usual_most, usual_range = _middles(np.stack([least, most, most - least]), silent)
    active = usual_range >= _MOVED_MV
    reach = 1000 * _APART_SHARE * nominal_v
    apart = ~silent & ((least < usual_least - reach) | (most > usual_most + reach))
    stuck = (most == least) & active
    usable = ~(silent | apart | stuck)
    return Readings(
        edges,
        usable,
        usable.all(axis=1) & ~holed,
        least.min(axis=1),
        most.max(axis=1),
        bool(holed.any()),
        int(active.sum()),
        stuck.sum(axis=1),
        (silent & active).sum(axis=1),
        (apart & active & ~stuck).sum(axis=1),
    )


def _middles(tables: Millivolts, silent: Bools) -> Ints:
    """The upper median of each table's columns, over the cells with readings; 0 if none has."""
    ordered = np.ascontiguousarray((tables * ~silent).transpose(0, 2, 1), np.int32)
    ordered.sort()
    middle = np.minimum((len(silent) + silent.sum(axis=0)) // 2, len(silent) - 1)
    return ordered[:, np.arange(len(middle)), middle]


@njit(cache=True, nogil=True)
def _extremes(millivolts: Millivolts, edges: Ints) -> tuple[Millivolts, Millivolts, Bools]:
    shape = len(millivolts), len(edges) - 1
    least, most = np.empty(shape, np.int16), np.empty(shape, np.int16)
    holed = np.zeros(len(millivolts), np.bool_)
    for c in range(shape[0]):
        for b in range(shape[1]):
            part = millivolts[c, edges[b] : edges[b + 1]]
            # Seen as unsigned, the marks for missing values are the largest of all.
            low, high, top = np.uint16(32767), np.int16(-1), np.uint16(0)
            for k in range(len(part)):
                unsigned = np.uint16(part[k])
                low, high, top = min(low, unsigned), max(high, part[k]), max(top, unsigned)
            least[c, b], most[c, b] = low, high
            holed[c] |= top > 32767
    return least, most, holed
