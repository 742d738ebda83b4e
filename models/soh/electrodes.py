"""Electrode balance: where a day's curve sits between the two electrodes' curves.

The cell's voltage is P(u) + N(w), with u = start + q exp(material) the positive electrode's
charge and w = (u - step) exp(skew) the negative's, counted from graphite's last staging step.
Lost lithium moves `step`, lost positive material raises `material`, and negative material lost
beyond that raises `skew`. Resistance has no part, as the curves are already free of it.

The method, its priors and its law of errors are this project's own.
"""

from dataclasses import dataclass, replace

import numpy as np
from numba import njit

from models import splines
from models.indicators.curve import POINTS, charge_axis
from models.series import Floats

POSITIVE_KNOT, NEGATIVE_KNOT = 0.04, 0.02
# Graphite's last step lies at about this state of charge, so it weighs the negative's own loss.
STEP_SOC = 0.6
AGEING = np.array([0.0, 1.0, 1.0, STEP_SOC])
"""Capacity lost, to first order, per unit of (start, material, step, skew)."""

Scatter = tuple[tuple[float, float], ...]
"""Rising voltages, each with a factor on the error of a curve there. Empty if it is even."""

# A curve's ends are reached only at the turns of the current, and are a spline's loosest part.
_END_WEIGHT = np.array([0.02, 0.14, *[1.0] * (POINTS - 4), 0.14, 0.02])
LEAST_RMS_V = 3e-4


@dataclass(frozen=True)
class Curves:
    """Many curves, one a row."""

    span: Floats
    voltage_v: Floats
    seconds: Floats
    rms_v: Floats

    def take(self, rows: np.ndarray) -> "Curves":
        """Select curves.

        Parameters
        ----------
        rows
            Indices or a mask.

        Returns
        -------
        curves
            Those rows.
        """
        return Curves(self.span[rows], self.voltage_v[rows], self.seconds[rows], self.rms_v[rows])

    def with_loose_ends(self) -> "Curves":
        """Discount the outermost points.

        Returns
        -------
        curves
            With less time at both ends.
        """
        return replace(self, seconds=self.seconds * _END_WEIGHT)

    def error_scale(self, scatter: Scatter) -> Floats:
        """Look up how much the plant's curves scatter at each point's voltage.

        Parameters
        ----------
        scatter
            As in `Electrodes`.

        Returns
        -------
        factor
            By curve and point.
        """
        if not scatter:
            return np.ones(self.voltage_v.shape)
        volts, factors = np.transpose(scatter)
        return np.interp(self.voltage_v, volts, factors)


@dataclass(frozen=True)
class Electrodes:
    """A plant's two electrode curves, as spline coefficients over [-1, 1] of nominal capacity."""

    positive_v: Floats
    negative_v: Floats
    """With its sign turned, so that both rise on charge."""
    centre: Floats
    """The typical (start, material, step, skew) of the curves they were learned from."""
    seen_v: tuple[float, float]
    scatter: Scatter = ()


@dataclass(frozen=True)
class Balance:
    """Each curve's place, in points of nominal capacity from an arbitrary origin."""

    ageing_pct: Floats
    ageing_sd_pct: Floats
    lithium_shift_pct: Floats
    material_loss_pct: Floats


def ageing_prior(along: float = 0.1, aside: float = 0.04) -> Floats:
    """The prior on a curve's place about the plant's centre.

    Material loss is typically 40 % of the capacity lost, but any share occurs. The prior must be
    loose across that line: a tight one bends the learned electrodes until the plant seems to obey
    it, and the index then reads one mode for both.

    Parameters
    ----------
    along, aside
        SD along that line and across it, as fractions of the nominal capacity.

    Returns
    -------
    precision
        The inverse covariance of (start, material, step, skew).
    """
    line = np.array([0.0, 0.4, 0.6, 0.0])
    across = np.array([0.5, aside, aside, 0.015])
    return np.linalg.inv(np.diag(across**2) + along**2 * np.outer(line, line))


def place_curves(electrodes: Electrodes, curves: Curves) -> Balance:
    """Fit each curve on its own to the plant's electrodes.

    Parameters
    ----------
    electrodes
        From `fit_electrodes`.
    curves
        Voltage curves freed of resistance.

    Returns
    -------
    balance
        Each curve's ageing with its SD, and the two modes of loss.
    """
    low, high = electrodes.seen_v
    seen = (curves.voltage_v >= low) & (curves.voltage_v <= high)
    centre = electrodes.centre
    u = np.linspace(-0.9, 0.9, 181)
    typical = splines.evaluate(electrodes.positive_v, (u + 1) / POSITIVE_KNOT - 1)[0]
    typical += splines.evaluate(electrodes.negative_v, (u - centre[2] + 1) / NEGATIVE_KNOT - 1)[0]
    start = np.tile(centre, (len(curves.span), 1))
    start[:, 0] = np.interp(curves.voltage_v, np.maximum.accumulate(typical), u).mean(axis=1)
    weighted = replace(curves, seconds=curves.seconds * seen).with_loose_ends()
    shapes = electrodes.positive_v, electrodes.negative_v
    place, variance, misfit = fit_places(
        *shapes, weighted, start, centre, ageing_prior(along=0.15), electrodes.scatter
    )
    spread = np.sqrt(variance * np.maximum(1, misfit / (0.25 * POINTS)))
    lost = capacity_lost(place - centre)
    return Balance(100 * lost, 100 * spread, 100 * place[:, 2], 100 * place[:, 1])


def capacity_lost(moved: Floats) -> Floats:
    """The capacity that a cell loses by a change of place.

    It holds the charge from graphite's step up to full and that from the step down to empty, both
    shrunk by the lost material. Adding the three losses, as AGEING does, counts too much the
    further a cell has aged, and so would drift in the time after a test.

    Parameters
    ----------
    moved
        A row of changes of (start, material, step, skew) for each cell.

    Returns
    -------
    lost
        A fraction of the capacity, for each row.
    """
    _, material, step, skew = moved.T
    return 1 - np.exp(-material) * (1 - STEP_SOC - step + STEP_SOC * np.exp(-skew))


def fit_places(
    positive: Floats,
    negative: Floats,
    curves: Curves,
    start: Floats,
    centre: Floats,
    prior: Floats,
    scatter: Scatter = (),
) -> tuple[Floats, Floats, Floats]:
    """Search for the place of each curve on given electrodes.

    Parameters
    ----------
    positive, negative
        Spline coefficients, as in `Electrodes` [V].
    curves
        Voltage curves freed of resistance.
    start
        A first guess of (start, material, step, skew) for each curve.
    centre, prior
        Mean and precision of the prior on those four.
    scatter
        As in `Electrodes`.

    Returns
    -------
    places
        The best of each curve.
    variance
        Of its ageing, as a squared fraction of capacity.
    cost
        Its weighted squared misfit, with the prior's part.
    """
    charge, scale = charge_axis(curves.span), curves.error_scale(scatter)
    return _search(
        positive, negative, charge, curves.voltage_v, curves.seconds, curves.rms_v, scale, start,
        centre, prior,
    )  # fmt: skip


@njit(cache=True, nogil=True, fastmath=True)
def error_factor(charge: Floats, seconds: Floats, rms_v: float) -> Floats:
    """Model a curve's error: smooth along it, and large where little time passed.

    Parameters
    ----------
    charge
        The curve's evenly spaced points, as fractions of the nominal capacity.
    seconds
        Time spent near each point [s].
    rms_v
        Misfit of the day's fit [V].

    Returns
    -------
    factor
        The lower Cholesky factor of the covariance [V].
    """
    size, step = len(charge), charge[1] - charge[0]
    scale = max(1.0, rms_v / LEAST_RMS_V)
    smooth = 3.5e-4 * scale * np.sqrt(1 + 2000 / (seconds + 100))
    rough = (1.7e-4 * scale) ** 2 * (0.008 / step) * (1 + 2000 / (seconds + 1))
    alike = np.exp(-0.5 * (np.arange(size) * step / 0.05) ** 2)
    factor = np.zeros((size, size))
    for i in range(size):
        for j in range(i + 1):
            total = smooth[i] * smooth[j] * alike[i - j]
            for k in range(j):
                total -= factor[i, k] * factor[j, k]
            factor[i, j] = np.sqrt(total + rough[i]) if i == j else total / factor[j, j]
    return factor


@njit(cache=True, nogil=True, fastmath=True)
def linearise(
    positive: Floats, negative: Floats, charge: Floats, voltage: Floats, place: Floats, out: Floats
) -> None:
    """Linearise the voltage of one curve about a place.

    Parameters
    ----------
    positive, negative
        Spline coefficients, as in `Electrodes` [V].
    charge
        The curve's evenly spaced points, as fractions of the nominal capacity.
    voltage
        At those points [V].
    place
        (start, material, step, skew).
    out
        Filled with four rows of derivatives by the place, and a row of residuals [V].
    """
    stretch, skew = np.exp(place[1]), np.exp(place[3])
    for n in range(len(charge)):
        u = place[0] + charge[n] * stretch
        w = (u - place[2]) * skew
        p, p_slope = splines.value_and_slope(positive, (u + 1) / POSITIVE_KNOT - 1)
        m, m_slope = splines.value_and_slope(negative, (w + 1) / NEGATIVE_KNOT - 1)
        m_slope /= NEGATIVE_KNOT
        out[0, n] = p_slope / POSITIVE_KNOT + m_slope * skew
        out[1, n] = out[0, n] * charge[n] * stretch
        out[2, n] = -m_slope * skew
        out[3, n] = m_slope * w
        out[4, n] = voltage[n] - p - m


@njit(cache=True, nogil=True, fastmath=True)
def _normal_equations(
    rows: Floats, factor: Floats, off: Floats, prior: Floats, out: Floats
) -> None:
    """Whiten `rows`, then fill `out` with the Hessian, the gradient and, last, the cost."""
    for r in range(5):
        for i in range(rows.shape[1]):
            total = rows[r, i]
            for k in range(i):
                total -= factor[i, k] * rows[r, k]
            rows[r, i] = total / factor[i, i]
        for c in range(r + 1):
            total = 0.0
            for i in range(rows.shape[1]):
                total += rows[r, i] * rows[c, i]
            out[r, c] = out[c, r] = total
    for r in range(4):
        for c in range(4):
            out[r, c] += prior[r, c]
            out[r, 4] -= prior[r, c] * off[c]
            out[4, 4] += off[r] * prior[r, c] * off[c]


@njit(cache=True, nogil=True)
def _eliminate(system: Floats) -> None:
    """Solve four equations in place; LAPACK's overhead would be most of the time."""
    for r in range(4):
        for other in range(4):
            if other != r:
                ratio = system[other, r] / system[r, r]
                for c in range(5):
                    system[other, c] -= ratio * system[r, c]
    for r in range(4):
        system[r, 4] /= system[r, r]


@njit(cache=True, nogil=True)
def _search(
    positive: Floats,
    negative: Floats,
    charge: Floats,
    voltage: Floats,
    seconds: Floats,
    rms_v: Floats,
    scale: Floats,
    start: Floats,
    centre: Floats,
    prior: Floats,
) -> tuple[Floats, Floats, Floats]:
    places, variance, cost = start.copy(), np.ones(len(start)), np.full(len(start), 1e300)
    rows, system = np.empty((5, charge.shape[1])), np.empty((5, 5))
    place, off = np.empty(4), np.empty(4)
    for n in range(len(start)):
        factor = error_factor(charge[n], seconds[n], rms_v[n]) * scale[n].reshape(-1, 1)
        # The step is narrow, so a descent finds it only from nearby.
        for further in (0.0, -0.07, 0.07, 0.16):
            for k in range(4):
                place[k] = start[n, k] + further * (0.0, 0.4, 0.6, 0.0)[k]
            for iteration in range(12):
                for k in range(4):
                    off[k] = place[k] - centre[k]
                linearise(positive, negative, charge[n], voltage[n], place, rows)
                _normal_equations(rows, factor, off, prior, system)
                if system[4, 4] < cost[n]:
                    cost[n] = system[4, 4]
                    for k in range(4):
                        places[n, k] = place[k]
                _eliminate(system)
                moved, apart = 0.0, 0.0
                for k in range(4):
                    place[k] += min(max(system[k, 4], -0.02), 0.02)
                    moved = max(moved, abs(system[k, 4]))
                    apart = max(apart, abs(place[k] - places[n, k]))
                known = further != 0 and iteration > 0 and apart < 0.01 and system[4, 4] > cost[n]
                if moved < 1e-4 or known:
                    break
        linearise(positive, negative, charge[n], voltage[n], places[n], rows)
        _normal_equations(rows, factor, off, prior, system)
        for k in range(4):
            system[k, 4] = AGEING[k]
        _eliminate(system)
        variance[n] = system[1, 4] + system[2, 4] + STEP_SOC * system[3, 4]
    return places, variance, cost
