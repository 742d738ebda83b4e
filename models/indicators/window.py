"""Ageing read from the charge between two voltages that lie far apart.

Lost lithium moves charge from one narrow window to the next, so no narrow window is safe. A
window that starts near empty holds all of them, and loses what the cell loses.

The method and its constants are this project's own.
"""

import numpy as np
from numba import njit

from models.indicators.curve import charge_axis
from models.series import Floats, Ints

BANDS = 24


def choose_edges(voltage_v: Floats, bands: int = BANDS) -> Floats:
    """Divide the widest range of voltage that most curves cover.

    Parameters
    ----------
    voltage_v
        A row for each curve, at even steps of charge [V].
    bands
        Their number.

    Returns
    -------
    edges_v
        One more than the bands, evenly spaced [V].
    """
    low, high = np.quantile(voltage_v[:, 0], 0.7), np.quantile(voltage_v[:, -1], 0.2)
    if high <= low:
        low, high = np.median(voltage_v[:, 0]), np.median(voltage_v[:, -1])
    return np.linspace(low, high, bands + 1)


def band_charges(span: Floats, voltage_v: Floats, edges_v: Floats) -> Floats:
    """Each curve's charge in each band of voltage.

    Parameters
    ----------
    span
        The charge that each curve covers, as a fraction of the nominal capacity.
    voltage_v
        A row for each curve, at even steps of charge [V].
    edges_v
        Of the bands, rising [V].

    Returns
    -------
    charges
        By curve and band [points of nominal capacity]; NaN where not crossed.
    """
    at = _charge_at(
        np.array(voltage_v, float, order="C"), charge_axis(span), np.array(edges_v, float)
    )
    return 100 * (at[:, 1:] - at[:, :-1])


@njit(cache=True, nogil=True)
def _charge_at(voltage_v: Floats, charge: Floats, edges_v: Floats) -> Floats:
    """Interpolate each curve's running maximum at each edge; NaN beyond its ends."""
    at, last = np.full((len(voltage_v), len(edges_v)), np.nan), voltage_v.shape[1] - 1
    for row in range(len(at)):
        rising, n = voltage_v[row], 0
        for k in range(last):
            rising[k + 1] = max(rising[k], rising[k + 1])
        for k in range(len(edges_v)):
            while n < last and rising[n + 1] <= edges_v[k]:
                n += 1
            if rising[n] == edges_v[k]:
                at[row, k] = charge[row, n]
            elif n < last and rising[n] < edges_v[k]:
                slope = (charge[row, n + 1] - charge[row, n]) / (rising[n + 1] - rising[n])
                at[row, k] = slope * (edges_v[k] - rising[n]) + charge[row, n]
    return at


def fill_over_time(table: Floats, life: Ints, day: Ints) -> Floats:
    """Fill each column's holes from the same rack's nearest days.

    Parameters
    ----------
    table
        Rows sorted by life and day, with NaN for holes.
    life
        The life of each row: one rack between two replacements.
    day
        The day number of each row.

    Returns
    -------
    filled
        A copy; still NaN where a life has no value in a column.
    """
    filled = table.copy()
    for rows in np.split(np.arange(len(life)), np.flatnonzero(np.diff(life)) + 1):
        for column in range(table.shape[1]):
            known = rows[np.isfinite(table[rows, column])]
            if 0 < len(known) < len(rows):
                filled[rows, column] = np.interp(day[rows], day[known], table[known, column])
    return filled


def window_ageing(charges: Floats, life: Ints, day: Ints) -> tuple[Floats, Floats]:
    """Read the ageing index from the charge in all bands together.

    Parameters
    ----------
    charges
        From `band_charges`, with rows sorted by life and day.
    life
        The life of each row: one rack between two replacements.
    day
        The day number of each row.

    Returns
    -------
    index
        Minus that charge [points]; NaN where half or more had to be filled in.
    sd
        Its standard deviation, which grows with the part filled in [points].
    """
    filled = fill_over_time(charges, life, day)
    # A band that a rack never crossed is a constant, and its own baseline cancels that.
    usual = np.nan_to_num(np.ma.median(np.ma.masked_invalid(filled), axis=0).filled(0.0))
    filled = np.where(np.isnan(filled), usual, filled)
    total, guessed = filled.sum(axis=1), (filled * np.isnan(charges)).sum(axis=1)
    return np.where(guessed < 0.5 * total, -total, np.nan), 0.3 + 0.15 * guessed
