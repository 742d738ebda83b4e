import numpy as np
import pytest
from sklearn.ensemble import GradientBoostingRegressor

from models.indicators.boosting import RATE, TREES, fit_trees, predict_trees


@pytest.mark.parametrize(("rows", "racks"), [(12, 3), (50, 2), (333, 18)])
def test_the_trees_are_those_of_scikit_learn_even_among_racks_that_are_alike(rows, racks):
    rng = np.random.default_rng(rows)
    table = rng.lognormal(size=(2 * rows, 1)) + 0.01 * rng.normal(size=(2 * rows, racks + 1))
    seen, unseen, target = table[:rows, 1:], rng.permuted(table[rows:, 1:], axis=0), table[:rows, 0]
    theirs = GradientBoostingRegressor(
        n_estimators=TREES, learning_rate=RATE, min_samples_leaf=8, random_state=0
    ).fit(seen, target)
    ours = predict_trees(fit_trees(seen, target), unseen)
    assert ours == pytest.approx(theirs.predict(unseen), abs=1e-12)


def test_equal_readings_are_never_parted():
    features, target = np.repeat([[1.0], [2.0]], 20, axis=0), np.arange(40.0)
    low, between, high = predict_trees(fit_trees(features, target), np.array([[1], [1.4], [2]]))
    left = 10 * (1 - RATE) ** TREES
    assert (low, between, high) == pytest.approx((9.5 + left, 9.5 + left, 29.5 - left))
