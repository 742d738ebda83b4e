"""Principal component monitoring of the daily parameters: T2, SPE and contributions."""

from dataclasses import dataclass

import numpy as np
from scipy import stats

from models.series import Floats

# The thesis's rate of false alarms, and the share of variance that its components hold.
ALPHA = 0.01
EXPLAINED = 0.8
# A month is too short to learn the tail of SPE: at 1 % over 3 % of healthy days alarmed.
_SPE_ALPHA = 0.001
# Our judgement: a reference day is dropped at this multiple of a limit.
_FAR = 1.5


@dataclass(frozen=True)
class Scores:
    """One row for each day."""

    scores: Floats
    t2: Floats
    spe: Floats
    t2_contributions: Floats
    """Of each parameter; they sum to T2 (39)."""
    spe_contributions: Floats
    """Signed; their sizes sum to SPE (38)."""


@dataclass(frozen=True)
class Monitor:
    mean: Floats
    weight: Floats
    """Multiplies a centred row (32); zero for a parameter that never moved."""
    loadings: Floats
    variances: Floats
    t2_limit: float = np.inf
    spe_limit: float = np.inf

    def project(self, rows: Floats) -> Scores:
        """Place days on the control charts.

        Parameters
        ----------
        rows
            A row of parameters for each day.

        Returns
        -------
        scores
            T2, SPE and each parameter's contribution to them.

        References
        ----------
        Banguero Palacios (2020), equations 31-35, 38 and 39.
        """
        scaled = (np.atleast_2d(rows) - self.mean) * self.weight
        scores = scaled @ self.loadings
        residual = scaled - scores @ self.loadings.T
        return Scores(
            scores,
            (scores**2 / self.variances).sum(axis=1),
            (residual**2).sum(axis=1),
            scaled * ((scores / self.variances) @ self.loadings.T),
            np.sign(residual) * residual**2,
        )


def t2_limit(days: int, components: int, alpha: float = ALPHA) -> float:
    """Upper control limit of Hotelling's T2 for a new day.

    Parameters
    ----------
    days
        Number of reference days.
    components
        Number of principal components kept.
    alpha
        The chance that a healthy day exceeds the limit.

    Returns
    -------
    limit
        From the F distribution.

    References
    ----------
    Banguero Palacios (2020), equation 36.
    """
    quantile = stats.f.ppf(1 - alpha, components, days - components)
    return float(components * (days**2 - 1) / (days * (days - components)) * quantile)


def spe_limit(mean: float, variance: float, alpha: float = ALPHA) -> float:
    """Upper control limit of the squared prediction error.

    Parameters
    ----------
    mean, variance
        Of SPE on healthy days.
    alpha
        The chance that a healthy day exceeds the limit.

    Returns
    -------
    limit
        From a scaled chi-squared distribution; infinite if SPE never varied.

    References
    ----------
    Banguero Palacios (2020), equation 37.
    """
    if mean <= 1e-12 or variance <= 0:
        return np.inf
    return float(variance / (2 * mean) * stats.chi2.ppf(1 - alpha, 2 * mean**2 / variance))


def fit_monitor(rows: Floats, blocks: np.ndarray, least_sd: Floats | float = 0.0) -> Monitor:
    """Phase I: fit to healthy days, drop those far beyond either limit, and fit again.

    Dropping every day just over a limit, as published, tightens it and doubles the false alarms.

    Parameters
    ----------
    rows
        A row of parameters for each day.
    blocks
        The name of each parameter's block.
    least_sd
        Floor on each parameter's deviation, so that one that hardly moves counts for little.

    Returns
    -------
    monitor
        The components and both limits.

    References
    ----------
    Banguero Palacios (2020), equations 31-37.
    """
    first, spe = _with_limits(rows, blocks, least_sd)
    inside = np.maximum(first.project(rows).t2 / first.t2_limit, spe / first.spe_limit) <= _FAR
    return first if inside.all() else _with_limits(rows[inside], blocks, least_sd)[0]


def _with_limits(
    rows: Floats, blocks: np.ndarray, least_sd: Floats | float
) -> tuple[Monitor, Floats]:
    model = _components(rows, blocks, least_sd)
    count = len(model.variances)
    # With as many parameters as days, SPE on the fitted days is far below that of a new day.
    spe = np.array(
        [
            _components(np.delete(rows, day, axis=0), blocks, least_sd, count).project(row).spe[0]
            for day, row in enumerate(rows)
        ]
    )
    limits = t2_limit(len(rows), count), spe_limit(spe.mean(), spe.var(ddof=1), _SPE_ALPHA)
    return Monitor(model.mean, model.weight, model.loadings, model.variances, *limits), spe


def _components(
    rows: Floats, blocks: np.ndarray, least_sd: Floats | float, count: int | None = None
) -> Monitor:
    mean, sd = rows.mean(axis=0), np.maximum(rows.std(axis=0, ddof=1), least_sd)
    moving = sd > 1e-12
    block_size = ((blocks[:, None] == blocks) & moving).sum(axis=1)
    weight = moving / np.where(moving, sd * np.sqrt(block_size), 1.0)
    _, singular, axes = np.linalg.svd((rows - mean) * weight, full_matrices=False)
    variances = np.maximum(singular**2 / (len(rows) - 1), 1e-12)
    count = count or int(np.searchsorted(np.cumsum(variances) / variances.sum(), EXPLAINED)) + 1
    return Monitor(mean, weight, axes[:count].T, variances[:count])
