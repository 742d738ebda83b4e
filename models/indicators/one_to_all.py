"""One-to-All (DSR-MMML): each rack's DSRa predicted from that of the others in its group.

Reference: Alvarez-Monteserin's doctoral thesis on BESS degradation and maintenance. It gives an
order of racks and groups, with no SOH, and it reads resistance as much as capacity.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from models.series import Floats

FAMILIES = ("linear", "svr", "boosting")
MIN_ROWS = 60

# The thesis's, as are the number of trees and their rate. Their depth is our choice.
_KERNEL_SCALE = 4.2
_TREES, _RATE, _DEPTH = 30, 0.1, 3
_NODES = 2 ** (_DEPTH + 1) - 1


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
    from sklearn import config_context

    order = rng.permutation(len(table))
    test, train = order[: len(table) // 6], order[len(table) // 6 :]
    others, own = np.delete(table, column, axis=1), table[:, column]
    # Checking the same fixed settings again for each tree is a fifth of the work.
    with config_context(skip_parameter_validation=True):
        regressor = _make(family, own[train]).fit(others[train], own[train])
    weights = _weights_of(family, regressor)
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


def _make(family: str, target: Floats) -> Any:
    from sklearn.ensemble import GradientBoostingRegressor
    from sklearn.linear_model import LinearRegression
    from sklearn.pipeline import make_pipeline
    from sklearn.preprocessing import StandardScaler
    from sklearn.svm import SVR

    if family == "linear":
        return LinearRegression()
    if family == "boosting":
        return GradientBoostingRegressor(
            n_estimators=_TREES,
            learning_rate=_RATE,
            max_depth=_DEPTH,
            min_samples_leaf=8,
            random_state=0,
        )
    spread = max(float(np.subtract(*np.quantile(target, [0.75, 0.25]))), 1e-12)
    svr = SVR(gamma=_KERNEL_SCALE**-2, epsilon=spread / 13.49, C=spread / 1.349, tol=spread / 1e3)
    return make_pipeline(StandardScaler(), svr)


def _weights_of(family: str, regressor: Any) -> Floats:
    if family == "linear":
        return np.append(regressor.intercept_, regressor.coef_)
    if family == "svr":
        scaler, svr = regressor
        support = np.column_stack([svr.dual_coef_[0], svr.support_vectors_])
        return np.concatenate([svr.intercept_, scaler.mean_, scaler.scale_, support.ravel()])
    nodes = np.zeros((5, _TREES, _NODES))
    for n, tree in enumerate(each.tree_ for each in regressor.estimators_[:, 0]):
        # A leaf leads to itself, so that every row can take the same number of steps.
        own, leaf = np.arange(tree.node_count), tree.children_left < 0
        ways = (np.where(leaf, own, side) for side in (tree.children_left, tree.children_right))
        nodes[:, n, own] = tree.feature.clip(0), tree.threshold, *ways, tree.value[:, 0, 0]
    return np.append(regressor.init_.constant_, nodes)


def _linear(weights: Floats, others: Floats) -> Floats:
    return weights[0] + others @ weights[1:]


def _svr(weights: Floats, others: Floats) -> Floats:
    width = others.shape[1]
    mean, scale = weights[1 : 1 + 2 * width].reshape(2, width)
    support, scaled = weights[1 + 2 * width :].reshape(-1, width + 1), (others - mean) / scale
    vectors = support[:, 1:]
    apart = np.square(scaled).sum(axis=1)[:, None] + np.square(vectors).sum(axis=1)
    return weights[0] + np.exp((2 * scaled @ vectors.T - apart) / _KERNEL_SCALE**2) @ support[:, 0]


def _boosting(weights: Floats, others: Floats) -> Floats:
    feature, threshold, left, right, value = weights[1:].reshape(5, _TREES, _NODES)
    trees, rows = np.arange(_TREES), np.arange(len(others))[:, None]
    # The trees were grown on single precision.
    singles, node = others.astype(np.float32), np.zeros((len(others), _TREES), int)
    for _ in range(_DEPTH):
        low = singles[rows, feature[trees, node].astype(int)] <= threshold[trees, node]
        node = np.where(low, left[trees, node], right[trees, node]).astype(int)
    return weights[0] + _RATE * value[trees, node].sum(axis=1)


_PREDICT = {"linear": _linear, "svr": _svr, "boosting": _boosting}
