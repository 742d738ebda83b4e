import numpy as np
import pytest
from sklearn.ensemble import GradientBoostingRegressor
from sklearn.linear_model import LinearRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.svm import SVR

from models.indicators.one_to_all import (
    FAMILIES,
    band_half_width,
    exceedance,
    fit_peer_model,
    group_totals,
)


def test_group_totals_match_the_published_table():
    scores = [
        [47.6, 22.2, 3.5],
        [37.1, 27.3, 10.4],
        [46.2, 58.3, 44.4],
        [100, 85.9, 45.3],
        [80.1, 100, 80.4],
        [77.3, 87.3, 100],
    ]
    totals = group_totals(np.array(scores) * [0.2, 0.5, 0.1])
    assert totals.round().tolist() == [24, 25, 50, 77, 87, 88]


def test_band_and_exceedance():
    assert band_half_width(np.array([1.0, -2.0, 3.0])) == pytest.approx(4.0)
    found = exceedance(np.array([-3.0, -2.0, 0.0, 0.5, 1.5]), 1.0)
    assert (found.elowv_pct, found.eupv_pct, found.below_band) == pytest.approx((40, 20, 1.5))


@pytest.mark.parametrize("family", FAMILIES)
def test_only_the_rack_whose_dsra_rose_falls_below_the_band(family):
    rng = np.random.default_rng(0)
    reference, later = rng.normal(0.018, 0.009, (2, 300, 1)) + rng.normal(0, 0.001, (2, 300, 19))
    later[:, 4] += 0.006
    aged, sound = (fit_peer_model(reference, column, family, rng) for column in (4, 9))
    assert aged.test_r2 > 0.8
    assert aged.judge(reference).elowv_pct < 8
    assert aged.judge(later).elowv_pct > 60
    assert sound.judge(later).elowv_pct < 10


@pytest.mark.parametrize("family", FAMILIES)
def test_stored_weights_predict_what_scikit_learn_does(family):
    rng = np.random.default_rng(1)
    reference, later = rng.normal(18, 9, (2, 300, 1)) + rng.normal(0, 1, (2, 300, 6))
    later[:, 0] += 3
    model = fit_peer_model(reference, 0, family, np.random.default_rng(0))
    train = reference[np.random.default_rng(0).permutation(300)[50:]]
    spread = np.subtract(*np.quantile(train[:, 0], [0.75, 0.25]))
    svr = SVR(gamma=4.2**-2, epsilon=spread / 13.49, C=spread / 1.349, tol=spread / 1e3)
    regressor = {
        "linear": LinearRegression(),
        "svr": make_pipeline(StandardScaler(), svr),
        "boosting": GradientBoostingRegressor(n_estimators=30, min_samples_leaf=8, random_state=0),
    }[family].fit(train[:, 1:], train[:, 0])
    expected = exceedance(regressor.predict(later[:, 1:]) - later[:, 0], model.band)
    assert expected.below_band > 0
    assert vars(model.judge(later)) == pytest.approx(vars(expected))
