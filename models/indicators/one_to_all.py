"""One-to-All (DSR-MMML): each rack's DSRa predicted from that of the others in its group.

Reference: Alvarez-Monteserin's doctoral thesis on BESS degradation and maintenance. It gives an
order of racks and groups, with no SOH, and it reads resistance as much as capacity.
"""

from dataclasses import dataclass

import numpy as np

from models.indicators.boosting import fit_trees, predict_trees
from models.series import Floats

FAMILIES = ("linear", "svr", "boosting")
MIN_ROWS = 60

# The thesis's.
_KERNEL_SCALE = 4.2
# Directions in which the racks differ by less than this share of the most are left out.
_LEAST_SINGULAR = 1e-6


@dataclass(frozen=True)
class Exceedance:
    """How one period's rows fall against the band."""

    elowv_pct: float
    """Rows with the prediction below the band around the actual value."""
    eupv_pct: float
    below_band: float
    """Mean distance below the band, of the rows that are below it."""


@dataclass(frozen=True)
class PeerModel:
    """One rack's column as a function of the others, learned in the reference period."""

    column: int
    family: str
    weights: Floats
    """All that the fitted regressor knows, as plain numbers that can be stored."""
    band: float
    test_r2: float

    def judge(self, table: Floats) -> Exceedance:
        """Compare a later period with the prediction from the other racks.

        Parameters
        ----------
        table
            DSRa, with a row for each charge segment and a column for each rack.

        Returns
        -------
        exceedance
            How its rows fall against the band.

        References
        ----------
        Alvarez-Monteserin's doctoral thesis.
        """
        predicted = _PREDICT[self.family](self.weights, np.delete(table, self.column, axis=1))
        return exceedance(predicted - table[:, self.column], self.band)


def band_half_width(error: Floats) -> float:
    """The mean of the absolute error plus twice its standard deviation.

    Parameters
    ----------
    error
        Predicted less actual DSRa, by row.

    Returns
    -------
    band
        In the error's unit.

    References
    ----------
    Alvarez-Monteserin's doctoral thesis.
    """
    return float(np.abs(error).mean() + 2 * np.abs(error).std(ddof=1))


def exceedance(error: Floats, band: float) -> Exceedance:
    """Count the rows whose prediction falls outside the band.

    Parameters
    ----------
    error
        Predicted less actual DSRa, by row.
    band
        From `band_half_width`.

    Returns
    -------
    exceedance
        ELowV, EUpV, and the mean distance below the band.

    References
    ----------
    Alvarez-Monteserin's doctoral thesis.
    """
    below = error < -band
    distance = float(np.mean(-error[below] - band)) if below.any() else 0.0
    return Exceedance(100 * float(below.mean()), 100 * float(np.mean(error > band)), distance)


def fit_peer_model(table: Floats, column: int, family: str, rng: np.random.Generator) -> PeerModel:
    """Learn one rack from the others, on five sixths of the reference period's rows.

    Parameters
    ----------
    table
        DSRa, with a row for each charge segment and a column for each rack.
    column
        The rack to predict.
    family
        One of `FAMILIES`.
    rng
        Chooses the rows that are set aside.

    Returns
    -------
    model
        With its band, and its R2 on those rows.

    References
    ----------
    Alvarez-Monteserin's doctoral thesis.
    """
    order = rng.permutation(len(table))
    test, train = order[: len(table) // 6], order[len(table) // 6 :]
    others, own = np.delete(table, column, axis=1), table[:, column]
    weights = _FIT[family](others[train], own[train])
    error = _PREDICT[family](weights, others) - own
    band, spread = band_half_width(error[train]), np.var(own[test])
    misfit = np.mean(error[test] ** 2)
    test_r2 = float(1 - misfit / spread if spread else not misfit)
    return PeerModel(column, family, weights, band, test_r2)


def group_totals(scores: Floats) -> Floats:
    """Scale each family's column so that its worst group has 100, and average the families.

    Parameters
    ----------
    scores
        The rise of ELowV, by group and family [points].

    Returns
    -------
    totals
        By group, from 0 to 100.

    References
    ----------
    Alvarez-Monteserin's doctoral thesis.
    """
    scores = np.maximum(scores, 0)
    worst = scores.max(axis=0)
    return np.mean(100 * scores / np.where(worst > 0, worst, 1.0), axis=1)


def _fit_linear(others: Floats, own: Floats) -> Floats:
    centre, level = others.mean(axis=0), own.mean()
    factors = np.linalg.lstsq(others - centre, own - level, _LEAST_SINGULAR)[0]
    return np.append(level - centre @ factors, factors)


def _fit_svr(others: Floats, own: Floats) -> Floats:
    from sklearn.svm import SVR

    spread = max(float(np.subtract(*np.quantile(own, [0.75, 0.25]))), 1e-12)
    svr = SVR(gamma=_KERNEL_SCALE**-2, epsilon=spread / 13.49, C=spread / 1.349, tol=spread / 1e3)
    mean, scale = others.mean(axis=0), others.std(axis=0)
    scale[np.ptp(others, axis=0) == 0] = 1.0
    svr.fit((others - mean) / scale, own)
    support = np.column_stack([svr.dual_coef_[0], svr.support_vectors_])
    return np.concatenate([svr.intercept_, mean, scale, support.ravel()])


def _linear(weights: Floats, others: Floats) -> Floats:
    return weights[0] + others @ weights[1:]


def _svr(weights: Floats, others: Floats) -> Floats:
    width = others.shape[1]
    mean, scale = weights[1 : 1 + 2 * width].reshape(2, width)
    support, scaled = weights[1 + 2 * width :].reshape(-1, width + 1), (others - mean) / scale
    vectors = support[:, 1:]
    apart = np.square(scaled).sum(axis=1)[:, None] + np.square(vectors).sum(axis=1)
    return weights[0] + np.exp((2 * scaled @ vectors.T - apart) / _KERNEL_SCALE**2) @ support[:, 0]


_FIT = {"linear": _fit_linear, "svr": _fit_svr, "boosting": fit_trees}
_PREDICT = {"linear": _linear, "svr": _svr, "boosting": predict_trees}
