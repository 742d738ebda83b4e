"""Products of the sparse table of `curve_equations`, by which a day's curve is solved.

The method is this project's own.
"""

import numpy as np
from numba import njit, uint64

from models.indicators.curve_equations import Equations
from models.indicators.curve_tiles import BAND, Samples
from models.lanes import LANES, Lanes, aligned, each, load, store, total
from models.series import Floats

# Sums may be taken in any order. An unsigned index is spared the test of its sign.
_kernel = njit(cache=True, nogil=True, fastmath=True, error_model="numpy")


@_kernel
def normal_matrix(equations: Equations, penalty: Floats) -> Floats:
    """The table's transpose times the table, plus a penalty.

    Parameters
    ----------
    equations
        The table.
    penalty
        A row and a column for each of its columns.

    Returns
    -------
    products
        Only the lower triangle is to be used.
    """
    starts, columns, values = equations
    sums = aligned(_row_start(len(penalty)))
    sums[:] = 0.0
    for band in range(len(starts) - 1):
        first, end = starts[band], starts[band + 1]
        if (end - first) % 2:
            own = _band_of(values, first)
            _add_product(sums, _row_start(columns[first]) + LANES * columns[first], own, own)
        # Two columns at a time share the loading of the others.
        for n in range(first + (end - first) % 2, end, 2):
            one, two = _band_of(values, n), _band_of(values, n + 1)
            upper, lower = _row_start(columns[n]), _row_start(columns[n + 1])
            for m in range(first, n + 1):
                other, column = _band_of(values, m), LANES * columns[uint64(m)]
                _add_product(sums, upper + column, one, other)
                _add_product(sums, lower + column, two, other)
            _add_product(sums, lower + LANES * columns[n + 1], two, two)
    products = penalty.copy()
    for row in range(len(products)):
        for column in range(row + 1):
            products[row, column] += total(load(sums, _row_start(row) + LANES * column))
    return products


@njit(inline="always")
def _row_start(row: int) -> int:
    """In a lower triangle of lanes."""
    return row * (row + 1) * (LANES // 2)


@njit(inline="always")
def _band_of(values: Floats, entry: int) -> tuple[Lanes, ...]:
    at = entry * BAND
    one, two = load(values, at), load(values, at + LANES)
    return one, two, load(values, at + 2 * LANES), load(values, at + 3 * LANES)


@njit(inline="always")
def _add_product(sums: Floats, at: int, a: tuple[Lanes, ...], b: tuple[Lanes, ...]) -> None:
    store(sums, at, load(sums, at) + a[0] * b[0] + a[1] * b[1] + a[2] * b[2] + a[3] * b[3])


@_kernel
def times(equations: Equations, factors: Floats) -> Floats:
    """The table times a vector.

    Parameters
    ----------
    equations
        The table.
    factors
        One for each column.

    Returns
    -------
    sums
        One for each row, and zeros to fill the last band.
    """
    starts, columns, values = equations
    sums = np.empty((len(starts) - 1) * BAND)
    for band in range(len(starts) - 1):
        s0 = s1 = s2 = s3 = each(0.0)
        for n in range(starts[band], starts[band + 1]):
            (v0, v1, v2, v3), factor = _band_of(values, n), factors[uint64(columns[uint64(n)])]
            s0, s1, s2, s3 = s0 + factor * v0, s1 + factor * v1, s2 + factor * v2, s3 + factor * v3
        for tile, found in enumerate((s0, s1, s2, s3)):
            store(sums, band * BAND + tile * LANES, found)
    return sums


@_kernel
def straight_normal_matrix(samples: Samples) -> Floats:
    """The normal matrix of a straight curve, with every sample at the same weight.

    Parameters
    ----------
    samples
        Of the day.

    Returns
    -------
    products
        Of a level for each piece, two of the inputs, the hours, the charge, and the voltage.
    """
    terms = samples.inputs[0], samples.inputs[2], samples.hours, samples.charge, samples.voltage
    piece, pieces, first = samples.piece, samples.piece[-1] + 1, uint64(0)
    products = np.zeros((pieces + len(terms), pieces + len(terms)))
    for own in range(pieces):
        last = first
        while last < len(piece) and piece[last] == own:
            last += uint64(1)
        for k in range(len(terms)):
            term, total = terms[k], 0.0
            for n in range(first, last):
                total += term[n]
            products[own, pieces + k] = products[pieces + k, own] = total
        products[own, own], first = last - first, last
    for j in range(len(terms)):
        for k in range(j + 1):
            term, other, total = terms[j], terms[k], 0.0
            for n in range(len(piece)):
                total += term[n] * other[n]
            products[pieces + j, pieces + k] = products[pieces + k, pieces + j] = total
    return products
