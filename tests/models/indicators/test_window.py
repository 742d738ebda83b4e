import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from models.indicators.curve import POINTS, charge_axis
from models.indicators.window import band_charges
from models.robust import middle


@settings(deadline=None)
@given(st.integers(0, 10_000))
def test_band_charges_interpolate_each_curves_running_maximum(seed):
    rng = np.random.default_rng(seed)
    # Rounded, so that curves stand still, dip, and end exactly on an edge.
    voltage = (3.5 + np.cumsum(rng.normal(0.01, 0.012, (5, POINTS)), axis=1)).round(2)
    span, edges = rng.uniform(0.1, 1, 5), np.arange(3.4, 4.1, 0.02).round(2)
    at = [
        np.interp(edges, np.maximum.accumulate(volts), charge, left=np.nan, right=np.nan)
        for volts, charge in zip(voltage, charge_axis(span), strict=True)
    ]
    np.testing.assert_allclose(band_charges(span, voltage, edges), 100 * np.diff(at), atol=1e-12)


@given(st.lists(st.floats(-1e9, 1e9) | st.just(np.nan), min_size=1))
def test_the_middle_is_the_median(values):
    np.testing.assert_equal(middle(np.array(values)), np.median(values))
