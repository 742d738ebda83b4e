"""The linearised equations of a day's curve, kept sparse.

A row holds a few terms of the spline, the pieces and the drift, beside some twenty that are always
there. Multiplying only those takes a fraction of the work of the whole table.

The layout is this project's own.
"""

from typing import NamedTuple

import numpy as np
from numba import njit, uint64

from models.series import Floats, Ints

DRIFT_KNOTS = 16
VOLTAGE = 0
DYNAMIC = slice(1, 18)
"""Four inputs with three terms each along the charge, three unknown starts, and two powers."""
OFFSET = 18
"""And then the two lags of diffusion."""
DENSE = 21
"""After these columns come the spline, a start for each piece, and the drift at its knots."""

# Sums may be taken in any order. An unsigned index is spared the test of its sign.
_kernel = njit(cache=True, nogil=True, fastmath=True, error_model="numpy")


class Samples(NamedTuple):
    """The samples of a day that are fitted."""

    weight: Floats
    voltage: Floats
    charge: Floats
    hours: Floats
    clock: Floats
    """Time in knots of the drift."""
    piece: Ints
    inputs: Floats
    """By kind and sample: the C-rate and its three low-passed copies."""
    unsettled: Floats
    """By kind and sample: what is left of each relaxation's unknown start."""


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
    """A table whose first DENSE columns are whole; the rest are listed row by row."""

    dense: Floats
    starts: Ints
    """Of each row in `columns` and `values`, and then their end."""
    columns: Ints
    """Rising within a row."""
    values: Floats


@_kernel
def surface_of(
    samples: Samples, inner: Floats, starts: Floats, drift: Floats, before: Floats
) -> tuple[Floats, float, float, float, float, float]:
    """Correct the counted charge, and add the lags of diffusion.

    Parameters
    ----------
    samples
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
    _, _, counted, hours, clock, piece, inputs, _ = samples
    charge, count = np.empty(len(counted)), len(counted)
    for n in range(count):
        knot = uint64(min(int(clock[n]), DRIFT_KNOTS - 1))
        last = drift[knot - uint64(1)] if knot else 0.0
        charge[n] = last + (clock[n] - knot) * (drift[knot] - last) + starts[uint64(piece[n])]
    offset, fast, slow = inner[0], inner[1], inner[2]
    low, high, total, squares, moved, moved_squares = 1e300, -1e300, 0.0, 0.0, 0.0, 0.0
    for n in range(count):
        q = charge[n] + counted[n] - offset * hours[n] + fast * inputs[2, n] + slow * inputs[3, n]
        charge[n], low, high = q, q if q < low else low, q if q > high else high
        total, squares = total + q, squares + q * q
        moved, moved_squares = moved + q - before[n], moved_squares + (q - before[n]) ** 2
    variance = abs(squares / count - (total / count) ** 2)
    moved_variance = abs(moved_squares / count - (moved / count) ** 2)
    return charge, low, high - low, total / count, np.sqrt(variance), np.sqrt(moved_variance)


@_kernel
def slopes(spline: Floats, surface: Surface) -> Floats:
    """The slope of the curve at each sample.

    Parameters
    ----------
    spline
        On even knots over the range of the surface charge [V].
    surface
        At each sample.

    Returns
    -------
    slopes
        In volts per nominal capacity.
    """
    intervals, found = len(spline) - 3, np.empty(len(surface.charge))
    scale, terms = intervals / surface.span, np.empty((intervals, 3))
    for k in range(intervals):
        c0, c1, c2, c3 = spline[k], spline[k + 1], spline[k + 2], spline[k + 3]
        terms[k, 0], terms[k, 1] = scale * (c2 - c0) / 2, scale * (c0 - 2 * c1 + c2)
        terms[k, 2] = scale * (c3 - c0 + 3 * (c1 - c2)) / 2
    for n in range(len(found)):
        position = (surface.charge[n] - surface.low) * scale
        own = uint64(min(int(position), intervals - 1))
        t = position - np.int64(own)
        found[n] = terms[own, 0] + t * (terms[own, 1] + t * terms[own, 2])
    return found


@_kernel
def fixed_columns(samples: Samples, block: int) -> tuple[Floats, Floats]:
    """Merge the samples into rows, which loses only noise, in the columns that no step changes.

    Parameters
    ----------
    samples
        Of the day.
    block
        The samples in a row.

    Returns
    -------
    dense
        By row and column; `fill_dense` fills in the others.
    shares
        The factor of each sample in its row.
    """
    weight, voltage, _, _, _, _, inputs, unsettled = samples
    dense, shares = np.zeros((-(-len(weight) // block), DENSE)), np.empty(len(weight))
    for row in range(len(dense)):
        total, volts, squared, cubed = 1e-12, 0.0, 0.0, 0.0
        i0 = i1 = i2 = i3 = u0 = u1 = u2 = 0.0
        own = range(uint64(row * block), uint64(min((row + 1) * block, len(weight))))
        for n in own:
            w, rate = weight[n], inputs[0, n]
            total, volts = total + w, volts + w * voltage[n]
            squared, cubed = squared + w * rate * rate, cubed + w * rate * rate * rate
            i0, i1 = i0 + w * rate, i1 + w * inputs[1, n]
            i2, i3 = i2 + w * inputs[2, n], i3 + w * inputs[3, n]
            u0, u1 = u0 + w * unsettled[0, n], u1 + w * unsettled[1, n]
            u2 += w * unsettled[2, n]
        s = 1 / np.sqrt(total)
        for n in own:
            shares[n] = s * weight[n]
        dense[row, VOLTAGE], dense[row, 16], dense[row, 17] = s * volts, s * squared, s * cubed
        dense[row, 1], dense[row, 4], dense[row, 7], dense[row, 10] = s * i0, s * i1, s * i2, s * i3
        dense[row, 13], dense[row, 14], dense[row, 15] = s * u0, s * u1, s * u2
    return dense, shares


@_kernel
def fill_dense(
    dense: Floats, samples: Samples, block: int, shares: Floats, surface: Surface, slope: Floats
) -> None:
    """Write the whole columns that change from step to step.

    Parameters
    ----------
    dense, shares
        From `fixed_columns`.
    samples, block
        As given to it.
    surface
        Each resistance may vary with it.
    slope
        Of the curve at each sample [V per nominal capacity].
    """
    hours, inputs, per_sd = samples.hours, samples.inputs, 1 / surface.sd
    for row in range(len(dense)):
        a0 = a1 = a2 = a3 = b0 = b1 = b2 = b3 = offset = fast = slow = 0.0
        for n in range(uint64(row * block), uint64(min((row + 1) * block, len(hours)))):
            i0, i1, i2, i3 = inputs[0, n], inputs[1, n], inputs[2, n], inputs[3, n]
            level = (surface.charge[n] - surface.mean) * per_sd
            a, b = shares[n] * level, shares[n] * (level * level - 1)
            a0, a1, a2, a3 = a0 + a * i0, a1 + a * i1, a2 + a * i2, a3 + a * i3
            b0, b1, b2, b3 = b0 + b * i0, b1 + b * i1, b2 + b * i2, b3 + b * i3
            w = shares[n] * slope[n]
            offset, fast, slow = offset - w * hours[n], fast + w * i2, slow + w * i3
        dense[row, 2], dense[row, 5], dense[row, 8], dense[row, 11] = a0, a1, a2, a3
        dense[row, 3], dense[row, 6], dense[row, 9], dense[row, 12] = b0, b1, b2, b3
        dense[row, OFFSET], dense[row, OFFSET + 1], dense[row, OFFSET + 2] = offset, fast, slow


@_kernel
def sparse_columns(
    samples: Samples, block: int, shares: Floats, surface: Surface, slope: Floats, size: int
) -> tuple[Ints, Ints, Floats]:
    """The columns of the spline, the pieces and the drift.

    Parameters
    ----------
    samples, block, shares, surface, slope
        As in `fill_dense`.
    size
        The spline's number of coefficients.

    Returns
    -------
    starts, columns, values
        As in `Equations`.
    """
    clock, piece, count = samples.clock, samples.piece, len(shares)
    drift, rows = size + piece[-1] + 1, -(-count // block)
    # Both the pieces and the knots only go forward, so the rows share few of them.
    room = rows * (size + 3) + piece[-1] + 1 + 2 * DRIFT_KNOTS
    starts, columns, values = np.zeros(rows + 1, np.int64), np.empty(room, np.int64), np.empty(room)
    sums, filled, scale = np.zeros(drift + DRIFT_KNOTS), uint64(0), (size - 3) / surface.span
    for row in range(rows):
        first, last = uint64(row * block), uint64(min((row + 1) * block, count))
        n, low, high = first, size, 0
        while n < last:
            # Samples that share an interval, a piece and a knot enter by their moments alone.
            k = min(int((surface.charge[n] - surface.low) * scale), size - 4)
            own, knot = piece[n], min(int(clock[n]), DRIFT_KNOTS - 1)
            m0 = m1 = m2 = m3 = moved = late = 0.0
            t = (surface.charge[n] - surface.low) * scale - k
            while True:
                w, sloped = shares[n], shares[n] * slope[n]
                m0, m1, m2, m3 = m0 + w, m1 + w * t, m2 + w * t * t, m3 + w * t * t * t
                moved, late, n = moved + sloped, late + sloped * (clock[n] - knot), n + uint64(1)
                if n == last:
                    break
                t = (surface.charge[n] - surface.low) * scale - k
                if abs(t - 0.5) > 0.5 or piece[n] != own or clock[n] > knot + 1:
                    break
            sums[uint64(k)] += (m0 - m3) / 6 + (m2 - m1) / 2
            sums[uint64(k + 1)] += m0 * (2 / 3) - m2 + m3 / 2
            sums[uint64(k + 2)] += m0 / 6 + (m1 + m2 - m3) / 2
            sums[uint64(k + 3)] += m3 / 6
            sums[uint64(size + own)] += moved
            sums[uint64(drift + knot)] += late
            sums[uint64(drift + knot - 1)] += moved - late if knot else 0.0
            low, high = min(low, k), max(high, k + 4)
        earliest = max(min(int(clock[first]), DRIFT_KNOTS - 1) - 1, 0)
        pieces, knots = (size + piece[first], size + own + 1), (drift + earliest, drift + knot + 1)
        for start, stop in ((low, high), pieces, knots):
            for column in range(uint64(start), uint64(stop)):
                columns[filled], values[filled] = DENSE + np.int64(column), sums[column]
                sums[column], filled = 0.0, filled + uint64(1)
        starts[row + 1] = filled
    return starts, columns, values
