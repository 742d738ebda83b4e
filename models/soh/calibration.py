"""From an ageing index to capacity, through tests that each cover many racks.

A rack's capacity is its first capacity less a gain times its index, less what the index misses.
An index drawn from several kinds of evidence has a part for each, with a gain of its own.
First capacity, gain and the missed part each have a share common to the plant, one common to
the group and one of the rack's own, all Gaussian. A test measures the mean over its racks, so
conditioning on the tests makes racks add up to them (Gaussian process regression; Rasmussen and
Williams 2006). Capacity is in points, 100 being a typical rack at the plant's first test.

The priors below are this project's own judgement.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from scipy.linalg import cho_factor, cho_solve, solve_triangular

from models.series import Bools, Floats, Ints

TEST_SD = 0.25
"""Repeatability of a capacity test, in points."""

_LEAST_SD = 0.1
# SD of the first capacity in points, and shares of the index's error, by plant, group and rack.
_FIRST_SD = (10.0, 1.0, 0.7)
_ERROR_SHARE = (0.5, 0.2, 0.3)
_ERROR_DAYS = 20.0
# For an index whose gain is known this well: what it misses per unit of log gain, as in `missed`.
_SURE_GAIN_SD, _ASTRAY = 0.25, (0.4, 0.2, 0.5)
_SURPRISE_SD, _SURPRISE_PCT, _SURPRISE_LOG_ODDS = 4.0, 2.0, -3.0
# The index may follow capacity less closely than assumed; the tests weigh these factors.
_DOUBTS, _DOUBT_ODDS = (1.0, 2.0, 4.0), (0.92, 0.07, 0.01)


@dataclass(frozen=True)
class Trust:
    """How closely an index follows capacity. Triples are (plant, group, rack)."""

    gain_sd: float
    """SD of the plant's gain about 1."""
    gain_spread: tuple[float, float]
    """Relative SD of a group's and of a rack's gain."""
    missed: tuple[float, float, float]
    """SD of the missed loss, per square root of a point lost."""


@dataclass(frozen=True)
class Points:
    """Racks on days. A life is one rack between two replacements."""

    life: Ints
    group: Ints
    day: Ints
    ageing: Floats
    """The index, counted from the life's start."""
    progress: Floats
    """The most that it has been so far."""
    error_sd: Floats
    blind_sd: Floats
    """Error common to the plant on days before any data."""
    parts: Floats = field(default_factory=lambda: np.empty(0))
    """What each kind of evidence adds to `ageing`, a column each. By default there is one."""
    part_progress: Floats = field(default_factory=lambda: np.empty(0))

    def __post_init__(self) -> None:
        if self.parts.shape == (0,):
            object.__setattr__(self, "parts", self.ageing[..., None])
            object.__setattr__(self, "part_progress", self.progress[..., None])

    def take(self, rows: np.ndarray) -> "Points":
        """Select rows.

        Parameters
        ----------
        rows
            Indices or a mask; indices of any shape give that shape.

        Returns
        -------
        points
            Those rows of every column.
        """
        return Points(*(_rows(column, rows) for column in vars(self).values()))


@dataclass(frozen=True)
class Measurement:
    """A capacity test: the mean capacity of some rows of the points, all on one day."""

    rows: Ints
    capacity: float


@dataclass(frozen=True)
class Estimate:
    mean: Floats
    sd: Floats


@dataclass(frozen=True)
class _Unseen:
    """A loss that one test found and the index did not, built up since the test before."""

    lives: Bools
    days: tuple[int, int]
    sd: float

    def by(self, day: Ints) -> Floats:
        return self.sd * np.clip((day - self.days[0]) / (self.days[1] - self.days[0]), 0, 1)


class Calibration:
    """Capacity at any of the points, given the tests.

    `surprises` holds the tests, by position, that the index and the other tests cannot explain,
    each with its left-out error. Such a test moves its own racks and no others.
    `trust` is one for each part of the index, and `gains` holds the gain found for each.
    """

    def __init__(
        self, points: Points, tests: list[Measurement], trust: Trust | Sequence[Trust]
    ) -> None:
        """Condition the model on the tests.

        Parameters
        ----------
        points
            The racks and days at which capacity may be asked for.
        tests
            At least one.
        trust
            One for each part of the index.
        """
        trusts = [trust] if isinstance(trust, Trust) else list(trust)
        self._points, self._tests = points, tests
        self._share = np.zeros((int(points.life.max()) + 1, len(tests)))
        self._row = np.zeros(self._share.shape, dtype=np.int64)
        self._group_share = np.zeros((int(points.group.max()) + 1, len(tests)))
        for n, test in enumerate(tests):
            self._share[points.life[test.rows], n] = 1 / len(test.rows)
            self._row[points.life[test.rows], n] = test.rows
            np.add.at(self._group_share[:, n], points.group[test.rows], 1 / len(test.rows))
        pairs = [
            np.array(np.meshgrid(life, own, own, indexing="ij")).reshape(3, -1)
            for life, own in enumerate(map(np.flatnonzero, self._share))
        ]
        # Each life, with each two tests that it took part in.
        self._same_life = np.concatenate(pairs, axis=1)
        # Shared terms see a test as one point, at the mean of its racks.
        self._centres = Points(
            *(np.array([c[t.rows].mean(axis=0) for t in tests]) for c in vars(points).values())
        )
        self._residual = np.array([t.capacity for t in tests]) - 100 + self._centres.ageing

        # What the index misses grows with the true loss, which the gain first has to tell.
        self._trusts, self.gains = trusts, np.ones(len(trusts))
        self._unseen: list[_Unseen] = []
        self.surprises: dict[int, float] = {}
        for _ in range(3):
            self._factor = self._factorise()
            self.gains = self._posterior_gains()
        self._find_surprises()
        self.log_evidence = self._weigh_doubts(trusts)
        self._factor = self._factorise()
        self.gains = self._posterior_gains()
        self._weights = cho_solve(self._factor, self._residual)

    @property
    def gain(self) -> float:
        """Points of capacity for a point of the index, over all its parts."""
        size = np.abs(self._points.parts).sum(axis=0) + 1e-9
        return float(size @ self.gains / size.sum())

    def capacity(self, rows: Ints) -> Floats:
        """The expected capacity.

        Parameters
        ----------
        rows
            Indices of the points.

        Returns
        -------
        capacity
            By row [points].
        """
        return 100 - self._points.ageing[rows] + self._covariance_with_tests(rows) @ self._weights

    def health(self, rows: Ints, first_rows: Ints) -> Estimate:
        """Each row's capacity against that of its baseline.

        Parameters
        ----------
        rows
            Indices of the points.
        first_rows
            For each, the row that is its 100 %.

        Returns
        -------
        soh
            Mean and SD by row [%].
        """
        now, first = self._points.take(rows), self._points.take(first_rows)
        prior = self._covariance(now, now) + self._covariance(first, first)
        prior -= 2 * self._covariance(now, first)
        # Many rows share each first row.
        firsts, which = np.unique(first_rows, return_inverse=True)
        with_tests = self._covariance_with_tests(rows)
        explained = self._whiten(with_tests - self._covariance_with_tests(firsts)[which])
        sd = np.sqrt(np.maximum(prior - np.sum(explained**2, axis=0), 0) + _LEAST_SD**2)
        start, capacity = (
            self.capacity(firsts)[which],
            100 - now.ageing + with_tests @ self._weights,
        )
        return Estimate(100 * capacity / start, 100 * sd / start)

    def joint_health(self, rows: Ints, first_rows: Ints) -> tuple[float, float]:
        """The mean capacity of many racks against that of their baselines.

        Parameters
        ----------
        rows
            Indices of the points.
        first_rows
            The rows whose mean is 100 %.

        Returns
        -------
        soh_pct, sd_pct
            The ratio of the two means, and its SD [%].
        """
        # The racks' own shares have averaged out long before this many are in the mean.
        every = -(-len(rows) // 500)
        both = np.concatenate([rows[::every], first_rows[::every]])
        sizes = [len(rows[::every]), len(first_rows[::every])]
        weight = np.repeat([1 / sizes[0], -1 / sizes[1]], sizes)
        prior = self._covariance(self._points.take(both[:, None]), self._points.take(both))
        explained = self._whiten(weight @ self._covariance_with_tests(both))
        sd = np.sqrt(max(weight @ prior @ weight - explained @ explained, 0) + _LEAST_SD**2)
        start = self.capacity(first_rows).mean()
        return float(100 * self.capacity(rows).mean() / start), float(100 * sd / start)

    def left_out_errors(self) -> Floats:
        """Cross-validate, leaving out one test at a time.

        Returns
        -------
        errors
            For each test, its prediction from all the others less its result [points].
        """
        inverse = cho_solve(self._factor, np.eye(len(self._tests)))
        return -self._weights / np.diag(inverse)

    def _weigh_doubts(self, trusts: list[Trust]) -> float:
        """Widen the priors as far as the tests ask, and return the log evidence of the tests."""
        fits = []
        for doubt, odds in zip(_DOUBTS, _DOUBT_ODDS, strict=True):
            self._trusts = [_doubted(each, doubt) for each in trusts]
            fits.append(np.log(odds) + self._log_evidence(self._factorise()))
        log_evidence = float(np.logaddexp.reduce(fits))
        chance = np.exp(np.array(fits) - log_evidence)
        doubt = float(np.exp(chance @ np.log(_DOUBTS)))
        self._trusts = [_doubted(each, doubt) for each in trusts]
        return log_evidence + _SURPRISE_LOG_ODDS * len(self.surprises)

    def _find_surprises(self) -> None:
        """One at a time, as a wild test makes the others look wrong too."""
        day = self._centres.day.round().astype(int)
        earlier = (self._share.T @ self._share > 0) & (day[None, :] < day[:, None])
        open_ = np.count_nonzero(earlier, axis=1) > 0
        # If most tests disagree with the index, it is the index that is in doubt.
        for _ in range(int(np.clip((open_.sum() + 1) // 2, 1, 24))):
            error, size = self._errors_on_the_day(day)
            size *= open_ & (np.abs(error) > _SURPRISE_PCT)
            # Later tests of other racks may have shown since that it was the gain that was off.
            precision = cho_solve(self._factor, np.eye(len(day)))
            for n in np.flatnonzero(size >= _SURPRISE_SD):
                hidden = [n, *np.flatnonzero(earlier[:, n])]
                spread = np.linalg.inv(precision[np.ix_(hidden, hidden)])[0]
                error[n] = -spread @ precision[hidden] @ self._residual
                size[n] = min(size[n], abs(error[n]) / np.sqrt(spread[0]))
            worst = int(np.argmax(size))
            if size[worst] < _SURPRISE_SD:
                return
            # An earlier odd test of the same racks goes first, as it may explain this one.
            alike = earlier[worst] & (size >= _SURPRISE_SD)
            worst = min([worst, *np.flatnonzero(alike).tolist()], key=day.__getitem__)
            since = (int(day[earlier[worst]].max()), int(day[worst]))
            self._unseen.append(_Unseen(self._share[:, worst] > 0, since, abs(error[worst])))
            open_[worst] = False
            # Nor is it news when a test takes back what a surprising one found.
            before = [gap for n, gap in self.surprises.items() if earlier[worst, n]]
            if not before or abs(sum(before) + error[worst]) > _SURPRISE_PCT:
                self.surprises[worst] = float(error[worst])
            self._factor = self._factorise()
            self.gains = self._posterior_gains()

    def _errors_on_the_day(self, day: Ints) -> tuple[Floats, Floats]:
        """Each test's error when predicted from the others up to its day; and that in SDs."""
        order, lower = np.argsort(day, kind="stable"), np.tril(self._factor[0])
        # In order of time, a leading block of the inverse factor is that of the earlier tests.
        inverse = np.linalg.inv(np.linalg.cholesky(lower[order] @ lower[order].T))
        known = inverse * (day[order, None] <= day[order])
        precision = np.sum(known**2, axis=0)
        error = -(inverse @ self._residual[order]) @ known / precision
        back = np.argsort(order)
        return error[back], (np.abs(error) * np.sqrt(precision))[back]

    def _unseen_at(self, points: Points) -> list[Floats]:
        return [each.lives[points.life] * each.by(points.day) for each in self._unseen]

    def _unseen_in_tests(self) -> list[Floats]:
        return [each.lives @ self._share * each.by(self._centres.day) for each in self._unseen]

    def _level_covariance(self, level: int, a: Points, b: Points) -> Floats:
        """Covariance of the share common to the plant (0), a group (1) or a life (2)."""
        near = np.exp(-np.abs(a.day - b.day) / _ERROR_DAYS)
        error = _ERROR_SHARE[level] * a.error_sd * b.error_sd
        if level == 0:
            error = error + a.blind_sd * b.blind_sd
        gains = np.maximum(np.abs(self.gains), 0.2)
        covariance = _FIRST_SD[level] ** 2 + gains[0] ** 2 * error * near
        for n, (gain, trust) in enumerate(zip(gains, self._trusts, strict=True)):
            # A gain that should be 1 and is not shows that the index follows something else too.
            astray = abs(np.log(gain)) * (trust.gain_sd <= _SURE_GAIN_SD) * _ASTRAY[level]
            slope = trust.gain_sd if level == 0 else gain * trust.gain_spread[level - 1]
            shared = np.minimum(a.part_progress[..., n], b.part_progress[..., n])
            covariance = covariance + slope**2 * a.parts[..., n] * b.parts[..., n]
            covariance += (trust.missed[level] ** 2 + astray**2) * gain * shared
        return covariance

    def _covariance(self, a: Points, b: Points) -> Floats:
        alike = (1, a.group == b.group, a.life == b.life)
        levels = sum((alike[n] * self._level_covariance(n, a, b) for n in range(3)), np.zeros(1))
        return levels + sum(map(np.multiply, self._unseen_at(a), self._unseen_at(b)))

    def _covariance_with_tests(self, rows: Ints) -> Floats:
        """Covariance of capacity at these rows with each test."""
        points, life, group = self._points, self._points.life[rows], self._points.group[rows]
        column = points.take(rows[:, None])
        covariance = self._level_covariance(0, column, self._centres)
        # Most tests are of other groups and racks, and have nothing in common with a row there.
        row, test = self._group_share[group].nonzero()
        shared = self._level_covariance(1, points.take(rows[row]), self._centres.take(test))
        covariance[row, test] += shared * self._group_share[group[row], test]
        own = self._share[life[row], test] > 0
        row, test = row[own], test[own]
        tested = points.take(self._row[life[row], test])
        shared = self._level_covariance(2, points.take(rows[row]), tested)
        covariance[row, test] += shared * self._share[life[row], test]
        return covariance + sum(map(np.multiply, self._unseen_at(column), self._unseen_in_tests()))

    def _factorise(self) -> tuple[Floats, bool]:
        column = self._centres.take(np.arange(len(self._tests))[:, None])
        covariance = self._level_covariance(0, column, self._centres) + TEST_SD**2 * np.eye(
            len(self._tests)
        )
        shared = self._group_share.T @ self._group_share
        covariance += self._level_covariance(1, column, self._centres) * shared
        covariance += sum(np.outer(each, each) for each in self._unseen_in_tests())
        life, one, other = self._same_life
        tested = (self._points.take(self._row[life, test]) for test in (one, other))
        shares = self._share[life, one] * self._share[life, other]
        np.add.at(covariance, (one, other), self._level_covariance(2, *tested) * shares)
        return cho_factor(covariance, lower=True)

    def _posterior_gains(self) -> Floats:
        weights = cho_solve(self._factor, self._residual)
        variance = np.array([trust.gain_sd for trust in self._trusts]) ** 2
        return 1 - variance * (weights @ self._centres.parts)

    def _log_evidence(self, factor: tuple[Floats, bool]) -> float:
        misfit = self._residual @ cho_solve(factor, self._residual)
        return float(-0.5 * misfit - np.sum(np.log(np.diag(factor[0]))))

    def _whiten(self, with_tests: Floats) -> Floats:
        return solve_triangular(self._factor[0], with_tests.T, lower=True)


def _rows(column: np.ndarray, rows: np.ndarray) -> np.ndarray:
    # For a table, indexing takes several times as long.
    return column[rows] if rows.dtype == bool else column.take(rows, axis=0)


def _doubted(trust: Trust, factor: float) -> Trust:
    (group, rack), missed = trust.gain_spread, trust.missed
    return replace(
        trust,
        gain_spread=(group * factor, rack * factor**0.5),
        missed=(missed[0] * factor, missed[1] * factor, missed[2] * factor),
    )
