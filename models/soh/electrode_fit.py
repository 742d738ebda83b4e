"""Learning a plant's two electrode curves from its racks' curves at different ages.

No half-cell data are needed. The positive curve is only required to be smooth. The negative is
drawn towards a generic graphite, which is flat but for its staging steps. What moves with age
against the rest belongs to the negative.

The method and its priors are this project's own.
"""

from dataclasses import dataclass, replace

import numpy as np

from models import splines
from models.indicators.curve import charge_axis
from models.series import Floats
from models.soh.electrodes import (
    LEAST_RMS_V,
    NEGATIVE_KNOT,
    POSITIVE_KNOT,
    Curves,
    Electrodes,
    Scatter,
    ageing_prior,
    error_factor,
    fit_places,
    linearise,
)

MAX_CURVES = 160

# The step is sought on this many curves, taken to err by at least this much: against smaller
# errors, a sharp step pulls no curve towards it from afar.
_SEARCH_CURVES, _SEARCH_RMS_V = 48, 1e-3
# The scatter is found at this many voltages, and drawn towards its mean by this share of that.
_SCATTER_KNOTS, _SCATTER_FLOOR = 13, 0.3
# The states of charge between which cell designs put graphite's last step, and how far at
# least it lies below the upper limit of a layered oxide.
_STEP_SOC, _STEP_BELOW_V = (0.45, 0.72), 0.18
_U = np.linspace(-1, 1, round(2 / POSITIVE_KNOT) + 1)
_W = np.linspace(-1, 1, round(2 / NEGATIVE_KNOT) + 1)
# Steps of about 35 mV (stage 2 to 1) and 80 mV (dilute stages), as in published half-cell curves.
_GRAPHITE = 0.017 * np.tanh(_W / 0.035) + 0.04 * np.tanh((_W + 0.42) / 0.06)
_EXPECTED = np.concatenate([3.8 + 0.8 * _U, _GRAPHITE])


@dataclass(frozen=True)
class _Trial:
    coefficients: Floats
    places: Floats
    centre: Floats
    cost: float = np.inf


def fit_electrodes(curves: Curves, max_v: float = np.inf) -> Electrodes:
    """Learn the two electrodes' curves.

    Parameters
    ----------
    curves
        Up to `MAX_CURVES`, freed of resistance and spread over racks and ages.
    max_v
        The cell's upper limit [V]. The rise towards it could pass for graphite's step.

    Returns
    -------
    electrodes
        The best fit over several first guesses of where that step lies.
    """
    curves = curves.with_loose_ends()
    problem = _Problem(curves)
    volts, charge = _mean_curve(curves)
    start = (np.interp(curves.voltage_v, volts, charge) - problem.charge).mean(axis=1)
    charge, start = charge - np.median(start), start - np.median(start)
    whole = np.interp(_U, charge, volts) + 0.8 * (_U - np.clip(_U, charge[0], charge[-1]))

    # The step may lie just above the range in use, but that range must fit in the cell around it.
    low, high = np.quantile(start[:, None] + problem.charge, [0.02, 0.98])
    first = max(low - 0.02, high - (1 - _STEP_SOC[0]))
    last = min(high + 0.2, 0.5, low + _STEP_SOC[1], np.interp(max_v - _STEP_BELOW_V, whole, _U))
    few = np.linspace(0, len(start) - 1, min(len(start), _SEARCH_CURVES)).astype(int)
    search = _Problem(replace(curves, rms_v=np.maximum(curves.rms_v, _SEARCH_RMS_V)).take(few))
    trials = []
    for step in np.arange(min(first, last - 0.1), last, 0.05):
        centre = np.array([0.0, 0.0, step, 0.0])
        positive = whole - np.interp(_U - step, _W, _GRAPHITE)
        trial = _Trial(np.concatenate([positive, _GRAPHITE]), _unaged(start[few], centre), centre)
        trial = search.descend(trial, np.diag([4.0, 2.5e5, 2.5e5, 1e6]), steps=1, damped=False)
        trials.append(search.polish(search.descend(trial, ageing_prior(aside=0.02), steps=3)))
    trials.sort(key=lambda trial: trial.cost)
    best = min((search.polish(trial, steps=6) for trial in trials[:3]), key=lambda t: t.cost)
    best = problem.polish(replace(best, places=_unaged(start, best.centre)))
    for _ in range(2):
        problem = _Problem(curves, problem.scatter_about(best))
        best = problem.polish(best)
    seen = curves.voltage_v[curves.seconds > 0]
    positive, negative = np.split(best.coefficients, [len(_U)])
    seen_v = float(seen.min()), float(seen.max())
    return Electrodes(positive, negative, best.centre, seen_v, problem.scatter)


def _unaged(start: Floats, centre: Floats) -> Floats:
    return np.column_stack([start, np.tile(centre[1:], (len(start), 1))])


class _Problem:
    """Least squares on the spline coefficients and every curve's place at once."""

    def __init__(self, curves: Curves, scatter: Scatter = ()) -> None:
        self.curves, self.scatter = curves, scatter
        self.charge = charge_axis(curves.span)
        factors = map(error_factor, self.charge, curves.seconds, curves.rms_v)
        self.factors = np.array(list(factors)) * curves.error_scale(scatter)[..., None]
        self.whiten = np.linalg.inv(self.factors)
        self.shape_prior = _shape_prior()
        slopes = np.diff(np.eye(len(_EXPECTED)), axis=0) / NEGATIVE_KNOT
        self.slopes = np.delete(slopes, len(_U) - 1, axis=0)

    def polish(self, trial: _Trial, steps: int = 4) -> _Trial:
        centre, prior = trial.places.mean(axis=0) * [0, 1, 1, 0], ageing_prior()
        positive, negative = np.split(trial.coefficients, [len(_U)])
        found = fit_places(
            positive, negative, self.curves, trial.places, centre, prior, self.scatter
        )
        return self.descend(replace(trial, places=found[0], centre=centre), prior, steps)

    def scatter_about(self, trial: _Trial) -> Scatter:
        """Where the curves stray most. Slow diffusion, say, smears graphite's step by the duty."""
        curves = self.curves
        residual = (self.factors @ self._linearise(trial.coefficients, trial.places)[1])[..., 0]
        expected = np.maximum(curves.rms_v, LEAST_RMS_V)[:, None] ** 2
        squares = residual**2 / (expected * (1 + 2000 / (curves.seconds + 100)))
        volts = np.quantile(curves.voltage_v, np.linspace(0.02, 0.98, _SCATTER_KNOTS))
        knots = np.arange(_SCATTER_KNOTS)
        position = np.interp(curves.voltage_v.ravel(), volts, knots)
        near = np.exp(-0.5 * (position[:, None] - knots) ** 2)
        variance = squares.ravel() @ near / near.sum(axis=0) + 1e-12
        relative = variance / np.exp(np.log(variance).mean())
        factors = np.sqrt((relative + _SCATTER_FLOOR) / (1 + _SCATTER_FLOOR))
        return tuple(zip(volts.tolist(), factors.tolist(), strict=True))

    def descend(self, trial: _Trial, prior: Floats, steps: int, damped: bool = True) -> _Trial:
        coefficients, places = trial.coefficients, trial.places
        for _ in range(steps):
            local, residual = self._linearise(coefficients, places)
            shared = self.whiten @ self._basis(places)
            # Each curve's four unknowns are eliminated first (a Schur complement).
            inverse = np.linalg.inv(local.mT @ local + prior)
            pull = local.mT @ residual - ((places - trial.centre) @ prior)[..., None]
            coupling = local.mT @ shared
            follows = inverse @ coupling
            flat, tied, moved = (m.reshape(-1, m.shape[-1]) for m in (shared, coupling, follows))
            hessian = flat.T @ flat - tied.T @ moved + self.shape_prior
            gradient = flat.T @ residual.ravel() - moved.T @ pull.ravel()
            gradient -= self.shape_prior @ (coefficients - _EXPECTED)
            change = self._rising_step(coefficients, hessian, gradient)
            shift = (inverse @ pull)[..., 0] - follows @ change
            length = min(1.0, 0.02 / (np.quantile(np.abs(shift).max(axis=1), 0.9) + 1e-12))
            coefficients = coefficients + change * (length if damped else 1.0)
            places = places + np.clip(shift * length, -0.03, 0.03)
        residual = self._linearise(coefficients, places)[1]
        off, odd = places - trial.centre, coefficients - _EXPECTED
        cost = np.sum(residual**2) + np.sum(off @ prior * off) + odd @ self.shape_prior @ odd
        return _Trial(coefficients, places, trial.centre, float(cost))

    def _rising_step(self, coefficients: Floats, hessian: Floats, gradient: Floats) -> Floats:
        """A Newton step that keeps both curves rising, by penalising the slopes that fall."""
        falling = self.slopes @ coefficients < 0
        for attempt in range(4):
            held = self.slopes[falling] / 0.003
            change = np.linalg.solve(
                hessian + held.T @ held, gradient - held.T @ (held @ coefficients)
            )
            still = (self.slopes @ (coefficients + change) < 0) | (falling & (attempt > 0))
            if np.array_equal(still, falling):
                break
            falling = still
        return np.asarray(change, float)

    def _linearise(self, coefficients: Floats, places: Floats) -> tuple[Floats, Floats]:
        positive, negative = np.split(coefficients, [len(_U)])
        rows = np.empty((len(places), 5, self.charge.shape[1]))
        for n, place in enumerate(places):
            linearise(positive, negative, self.charge[n], self.curves.voltage_v[n], place, rows[n])
        white = self.whiten @ rows.mT
        return white[..., :4], white[..., 4:]

    def _basis(self, places: Floats) -> Floats:
        start, material, step, skew = places.T[..., None]
        u = start + self.charge * np.exp(material)
        both = [_spline_basis(u, _U), _spline_basis((u - step) * np.exp(skew), _W)]
        return np.concatenate(both, axis=-1)


def _spline_basis(x: Floats, grid: Floats) -> Floats:
    position = (x.ravel() - grid[0]) / (grid[1] - grid[0]) - 1
    return splines.basis(position, len(grid)).reshape(*x.shape, len(grid))


def _shape_prior() -> Floats:
    third = np.diff(np.eye(len(_U)), 3, axis=0) / POSITIVE_KNOT**3 / 150
    middle = 0.5 * (_W[1:] + _W[:-1])
    # Graphite's slope is left free at its steps and held near zero on its plateaus.
    free = 0.01 + 0.2 * np.exp(-0.5 * (middle / 0.06) ** 2) + 0.2 / (1 + np.exp(25 * middle + 6.25))
    alike = np.exp(-0.5 * ((middle[:, None] - middle) / 0.025) ** 2) + 1e-3 * np.eye(len(middle))
    slope = np.diff(np.eye(len(_W)), axis=0) / NEGATIVE_KNOT
    prior = np.zeros((len(_EXPECTED), len(_EXPECTED)))
    prior[: len(_U), : len(_U)] = third.T @ third + 1e-4 * np.eye(len(_U))
    prior[len(_U) :, len(_U) :] = slope.T @ np.linalg.inv(np.outer(free, free) * alike) @ slope
    # Only the sum of the two levels is seen, so one is pinned.
    prior[len(_U) + len(_W) // 2, len(_U) + len(_W) // 2] += 1e6
    return prior


def _mean_curve(curves: Curves) -> tuple[Floats, Floats]:
    """Charge against voltage, from the mean charge in each band of voltage."""
    volts = np.linspace(curves.voltage_v.min(), curves.voltage_v.max(), 80)
    rising = np.maximum.accumulate(curves.voltage_v, axis=1)
    steps = np.diff(
        [
            np.interp(volts, voltage, charge, left=np.nan, right=np.nan)
            for voltage, charge in zip(rising, charge_axis(curves.span), strict=True)
        ]
    )
    seen = np.flatnonzero(np.isfinite(steps).any(axis=0))
    mean = np.interp(np.arange(steps.shape[1]), seen, np.nanmean(steps[:, seen], axis=0))
    return volts, np.concatenate([[0.0], np.cumsum(mean)])
