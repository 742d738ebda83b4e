"""The open-circuit curve of a cell whose two electrodes lag by different amounts.

Under a block of power each electrode's surface runs ahead of the counted charge. One curve with one
lag then smears graphite's step, by as much as the day's duty happens to, and the step's place is
what tells the lithium lost. Here the voltage is a spline of the positive's surface charge, plus
graphite's steps at the surface of a particle of its own. At rest both surfaces hold the count.

The method and its priors are this project's own. Charge is in units of the nominal capacity.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from math import exp
from typing import NamedTuple

import numpy as np
from numba import njit, uint64
from scipy.linalg import blas, lapack

from models import splines
from models.indicators import graphite
from models.indicators.blocks import (
    ALIKE,
    DYNAMICS_SD,
    KNOT,
    LEAST_MISFIT_V,
    Blocks,
    add_diagonal,
    robust_weights,
)
from models.lanes import gram
from models.series import Floats

# The terms inside the curves, with the mean and SD of each. Those of the count come after them.
_STEP, _WIDTH = 0, 1
_PEAK, _DIFFUSION, _GRAPHITE, _LAGS = slice(2, 4), slice(4, 7), slice(0, 7), slice(7, 10)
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
# The mean and SD of the linear terms that go by graphite's surface. They come last.
_NEGATIVE = np.concatenate([[0.0, 0.0], _HEIGHTS[:, 0]])
_NEGATIVE_SD = np.concatenate([_KINETICS_SD, _HEIGHTS[:, 1]])
_LINEAR_SD = np.concatenate([_DYNAMICS_SD, _NEGATIVE_SD])
# First guesses of graphite's diffusion and of the positive's lags: graphite slow on its plateaus,
# slow throughout, and quick.
_GUESSES = (
    (np.log([0.06, 0.03, 0.07]), (0.02, 0.03, 0.0)),
    (np.log([0.2, 0.003, 0.05]), (0.0, 0.0, 0.0)),
    (np.log([2.0, 0.01, 0.07]), (0.03, 0.08, 0.01)),
)
# The step is sought at this spacing, where the blocks are taken to misfit by this much. The best
# few places are followed for some steps, and the best of those to the end.
_SPACING, _SEARCH_RMS_V = 0.07, 0.002
_TRIALS, _TRIAL_STEPS, _STEPS = 2, 4, 5
# For speed, each of those three stages merges this many blocks.
_MERGED = (8, 5, 2)
_LONGEST_MOVE, _SETTLED = 0.02, 1e-3
# About how far a unit of each of graphite's terms moves its surface.
_REACH = 1 / np.array([1, 15, 1, 15, 40, 40, 40])
# The electrodes' law of errors takes a curve to err by about twice its misfit.
_MISFIT_PER_ERROR = 0.5
# Less charge than this cannot hold graphite's step and some plateau on each side.
_LEAST_SPAN = 0.15
_FINE_KNOT = 0.004


@dataclass(frozen=True)
class TwoElectrodes:
    """The sum of both electrodes at rest."""

    miscount: Floats
    """The factor of each of `Blocks.miscounts`."""
    rms_v: float
    """The misfit, raised by what the duty leaves open of the curve's shape."""
    spline_v: Floats
    """On knots from `low` upwards."""
    low: float
    knot: float = _FINE_KNOT


def fit_two_electrodes(
    blocks: Blocks, miscount: Floats, offset: tuple[float, float], most_v: float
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
    most_v
        The misfit that the fit must stay under [V].

    Returns
    -------
    fit
        None if it does not.
    """
    if np.ptp(blocks.charge - blocks.miscounts @ miscount) < _LEAST_SPAN:
        return None
    rough, search, whole = (_Regression(blocks, n, miscount, offset) for n in _MERGED)
    try:
        guesses = [found for guess in _GUESSES for found in rough.place_step(*guess)]
        guesses = sorted(guesses, key=lambda guess: guess[0])[:_TRIALS]
        trials = [search.descend(inner, _SEARCH_RMS_V, _TRIAL_STEPS) for _, inner in guesses]
        best = min(trials, key=lambda trial: trial.cost)
        if not best.rms_v < most_v:
            return None
        best = whole.descend(best.inner, best.rms_v, _STEPS)
    except np.linalg.LinAlgError:
        return None
    return whole.at_rest(best) if best.rms_v < most_v else None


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
    factor: Floats
    """The lower Cholesky factor of the precision of the linear terms, and then the inner."""


class _Regression:
    """Gauss-Newton on the terms inside the curves; the rest is linear."""

    def __init__(
        self, blocks: Blocks, merged: int, miscount: Floats, offset: tuple[float, float]
    ) -> None:
        charge = blocks.charge - blocks.miscounts @ miscount
        self._low, self._high = charge.min(), charge.max()
        self._blocks = blocks = blocks.merged(merged)
        self._merged, self._hours = merged, blocks.miscounts[:, 0].copy()
        self._rate = blocks.states[:, 0].copy()
        position = (blocks.charge - blocks.miscounts @ miscount - self._low) / _LAG_KNOT
        along = splines.basis(position, int(np.ptp(charge) / _LAG_KNOT) + 4)
        # The positive's surface is the count, plus these columns times all but graphite's terms.
        self._moves = np.column_stack(
            [blocks.lagged, along * blocks.lagged[:, [1]], -blocks.miscounts]
        )
        centred = self._moves - self._moves.mean(axis=0)
        self._spread = centred.T @ centred / len(centred)
        others = [*[(0.0, _LAG_SD)] * along.shape[1], offset, *[(0.0, 1.0)] * (len(miscount) - 1)]
        self._expected, self._sd = np.concatenate([_PRIOR, others]).T
        self._count = slice(-len(miscount), None)
        self._start = np.concatenate([self._expected[: self._count.start], miscount])

    def place_step(self, diffusion: Floats, lags: tuple[float, ...]) -> list[tuple[float, Floats]]:
        """For each place of graphite's step, the cost and the inner terms one step from a guess."""
        inner, noise = self._start.copy(), ALIKE * _SEARCH_RMS_V**2 / self._merged
        inner[_DIFFUSION], inner[_LAGS] = diffusion, lags
        # The positive's side is the same wherever the step lies, and is eliminated once.
        linear, position, _ = self._positive(inner)
        voltage, size = self._blocks.voltage, linear.shape[1] - len(_DYNAMICS_SD)
        penalty = self._penalty(size, noise)[: linear.shape[1], : linear.shape[1]]
        plain = _solved(_cholesky(gram(linear) + penalty), linear.T @ voltage)
        slope = splines.evaluate(plain[:size], position)[1] / KNOT
        shared = np.column_stack([linear, self._moves * slope[:, None]])
        normal = gram(shared)
        normal[: len(penalty), : len(penalty)] += penalty
        add_diagonal(normal, noise / self._sd[_LAGS.start :] ** 2)
        inverse = lapack.dtrtri(_cholesky(normal), lower=True)[0]
        shared, found = inverse @ shared.T, []
        precision = noise / np.concatenate([_NEGATIVE_SD, self._sd[_GRAPHITE]]) ** 2
        columns, own = (np.empty((len(voltage), n)) for n in (len(_NEGATIVE), len(precision) + 1))
        for step in np.arange(self._low + _SPACING / 2, self._high, _SPACING):
            inner[_STEP] = step
            own[:, len(_NEGATIVE) : -1] = self._negative(inner, columns)(_NEGATIVE)
            own[:, : len(_NEGATIVE)], own[:, -1] = columns, voltage - columns @ _NEGATIVE
            explained = shared @ own
            left = own.T @ own - explained.T @ explained
            add_diagonal(left[:-1, :-1], precision)
            terms = _solved(_cholesky(left[:-1, :-1]), left[:-1, -1])
            others = inverse.T @ (explained[:, -1] - explained[:, :-1] @ terms)
            change = np.concatenate([terms[len(_NEGATIVE) :], others[len(penalty) :]])
            found.append((left[-1, -1] - left[-1, :-1] @ terms, self._moved(inner, change)[0]))
        return found

    def descend(self, inner: Floats, rms_v: float, steps: int) -> _Solved:
        weight = np.ones(len(self._hours))
        for _ in range(steps):
            solved = self._solve(inner, weight, rms_v)
            (inner, move), rms_v = self._moved(inner, solved.change), solved.rms_v
            weight = robust_weights(solved.residual)
            if move < _SETTLED:
                break
        return solved

    def at_rest(self, solved: _Solved) -> TwoElectrodes:
        miscount = solved.inner[self._count]
        charge = self._blocks.charge - self._blocks.miscounts @ miscount
        # Knots this close are their own coefficients.
        knots = np.arange(charge.min() - KNOT, charge.max() + KNOT, _FINE_KNOT)
        above, position = knots - solved.inner[_STEP], (knots - solved.low) / KNOT
        shapes, slopes = graphite.steps(above, np.exp(solved.inner[_WIDTH]))
        positive, slope = splines.evaluate(solved.spline, position)

        size, linear = len(solved.spline), len(solved.factor) - len(solved.inner)
        by_terms = np.zeros((len(knots), len(solved.factor)))
        by_terms[:, :size] = splines.basis(position, size)
        by_terms[:, linear - len(_HEIGHTS) : linear] = shapes
        by_terms[:, linear + _STEP] = -slopes @ solved.heights
        by_terms[:, linear + _WIDTH] = -solved.heights[0] * slopes[:, 0] * above
        inside = (knots > charge.min() + KNOT) & (knots < charge.max() - KNOT)
        by_terms, slope = by_terms[inside], (slope / KNOT + slopes @ solved.heights)[inside]
        # A shift along the charge is no error, as the count has no origin.
        by_terms -= np.outer(slope, slope @ by_terms / (slope @ slope))
        errors = lapack.dtrtrs(solved.factor, by_terms.T, lower=True)[0]
        doubt_v = np.sqrt(np.sum(errors**2) / len(slope))
        rms_v = float(np.hypot(solved.rms_v, _MISFIT_PER_ERROR * doubt_v))
        return TwoElectrodes(miscount, rms_v, positive + shapes @ solved.heights, knots[1])

    def _moved(self, inner: Floats, change: Floats) -> tuple[Floats, float]:
        """The next inner terms, and about how far a whole step would move either surface."""
        positive = np.sqrt(abs(change[_LAGS.start :] @ self._spread @ change[_LAGS.start :]))
        move = float(max(positive, np.abs(change[_GRAPHITE] * _REACH).max()))
        return inner + change * _LONGEST_MOVE / max(move, _LONGEST_MOVE), move

    def _positive(self, inner: Floats, spare: int = 0) -> tuple[Floats, Floats, float]:
        """The columns of the spline and the dynamics, each block's position, and their origin."""
        surface = self._blocks.charge + self._moves @ inner[_LAGS.start :]
        low, high = surface.min(), surface.max()
        position = (surface - low) / KNOT
        return self._blocks.design(position, high - low, spare), position, low

    def _negative(self, inner: Floats, columns: Floats) -> Callable[[Floats], Floats]:
        """Fill in graphite's columns. Given their factors, the result is its voltage's derivatives
        by its terms.
        """
        charge = self._blocks.charge - self._blocks.miscounts @ inner[self._count]
        law = inner[_PEAK.start : _DIFFUSION.stop].copy()
        law[:2] += inner[: _PEAK.start]
        surface, by_law = graphite.surface_charge(self._hours, charge, law)
        above = surface - inner[_STEP]
        shapes, slopes = graphite.steps(above, exp(inner[_WIDTH]))
        _fill_negative(columns, self._rate, above, shapes)
        return partial(_by_terms, self._rate, above, slopes, by_law)

    def _penalty(self, size: int, noise: float) -> Floats:
        """On the linear terms, in squared volts. `size` of them are the spline's."""
        penalty = splines.roughness(size, _STIFFNESS, len(_LINEAR_SD)) / self._merged
        add_diagonal(penalty, noise / _LINEAR_SD**2)
        return penalty

    def _solve(self, inner: Floats, weight: Floats, rms_v: float) -> _Solved:
        linear, position, low = self._positive(inner, len(_NEGATIVE))
        by_terms = self._negative(inner, linear)
        root, size = np.sqrt(weight), linear.shape[1] - len(_LINEAR_SD)
        voltage = root * (self._blocks.voltage - linear[:, -len(_NEGATIVE) :] @ _NEGATIVE)
        linear *= root[:, None]
        noise = ALIKE * (LEAST_MISFIT_V**2 + rms_v**2) / self._merged
        penalty = self._penalty(size, noise)
        factor = _cholesky(gram(linear) + penalty)
        terms = _solved(factor, linear.T @ voltage)
        misfit, factors = voltage - linear @ terms, terms[-len(_NEGATIVE) :] + _NEGATIVE

        slope = splines.evaluate(terms[:size], position)[1] / KNOT
        moves = np.hstack([by_terms(factors), self._moves * slope[:, None]])
        # An error of the count changes slowly, so it moves the whole particle against the step.
        moves[:, self._count] += self._blocks.miscounts * moves[:, _STEP, None]
        moves *= root[:, None]
        # Solving from the right is the quicker way for so small a matrix.
        explained = blas.dtrsm(
            1.0, factor, (linear.T @ moves).T, side=1, lower=True, trans_a=True
        ).T
        hessian = gram(moves) - explained.T @ explained
        add_diagonal(hessian, noise / self._sd**2)
        odd, own = (inner - self._expected) / self._sd, _cholesky(hessian)
        change = _solved(own, moves.T @ misfit - noise * odd / self._sd)

        joint = np.zeros((len(factor) + len(own),) * 2)
        joint[: len(factor), : len(factor)] = factor
        joint[len(factor) :] = np.hstack([explained.T, own])
        residual, unlikely = misfit / root, terms @ penalty @ terms / noise + odd @ odd
        squares = residual @ residual / len(residual) + LEAST_MISFIT_V**2
        cost = float(len(weight) * self._merged / ALIKE * np.log(squares) + unlikely)
        rms_v = float(np.sqrt(misfit @ misfit / weight.sum()))
        found = terms[:size], low, factors[2:], residual, rms_v, cost, joint / np.sqrt(noise)
        return _Solved(inner, change, *found)


@njit(cache=True, nogil=True, error_model="numpy")
def _fill_negative(columns: Floats, rate: Floats, above: Floats, shapes: Floats) -> None:
    """The last of the columns, which go by `_NEGATIVE`."""
    first = columns.shape[1] - len(_NEGATIVE)
    for n in range(len(rate)):
        columns[n, first], columns[n, first + 1] = rate[n] * above[n], rate[n] * above[n] ** 2
        for k in range(len(_HEIGHTS)):
            columns[n, uint64(first + 2 + k)] = shapes[n, k]


@njit(cache=True, nogil=True, error_model="numpy")
def _by_terms(
    rate: Floats, above: Floats, slopes: Floats, by_law: Floats, factors: Floats
) -> Floats:
    found, tilt, bend = np.empty((len(rate), 2 + by_law.shape[1])), factors[0], factors[1]
    for n in range(len(rate)):
        slope = rate[n] * (tilt + 2 * bend * above[n])
        for k in range(len(_HEIGHTS)):
            slope += slopes[n, k] * factors[2 + k]
        for k in range(by_law.shape[1]):
            found[n, 2 + k] = by_law[n, k] * slope
        found[n, _STEP] = found[n, 2] - slope
        found[n, _WIDTH] = found[n, 3] - factors[2] * slopes[n, 0] * above[n]
    return found


def _cholesky(matrix: Floats) -> Floats:
    factor, failed = lapack.dpotrf(matrix, lower=True)
    if failed:
        raise np.linalg.LinAlgError("The blocks do not determine the terms.")
    return np.asarray(factor, float)


def _solved(factor: Floats, right: Floats) -> Floats:
    return np.asarray(lapack.dpotrs(factor, right, lower=True)[0], float)
