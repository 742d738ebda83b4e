"""Several days of a rack as short blocks of samples, and the terms that the current adds to them.

Charge is in units of the nominal capacity. The terms and their priors are this project's own.
"""

from typing import NamedTuple

import numpy as np

from models.robust import MAD_TO_SD, middle
from models.series import Floats

KNOT = 0.025
BLOCK_CHARGE, BLOCK_S = 0.004, 600.0
MAX_SPAN = 1.6
ALIKE = 0.1 / BLOCK_CHARGE
"""Misfit runs on over about a tenth of the charge, so this many blocks count as one."""
LEAST_MISFIT_V = 0.0003
# Block duty passes each charge at one or two currents, and these terms could then take any part of
# the curve. Their SDs, in volts at 1 C, are in the order of `Blocks.dynamics`.
DYNAMICS_SD = np.concatenate(
    [
        [0.2, 0.1, 0.1, 0.05, 0.006],  # ohmic drop and relaxations
        [0.01, 0.0015, 0.01, 0.0015],  # hysteresis, and its start
        [0.003, 0.006],  # the current's square and cube
        [0.006, 0.003, 0.003, 0.0006] * 2,  # their slope and bend along the charge
        [0.006, 0.003, 0.003, 0.0003],  # and their change in 10 degrees
    ]
)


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

    def dynamics(self, level: Floats) -> Floats:
        """Resistances and hysteresis, which may vary with the charge and the temperature.

        Parameters
        ----------
        level
            The charge of each block, from -1 to 1 over its range.

        Returns
        -------
        columns
            One for each of `DYNAMICS_SD`.
        """
        varying = self.states[:, [0, 2, 3, 5]]
        bend = level**2 - 1 / 3
        products = (varying * factor[:, None] for factor in (level, bend, self.heat))
        return np.column_stack([self.states, self.powers, *products])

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
        end = len(self.voltage) // count * count
        sums = (np.add.reduceat(part[:end], np.arange(0, end, count)) for part in self)
        return Blocks(*(total / count for total in sums))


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
