"""Several days of a rack as short blocks of samples, and the terms that the current adds to them.

Charge is in units of the nominal capacity. The terms and their priors are this project's own.
"""

from typing import NamedTuple

import numpy as np
from numba import njit, uint64

from models import splines
from models.robust import MAD_TO_SD, middle
from models.series import Floats, Ints

KNOT = 0.025
BLOCK_CHARGE, BLOCK_S = 0.004, 600.0
MAX_SPAN = 1.6
ALIKE = 0.1 / BLOCK_CHARGE
"""Misfit runs on over about a tenth of the charge, so this many blocks count as one."""
LEAST_MISFIT_V = 0.0003
# Block duty passes each charge at one or two currents, and these terms could then take any part of
# the curve. Their SDs, in volts at 1 C, are in the order of `Blocks.design`.
DYNAMICS_SD = np.concatenate(
    [
        [0.2, 0.1, 0.1, 0.05, 0.006],  # ohmic drop and relaxations
        [0.01, 0.0015, 0.01, 0.0015],  # hysteresis, and its start
        [0.003, 0.006],  # the current's square and cube
        [0.006, 0.003, 0.003, 0.0006] * 2,  # their slope and bend along the charge
        [0.006, 0.003, 0.003, 0.0003],  # and their change in 10 degrees
    ]
)
_VARYING = (0, 2, 3, 5)
_kernel = njit(cache=True, nogil=True, error_model="numpy")


class Blocks(NamedTuple):
    """The mean of each block, a row each."""

    voltage: Floats
    charge: Floats
    heat: Floats
    """Temperature about its mean, in tens of degrees."""
    powers: Floats
    """The C-rate's square and cube."""
    states: Floats
    """As from `long_curve.lagged_states`."""
    miscounts: Floats
    """The ways in which the count can err. The first is by the offset, and so is the time [h]."""

    @property
    def lagged(self) -> Floats:
        """The three slowest low-passed copies of the C-rate, which stand for diffusion."""
        return self.states[:, 2:5]

    def design(self, position: Floats, span: float, spare: int = 0) -> Floats:
        """A spline of the charge, and the resistances and hysteresis.

        Those may vary with the charge and the temperature.

        Parameters
        ----------
        position
            The charge of each block above the lowest, in knots.
        span
            The range of that charge.
        spare
            The number of columns to leave unfilled at the end.

        Returns
        -------
        columns
            Those of the spline, and then one for each of `DYNAMICS_SD`.
        """
        return _design(position, span, self.states, self.powers, self.heat, spare)

    def merged(self, count: int) -> "Blocks":
        """Make the blocks longer.

        Parameters
        ----------
        count
            Of blocks in each new one. Any that are left over are dropped.

        Returns
        -------
        blocks
            Their means.
        """
        rows = np.arange(len(self.voltage) // count * count)
        return Blocks(*(block_means(part, rows, rows // count) for part in self))


def block_means(values: Floats, rows: Ints, block: Ints) -> Floats:
    """Average some rows, block by block.

    Parameters
    ----------
    values
        A vector, or a table with a row for each sample.
    rows
        Those to use, in order.
    block
        For each of those, a number that changes where a block ends.

    Returns
    -------
    means
        A row for each block.
    """
    means = _block_means(np.ascontiguousarray(values).reshape(len(values), -1), rows, block)
    return means if values.ndim > 1 else means.ravel()


@_kernel
def _block_means(values: Floats, rows: Ints, block: Ints) -> Floats:
    means, count, first = np.empty((len(rows), values.shape[1])), 0, 0
    for end in range(1, len(rows) + 1):
        if end == len(rows) or block[end] != block[first]:
            for column in range(values.shape[1]):
                summed = 0.0
                for n in range(uint64(first), uint64(end)):
                    summed += values[uint64(rows[n]), column]
                means[count, column] = summed / (end - first)
            count, first = count + 1, end
    return means[:count].copy()


@_kernel
def _design(
    position: Floats, span: float, states: Floats, powers: Floats, heat: Floats, spare: int
) -> Floats:
    size, plain = int(span / KNOT) + 4, states.shape[1]
    columns = np.zeros((len(position), size + len(DYNAMICS_SD) + spare))
    for n in range(len(position)):
        row, (k, t) = columns[n], splines.locate(position[n], size)
        row[k], row[k + 1], row[k + 2], row[k + 3] = splines.weights(t)
        for state in range(plain):
            row[uint64(size + state)] = states[n, state]
        row[size + plain], row[size + plain + 1] = powers[n, 0], powers[n, 1]
        level, at = 2 * position[n] * KNOT / span - 1, uint64(size + plain + 2)
        for factor in (level, level**2 - 1 / 3, heat[n]):
            for state in _VARYING:
                row[at], at = states[n, state] * factor, at + uint64(1)
    return columns


def add_diagonal(matrix: Floats, values: Floats) -> None:
    """Add to the end of a matrix's diagonal, in place.

    Parameters
    ----------
    matrix
        Square.
    values
        One for each of its last rows.
    """
    np.einsum("ii->i", matrix)[-len(values) :] += values


def robust_weights(residual: Floats) -> Floats:
    """Discount the blocks that misfit far more than most.

    Parameters
    ----------
    residual
        Of each block [V].

    Returns
    -------
    weights
        From 0 to 1.
    """
    scale = MAD_TO_SD * middle(np.abs(residual)) + 1e-4
    return np.asarray(1 / (1 + (residual / (3 * scale)) ** 2), float)
