import numpy as np
import pytest

from models.one_to_all import FAMILIES, band_half_width, exceedance, fit_peer_model, group_totals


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
