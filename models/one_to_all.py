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

_KERNEL_SCALE = 4.2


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
    regressor: Any
    band: float
    test_r2: float

    def judge(self, table: Floats) -> Exceedance:
        predicted = self.regressor.predict(np.delete(table, self.column, axis=1))
        return exceedance(predicted - table[:, self.column], self.band)


def band_half_width(error: Floats) -> float:
    """The mean of the absolute error plus twice its standard deviation."""
    return float(np.abs(error).mean() + 2 * np.abs(error).std(ddof=1))


def exceedance(error: Floats, band: float) -> Exceedance:
    """`error` is prediction less actual value."""
    below = error < -band
    distance = float(np.mean(-error[below] - band)) if below.any() else 0.0
    return Exceedance(100 * float(below.mean()), 100 * float(np.mean(error > band)), distance)


def fit_peer_model(table: Floats, column: int, family: str, rng: np.random.Generator) -> PeerModel:
    """Fit on five sixths of the rows (charge segments) of a table with one column per rack."""
    order = rng.permutation(len(table))
    test, train = order[: len(table) // 6], order[len(table) // 6 :]
    others, own = np.delete(table, column, axis=1), table[:, column]
    regressor = _make(family, own[train]).fit(others[train], own[train])
    band = band_half_width(regressor.predict(others[train]) - own[train])
    return PeerModel(column, regressor, band, float(regressor.score(others[test], own[test])))


def group_totals(scores: Floats) -> Floats:
    """Scale each family's column so that its worst group has 100, and average the families."""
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
            n_estimators=30, learning_rate=0.1, min_samples_leaf=8, random_state=0
        )
    spread = max(float(np.subtract(*np.quantile(target, [0.75, 0.25]))), 1e-12)
    svr = SVR(gamma=_KERNEL_SCALE**-2, epsilon=spread / 13.49, C=spread / 1.349, tol=spread / 1e3)
    return make_pipeline(StandardScaler(), svr)
