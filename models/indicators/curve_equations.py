"""The linearised equations of a day's curve, kept sparse.

A band of rows holds a few terms of the spline, the pieces and the drift, beside some twenty that
are always there. Multiplying only those takes a fraction of the work of the whole table. Whatever
has a value for each sample is laid out as in `curve_tiles`.

The layout is this project's own.
"""

from typing import NamedTuple

import numpy as np
from numba import njit

from models.indicators.curve_tiles import BAND, CHARGE, FIXED, HOURS, INPUTS, PIECE, SHARE, Tiles
from models.lanes import (
    LANES,
    Lanes,
    aligned,
    between,
    each,
    greater,
    least,
    lesser,
    load,
    most,
    store,
    total,
)
from models.series import Floats, Ints

DRIFT_KNOTS = 16
VOLTAGE = 0
DYNAMIC = slice(1, 18)
"""Four inputs with three terms each along the charge, three unknown starts, and two powers."""
OFFSET = 18
"""And then the two lags of diffusion."""
DENSE = 21
"""After these columns come the spline, a start for each piece, and the drift at its knots."""

# Where the terms of `Tiles.fixed` go, and those that change from step to step.
_FIXED_COLUMNS = (VOLTAGE, 1, 4, 7, 10, 13, 14, 15, 16, 17)
_CHANGING_COLUMNS = (2, 3, 5, 6, 8, 9, 11, 12, OFFSET, OFFSET + 1, OFFSET + 2)
_kernel = njit(cache=True, nogil=True, error_model="numpy")


class Surface(NamedTuple):
    """The charge at the surface of the particles, as a fraction of the nominal capacity."""

    charge: Floats
    low: float
    span: float
    mean: float
    sd: float
    moved: float
    """The SD of its change from the step before."""


class Equations(NamedTuple):
    """A table, listed band by band. Columns that are zero throughout a band are left out."""

    starts: Ints
    """Of each band in `columns` and `values`, and then their end."""
    columns: Ints
    """Rising within a band."""
    values: Floats
    """Those of each such column, in the band's rows."""


@_kernel
def surface_of(
    tiles: Tiles, inner: Floats, starts: Floats, drift: Floats, before: Floats
) -> tuple[Floats, float, float, float, float, float]:
    """Correct the counted charge, and add the lags of diffusion.

    Parameters
    ----------
    tiles
        Of the day.
    inner
        The sensor's offset as a C-rate, then the two lags [h].
    starts
        The charge to add in each piece.
    drift
        The charge to add at each knot but the first, which has none.
    before
        The surface charge of the step before.

    Returns
    -------
    surface
        The fields of `Surface`.
    """
    signals, size, tile = tiles.signals, len(before), LANES * tiles.block
    counted, hours, piece, pace = signals[CHARGE], signals[HOURS], signals[PIECE], tiles[-1]
    charge, (offset, fast, slow) = aligned(size), inner
    low, high = each(np.inf), each(-np.inf)
    summed = squares = moved = moved_squares = each(0.0)
    for first in range(0, size, tile):
        end = first + tile
        pieces = range(int(piece[first]), int(piece[end - 1]) + 1)
        knots = range(*_knots(hours[first] * pace, hours[end - 1] * pace))
        for at in range(first, end, LANES):
            q = load(counted, at) - offset * load(hours, at)
            q += fast * load(signals, (INPUTS + 2) * size + at)
            q += slow * load(signals, (INPUTS + 3) * size + at)
            for own in pieces:
                q += between(own, load(piece, at), own + 1, starts[np.uint64(own)])
            for knot in knots:
                q += drift[np.uint64(knot)] * _hat(load(hours, at) * pace, knot)
            store(charge, at, q)
            low, high, change = lesser(q, low), greater(q, high), q - load(before, at)
            summed, squares = summed + q, squares + q * q
            moved, moved_squares = moved + change, moved_squares + change * change
    mean, sd = _moments(total(summed), total(squares), charge[-1], size, tiles.samples)
    last = charge[-1] - before[-1]
    moved_sd = _moments(total(moved), total(moved_squares), last, size, tiles.samples)[1]
    return charge, least(low), most(high) - least(low), mean, sd, moved_sd


@_kernel
def _moments(
    summed: float, squares: float, last: float, size: int, count: int
) -> tuple[float, ...]:
    """The mean and SD, without the copies of the last sample."""
    mean = (summed - (size - count) * last) / count
    return mean, np.sqrt(abs((squares - (size - count) * last**2) / count - mean**2))


@_kernel
def _knots(earliest: float, latest: float) -> tuple[int, int]:
    """The range of the drift's terms that reach these times, which are given in knots."""
    return max(min(int(earliest), DRIFT_KNOTS) - 1, 0), min(int(latest) + 1, DRIFT_KNOTS)


@njit(inline="always")
def _hat(clock: Lanes, knot: int) -> Lanes:
    return greater(lesser(clock - knot, knot + 2 - clock), 0.0)


@_kernel
def _intervals(surface: Surface, first: int, end: int, size: int) -> tuple[int, int]:
    """The first and the last interval of the spline that a tile's samples lie in."""
    low, high, scale = each(np.inf), each(-np.inf), (size - 3) / surface.span
    for at in range(first, end, LANES):
        position = (load(surface.charge, at) - surface.low) * scale
        low, high = lesser(position, low), greater(position, high)
    return int(least(lesser(low, size - 4))), int(most(lesser(greater(high, 0.0), size - 4)))


@njit(inline="always")
def _within(position: Lanes, interval: int, last: int, value: Lanes) -> Lanes:
    return between(interval, position, np.inf if interval == last else interval + 1.0, value)


@_kernel
def slopes(spline: Floats, surface: Surface, block: int) -> Floats:
    """The slope of the curve at each sample.

    Parameters
    ----------
    spline
        On even knots over the range of the surface charge [V].
    surface
        At each sample.
    block
        The samples in a row.

    Returns
    -------
    slopes
        In volts per nominal capacity.
    """
    intervals, found = len(spline) - 3, aligned(len(surface.charge))
    scale, terms = intervals / surface.span, np.empty((intervals, 3))
    for k in range(intervals):
        c0, c1, c2, c3 = spline[k], spline[k + 1], spline[k + 2], spline[k + 3]
        terms[k, 0], terms[k, 1] = scale * (c2 - c0) / 2, scale * (c0 - 2 * c1 + c2)
        terms[k, 2] = scale * (c3 - c0 + 3 * (c1 - c2)) / 2
    for first in range(0, len(found), LANES * block):
        low, high = _intervals(surface, first, first + LANES * block, len(spline))
        for k in range(low, high + 1):
            level, tilt, bend = terms[k, 0], terms[k, 1], terms[k, 2]
            for at in range(first, first + LANES * block, LANES):
                position = (load(surface.charge, at) - surface.low) * scale
                t = position - k
                own = _within(position, k, high, level + t * (tilt + t * bend))
                store(found, at, own if k == low else own + load(found, at))
    return found


@_kernel
def linearise(
    tiles: Tiles, surface: Surface, slope: Floats, size: int
) -> tuple[Ints, Ints, Floats]:
    """The equations of one step.

    Parameters
    ----------
    tiles
        Of the day.
    surface
        The spline is a function of it, and each resistance may vary with it.
    slope
        Of the curve at each sample [V per nominal capacity].
    size
        The spline's number of coefficients.

    Returns
    -------
    starts, columns, values
        As in `Equations`.
    """
    hours, piece, block, pace = tiles.signals[HOURS], tiles.signals[PIECE], tiles.block, tiles[-1]
    bands, pieces = len(slope) // (BAND * block), int(piece[-1]) + 1
    # Both the pieces and the knots only go forward, so the bands share few of them.
    room = bands * (DENSE + size + 3) + pieces + DRIFT_KNOTS
    starts, columns = np.zeros(bands + 1, np.int64), np.empty(room, np.int64)
    values, filled = aligned(room * BAND).reshape(room, BAND), 0
    sums = aligned((size + pieces + DRIFT_KNOTS) * BAND)
    sums[:] = 0.0
    for band in range(bands):
        low, high = size, 0
        for row in range(band * BAND, (band + 1) * BAND, LANES):
            _store_dense(tiles, surface, slope, row, values, filled * BAND + row % BAND)
            lowest, highest = _add_spline(tiles, surface, size, row, sums)
            _add_count(tiles, slope, size, pieces, row, sums)
            low, high = min(low, lowest), max(high, highest + 4)
        for column in range(DENSE):
            columns[filled], filled = column, filled + 1
        first, last = band * BAND * block, (band + 1) * BAND * block - 1
        earliest, latest = _knots(hours[first] * pace, hours[last] * pace)
        own = size + int(piece[first]), size + int(piece[last]) + 1
        for start, stop in ((low, high), own, (size + pieces + earliest, size + pieces + latest)):
            for column in range(start, stop):
                for at in range(0, BAND, LANES):
                    store(values, filled * BAND + at, load(sums, column * BAND + at))
                    store(sums, column * BAND + at, each(0.0))
                columns[filled], filled = DENSE + column, filled + 1
        starts[band + 1] = filled
    return starts, columns, values


@njit(inline="always")
def _store_dense(
    tiles: Tiles, surface: Surface, slope: Floats, row: int, values: Floats, to: int
) -> None:
    signals, size, per_sd = tiles.signals, len(slope), 1 / surface.sd
    for n in range(FIXED):
        fixed = load(tiles.fixed, n * tiles.fixed.shape[1] + row)
        store(values, to + _FIXED_COLUMNS[n] * BAND, fixed)
    a0 = a1 = a2 = a3 = b0 = b1 = b2 = b3 = offset = fast = slow = each(0.0)
    for at in range(row * tiles.block, (row + LANES) * tiles.block, LANES):
        i0, i1 = load(signals, INPUTS * size + at), load(signals, (INPUTS + 1) * size + at)
        i2, i3 = load(signals, (INPUTS + 2) * size + at), load(signals, (INPUTS + 3) * size + at)
        share = load(signals, SHARE * size + at)
        level = (load(surface.charge, at) - surface.mean) * per_sd
        a, b, w = share * level, share * (level * level - 1), share * load(slope, at)
        a0, a1, a2, a3 = a0 + a * i0, a1 + a * i1, a2 + a * i2, a3 + a * i3
        b0, b1, b2, b3 = b0 + b * i0, b1 + b * i1, b2 + b * i2, b3 + b * i3
        offset = offset - w * load(signals, HOURS * size + at)
        fast, slow = fast + w * i2, slow + w * i3
    changing = a0, b0, a1, b1, a2, b2, a3, b3, offset, fast, slow
    for n in range(len(changing)):
        store(values, to + _CHANGING_COLUMNS[n] * BAND, changing[n])


@njit(inline="always")
def _add_spline(
    tiles: Tiles, surface: Surface, size: int, row: int, sums: Floats
) -> tuple[int, int]:
    """Samples that share an interval enter by their moments alone."""
    first, end = row * tiles.block, (row + LANES) * tiles.block
    low, high = _intervals(surface, first, end, size)
    scale = (size - 3) / surface.span
    for k in range(low, high + 1):
        m0 = m1 = m2 = m3 = each(0.0)
        for at in range(first, end, LANES):
            position = (load(surface.charge, at) - surface.low) * scale
            w = _within(position, k, high, load(tiles.signals, SHARE * len(surface.charge) + at))
            t = position - k
            m0, m1, m2, m3 = m0 + w, m1 + w * t, m2 + w * t * t, m3 + w * t * t * t
        _add(sums, k, row, (m0 - m3) * (1 / 6) + (m2 - m1) * 0.5)
        _add(sums, k + 1, row, m0 * (2 / 3) - m2 + m3 * 0.5)
        _add(sums, k + 2, row, m0 * (1 / 6) + (m1 + m2 - m3) * 0.5)
        _add(sums, k + 3, row, m3 * (1 / 6))
    return low, high


@njit(inline="always")
def _add_count(tiles: Tiles, slope: Floats, size: int, pieces: int, row: int, sums: Floats) -> None:
    """The start of each piece, and the drift."""
    signals, pace, count = tiles.signals, tiles.knots_per_hour, len(slope)
    first, end = row * tiles.block, (row + LANES) * tiles.block
    for own in range(int(signals[PIECE, first]), int(signals[PIECE, end - 1]) + 1):
        moved = each(0.0)
        for at in range(first, end, LANES):
            sloped = load(signals, SHARE * count + at) * load(slope, at)
            moved += between(own, load(signals, PIECE * count + at), own + 1, sloped)
        _add(sums, size + own, row, moved)
    for knot in range(*_knots(signals[HOURS, first] * pace, signals[HOURS, end - 1] * pace)):
        moved = each(0.0)
        for at in range(first, end, LANES):
            sloped = load(signals, SHARE * count + at) * load(slope, at)
            moved += sloped * _hat(load(signals, HOURS * count + at) * pace, knot)
        _add(sums, size + pieces + knot, row, moved)


@njit(inline="always")
def _add(sums: Floats, column: int, row: int, more: Lanes) -> None:
    store(sums, column * BAND + row % BAND, load(sums, column * BAND + row % BAND) + more)
