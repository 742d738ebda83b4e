"""The open-circuit curve of a cell whose two electrodes lag by different amounts.

Under a block of power each electrode's surface runs ahead of the counted charge. One curve with one
lag then smears graphite's step, by as much as the day's duty happens to, and the step's place is
what tells the lithium lost. Here the voltage is a spline of the positive's surface charge, plus
graphite's steps at the surface of a particle of its own. At rest both surfaces hold the count.

The method and its priors are this project's own. Charge is in units of the nominal capacity.
"""

from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from models import splines
from models.indicators import graphite
from models.indicators.blocks import (
    ALIKE,
    DYNAMICS_SD,
    KNOT,
    LEAST_MISFIT_V,
    Blocks,
    robust_weights,
)
from models.series import Floats

# The terms inside the curves, with the mean and SD of each. Those of the count come after them.
_STEP, _WIDTH, _PEAK, _PEAK_WIDTH = range(4)
_DIFFUSION, _LAGS = slice(4, 7), slice(7, 10)
_PRIOR = np.array(
    [
        (0.0, 10.0),  # the charge at graphite's last step
        (np.log(0.035), 0.3),  # its width
        (0.0, 0.02),  # where diffusion peaks, against the step
        (np.log(0.7), 0.5),  # and that peak's width against the step's
        *[(np.log(0.2), 2.0), (np.log(0.02), 2.0), (np.log(0.07), 1.5)],  # graphite's diffusion
        *[(0.02, 0.1), (0.03, 0.1), (0.0, 0.1)],  # the positive's lags [h]
    ]
)
# An oxide's diffusivity changes severalfold along its charge, so its lag is a spline too [h].
_LAG_KNOT, _LAG_SD = 0.05, 0.04
# Half the height of each step [V]: about 35 mV for the last, and 100 mV over the dilute stages.
_HEIGHTS = np.array([(0.018, 0.006), *[(0.008, 0.008)] * len(graphite.LOWER_STEPS)])
# What is slower than the electrolyte is diffusion, and belongs inside the curves.
_DYNAMICS_SD = np.concatenate([DYNAMICS_SD[:2], [0.02, 0.005], DYNAMICS_SD[4:]])
# The slope and bend of the resistance along graphite's surface charge, in volts at 1 C.
_KINETICS_SD = np.array([0.05, 0.15])
_STIFFNESS = 0.3
# Either electrode may be the slower. Each first guess is graphite's diffusion, and the lags.
_GUESSES = (
    (np.log([0.06, 0.03, 0.07]), (0.02, 0.03, 0.0)),
    (np.log([2.0, 0.01, 0.07]), (0.03, 0.08, 0.01)),
)
# The step is sought at this spacing, on blocks this many times as long, which are taken to misfit
# by this much. The best few are followed for some steps, and the best of those to the end.
_SPACING, _MERGED, _SEARCH_RMS_V = 0.06, 4, 0.0015
_TRIALS, _TRIAL_STEPS, _STEPS = 3, 4, 6
_LONGEST_MOVE, _SETTLED = 0.02, 1e-3
# So many more terms would fit some of any misfit. They are believed if they leave this share of it.
_MOST_LEFT = 0.5
_FINE_KNOT = 0.004


@dataclass(frozen=True)
class TwoElectrodes:
    """The sum of both electrodes at rest."""

    miscount: Floats
    """The factor of each of `Blocks.miscounts`."""
    rms_v: float
    spline_v: Floats
    """On knots from `low` upwards."""
    low: float
    knot: float = _FINE_KNOT


def fit_two_electrodes(
    blocks: Blocks, miscount: Floats, offset: tuple[float, float], plain_rms_v: float
) -> TwoElectrodes | None:
    """Fit each electrode with a diffusion of its own.

    Parameters
    ----------
    blocks
        Of charge and discharge.
    miscount
        The factor of each of `blocks.miscounts`, from the fit of one curve.
    offset
        The current sensor's expected offset and its SD, as C-rates.
    plain_rms_v
        The misfit of that one curve [V].

    Returns
    -------
    fit
        None unless it explains most of that misfit.
    """
    charge = blocks.charge - blocks.miscounts @ miscount
    ends = float(charge.min()), float(charge.max())
    search = _Regression(blocks, _MERGED, ends, miscount, offset)
    try:
        guesses = [found for guess in _GUESSES for found in search.place_step(*guess)]
        guesses.sort(key=lambda guess: guess[0])
        trials = [
            search.descend(inner, _SEARCH_RMS_V, _TRIAL_STEPS) for _, inner in guesses[:_TRIALS]
        ]
        best = min(trials, key=lambda trial: trial.cost)
        whole = _Regression(blocks, 1, ends, miscount, offset)
        best = whole.descend(best.inner, best.rms_v, _STEPS)
    except np.linalg.LinAlgError:
        return None
    return whole.at_rest(best) if best.rms_v < _MOST_LEFT * plain_rms_v else None


class _Solved(NamedTuple):
    """The best linear terms at one value of the inner ones."""

    inner: Floats
    change: Floats
    """The Gauss-Newton step from there."""
    spline: Floats
    low: float
    heights: Floats
    residual: Floats
    rms_v: float
    cost: float


class _Regression:
    """Gauss-Newton on the terms inside the curves; the rest is linear."""

    def __init__(
        self,
        blocks: Blocks,
        merged: int,
        ends: tuple[float, float],
        miscount: Floats,
        offset: tuple[float, float],
    ) -> None:
        self._blocks = blocks = blocks.merged(merged)
        self._merged, self._ends, self._hours = merged, ends, blocks.miscounts[:, 0].copy()
        self._charge = blocks.charge - blocks.miscounts @ miscount
        position = (self._charge - ends[0]) / _LAG_KNOT
        along = splines.basis(position, int((ends[1] - ends[0]) / _LAG_KNOT) + 4)
        self._lags = np.column_stack([blocks.lagged, along * blocks.lagged[:, [1]]])
        others = [*[(0.0, _LAG_SD)] * along.shape[1], offset, *[(0.0, 1.0)] * (len(miscount) - 1)]
        self._expected, self._sd = np.concatenate([_PRIOR, others]).T
        self._count = slice(-len(miscount), None)
        self._positive = slice(_LAGS.start, self._count.start)
        self._start = np.concatenate([self._expected[: self._count.start], miscount])

    def place_step(self, diffusion: Floats, lags: tuple[float, ...]) -> list[tuple[float, Floats]]:
        """The cost and the inner terms of a first guess, for each place of graphite's step."""
        found = []
        for step in np.arange(self._ends[0] + _SPACING / 2, self._ends[1], _SPACING):
            inner = self._start.copy()
            inner[_STEP], inner[_DIFFUSION], inner[_LAGS] = step, diffusion, lags
            solved = self._solve(inner, np.ones(len(self._hours)), _SEARCH_RMS_V)
            found.append((self.ahead, self._moved(solved)[0]))
        return found

    def descend(self, inner: Floats, rms_v: float, steps: int) -> _Solved:
        weight = np.ones(len(self._hours))
        for _ in range(steps):
            solved = self._solve(inner, weight, rms_v)
            (inner, move), rms_v = self._moved(solved), solved.rms_v
            weight = robust_weights(solved.residual)
            if move < _SETTLED:
                break
        return solved

    def at_rest(self, solved: _Solved) -> TwoElectrodes:
        miscount = solved.inner[self._count]
        charge = self._blocks.charge - self._blocks.miscounts @ miscount
        # Knots this close are their own coefficients.
        knots = np.arange(charge.min() - KNOT, charge.max() + KNOT, _FINE_KNOT)
        shapes = graphite.steps(knots - solved.inner[_STEP], np.exp(solved.inner[_WIDTH]))[0]
        positive = splines.evaluate(solved.spline, (knots - solved.low) / KNOT)[0]
        return TwoElectrodes(miscount, solved.rms_v, positive + shapes @ solved.heights, knots[1])

    def _moved(self, solved: _Solved) -> tuple[Floats, float]:
        """The next inner terms, and about how far a whole step would move either surface."""
        change = solved.change
        counted = np.std(self._blocks.miscounts @ change[self._count])
        lagged = np.std(self._lags @ change[self._positive])
        shaped = np.abs(change[: _LAGS.start] / [1, 15, 1, 15, 40, 40, 40]).max()
        move = float(max(counted, lagged, shaped))
        return solved.inner + change * _LONGEST_MOVE / max(move, _LONGEST_MOVE), move

    def _solve(self, inner: Floats, weight: Floats, rms_v: float) -> _Solved:
        blocks, width, rate = self._blocks, np.exp(inner[_WIDTH]), self._blocks.states[:, 0]
        charge = blocks.charge - blocks.miscounts @ inner[self._count]
        positive = charge + self._lags @ inner[self._positive]
        peak = inner[[_STEP, _WIDTH]] + inner[[_PEAK, _PEAK_WIDTH]]
        negative, by_law = graphite.surface_charge(
            self._hours, charge, np.concatenate([peak, inner[_DIFFUSION]])
        )
        above, low, span = negative - inner[_STEP], positive.min(), np.ptp(positive)
        shapes, slopes = graphite.steps(above, width)
        size, position = int(span / KNOT) + 4, (positive - low) / KNOT
        dynamics = blocks.dynamics(2 * (positive - low) / span - 1)
        columns = [splines.basis(position, size), dynamics, rate * above, rate * above**2, shapes]
        linear, root = np.column_stack(columns), np.sqrt(weight)[:, None]
        linear *= root

        noise = ALIKE * (LEAST_MISFIT_V**2 + rms_v**2)
        bends, precision = _penalties(size)
        penalty = (bends + np.diag(noise * precision)) / self._merged
        noise /= self._merged
        voltage = root[:, 0] * (blocks.voltage - shapes @ _HEIGHTS[:, 0])
        factor = _cholesky(linear.T @ linear + penalty)
        terms = lapack.dpotrs(factor, linear.T @ voltage, lower=True)[0]
        misfit = voltage - linear @ terms
        heights = terms[-len(_HEIGHTS) :] + _HEIGHTS[:, 0]
        tilt, bend = terms[-len(_HEIGHTS) - 2 : -len(_HEIGHTS)]

        slope = splines.evaluate(terms[:size], position)[1] / KNOT
        graphite_slope = slopes @ heights + rate * (tilt + 2 * bend * above)
        by_law *= graphite_slope[:, None]
        by_step = by_law[:, 0] - graphite_slope
        by_width = by_law[:, 1] - heights[0] * slopes[:, 0] * above
        # An error of the count changes slowly, so it moves the whole particle against the step.
        by_count = blocks.miscounts * (by_step - slope)[:, None]
        moves = np.column_stack([by_step, by_width, by_law, self._lags * slope[:, None], by_count])
        moves *= root
        explained = lapack.dtrtrs(factor, linear.T @ moves, lower=True)[0]
        hessian = (moves.T @ moves - explained.T @ explained) / noise + np.diag(self._sd**-2)
        odd = (inner - self._expected) / self._sd
        gradient = moves.T @ misfit / noise - odd / self._sd
        change = lapack.dpotrs(_cholesky(hessian), gradient, lower=True)[0]

        residual, unlikely = misfit / root[:, 0], terms @ penalty @ terms / noise + odd @ odd
        self.ahead = misfit @ misfit / noise + unlikely - change @ gradient
        squares = np.mean(residual**2) + LEAST_MISFIT_V**2
        cost = len(weight) * self._merged / ALIKE * np.log(squares) + unlikely
        rms_v = float(np.sqrt(misfit @ misfit / weight.sum()))
        return _Solved(inner, change, terms[:size], low, heights, residual, rms_v, float(cost))


@lru_cache(64)
def _penalties(size: int) -> tuple[Floats, Floats]:
    """On the linear terms: the roughness of a spline of this size, and the others' precision."""
    sd = np.concatenate([_DYNAMICS_SD, _KINETICS_SD, _HEIGHTS[:, 1]])
    third = np.diff(np.eye(size), 3, axis=0)
    bends = np.pad(_STIFFNESS * third.T @ third + 1e-12 * np.eye(size), (0, len(sd)))
    return bends, np.concatenate([np.zeros(size), sd**-2])


def _cholesky(matrix: Floats) -> Floats:
    factor, failed = lapack.dpotrf(matrix, lower=True)
    if failed:
        raise np.linalg.LinAlgError("The blocks do not determine the terms.")
    return np.asarray(factor, float)
