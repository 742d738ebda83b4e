"""A day's samples, laid out so that eight rows of its equations are worked on at once.

A row merges `block` samples, which loses only noise. A tile holds eight rows: the first sample of
each, then the second of each, and so on. Copies of the last sample, with no weight, fill the end.

The layout is this project's own.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numba import njit, uint64

from models.lanes import LANES, aligned, each, load, store
from models.series import Floats, Ints

BAND = 4 * LANES
"""The rows come in whole bands of this many."""
SHARE, CHARGE, HOURS, PIECE, INPUTS = range(5)
"""The rows of `Tiles.signals`. `SHARE` is a sample's factor in its row."""
FIXED = 10
"""The voltage, four inputs, three unknown starts, and the current's square and cube."""

_kernel = njit(cache=True, nogil=True, error_model="numpy")


class Samples(NamedTuple):
    """The samples of a day that are fitted."""

    knots_per_hour: float
    """Of the drift."""
    weight: Floats
    voltage: Floats
    charge: Floats
    hours: Floats
    piece: Ints
    inputs: Floats
    """By kind and sample: the C-rate and its three low-passed copies."""
    unsettled: Floats
    """By kind and sample: what is left of each relaxation's unknown start."""


class Tiles(NamedTuple):
    """What every step of the fit reads."""

    signals: Floats
    fixed: Floats
    """By `FIXED` term and row: the columns that no step changes."""
    block: int
    samples: int
    knots_per_hour: float


def lay_out(samples: Samples, block: int) -> Tiles:
    """Put a day in tiles.

    Parameters
    ----------
    samples
        Of the day.
    block
        The samples in a row.

    Returns
    -------
    tiles
        Of those.
    """
    count = len(samples.weight)
    found = _lay_out(samples, block, *_orders(count, block))
    return Tiles(*found, block, count, samples.knots_per_hour)


def in_time_order(tiles: Tiles, values: Floats) -> Floats:
    """Undo the layout.

    Parameters
    ----------
    tiles
        Of a day.
    values
        Laid out like them.

    Returns
    -------
    values
        One for each sample.
    """
    _gather(values, _orders(tiles.samples, tiles.block)[1], found := np.empty(tiles.samples))
    return found


@lru_cache(4)
def _orders(count: int, block: int) -> tuple[Ints, Ints]:
    """The sample at each place, and the place of each sample or copy."""
    places = np.arange(-(-count // (BAND * block)) * BAND * block)
    samples = places.reshape(-1, LANES, block).mT.ravel()
    return np.minimum(samples, count - 1), places.reshape(-1, block, LANES).mT.ravel()


@_kernel
def _gather(values: np.ndarray, order: Ints, into: Floats) -> None:
    for n in range(len(into)):
        into[n] = values[uint64(order[n])]


@_kernel
def _lay_out(samples: Samples, block: int, order: Ints, places: Ints) -> tuple[Floats, Floats]:
    size, rows = len(order), len(order) // block
    signals = aligned((INPUTS + 4) * size).reshape(INPUTS + 4, size)
    fixed, spare = aligned(FIXED * rows).reshape(FIXED, rows), aligned(size)
    shares, rate = signals[SHARE], signals[INPUTS]
    _gather(samples.weight, order, shares)
    for copy in range(len(samples.weight), size):
        shares[places[copy]] = 0.0
    for row in range(0, rows, LANES):
        own, weight = range(row * block, (row + LANES) * block, LANES), each(1e-12)
        for at in own:
            weight += load(shares, at)
        store(spare, row, weight)
    for row in range(rows):
        spare[row] = 1 / np.sqrt(spare[row])
    for row in range(0, rows, LANES):
        for at in range(row * block, (row + LANES) * block, LANES):
            store(shares, at, load(shares, at) * load(spare, row))

    _gather(samples.charge, order, signals[CHARGE])
    _gather(samples.hours, order, signals[HOURS])
    _gather(samples.piece, order, signals[PIECE])
    _gather(samples.voltage, order, spare)
    _merge(shares, spare, fixed[0])
    for n in range(4):
        _gather(samples.inputs[n], order, signals[INPUTS + n])
        _merge(shares, signals[INPUTS + n], fixed[1 + n])
    for n in range(3):
        _gather(samples.unsettled[n], order, spare)
        _merge(shares, spare, fixed[5 + n])
    for n in range(2):
        for at in range(0, size, LANES):
            store(spare, at, load(rate, at) * load(spare if n else rate, at))
        _merge(shares, spare, fixed[8 + n])
    return signals, fixed


@_kernel
def _merge(shares: Floats, values: Floats, rows: Floats) -> None:
    block = len(shares) // len(rows)
    for row in range(0, len(rows), LANES):
        merged = each(0.0)
        for at in range(row * block, (row + LANES) * block, LANES):
            merged += load(shares, at) * load(values, at)
        store(rows, row, merged)
