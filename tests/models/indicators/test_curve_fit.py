"""The sparse kernels of the daily curve, against the whole table in plain NumPy."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from models import splines
from models.indicators import curve_equations as eq
from models.indicators import curve_fit, curve_products, curve_tiles

KNOTS = eq.DRIFT_KNOTS
STEPS = np.eye(KNOTS) - np.eye(KNOTS, k=-1)
seeds = st.integers(0, 10_000)


def random_day(rng):
    """Uneven times, pieces of which some are empty, and a charge that creeps or leaps."""
    count = int(rng.integers(100, 400))
    hours = np.cumsum(rng.exponential(1, count) ** 3)
    hours *= 24 / hours[-1]
    charge = np.cumsum(rng.normal(0, rng.choice([0.002, 0.05]), count))
    piece = np.sort(rng.choice(rng.integers(0, 6, 3), count))
    weight, voltage = rng.uniform(0.1, 1, count), rng.normal(3.7, 0.1, count)
    inputs, unsettled = rng.normal(0, 1, (4, count)), rng.random((3, count))
    return curve_tiles.Samples(KNOTS / 24, weight, voltage, charge, hours, piece, inputs, unsettled)


def hats(day):
    clock = day.hours[:, None] * day.knots_per_hour
    return np.maximum(1 - np.abs(clock - np.arange(1, KNOTS + 1)), 0)


def surface_of(tiles, *terms):
    """As laid out, and in time order."""
    found = eq.Surface(*eq.surface_of(tiles, *terms, tiles.signals[curve_tiles.CHARGE]))
    return found, found._replace(charge=curve_tiles.in_time_order(tiles, found.charge))


def position(surface, size):
    return (surface.charge - surface.low) / surface.span * (size - 3)


def whole_table(day, surface, slope, size, block):
    level, rate = (surface.charge - surface.mean) / surface.sd, day.inputs[0]
    varying = [each * by for each in day.inputs for by in (1, level, level**2 - 1)]
    linear = np.column_stack([day.voltage, *varying, *day.unsettled, rate**2, rate**3])
    inner = np.column_stack([-day.hours, *day.inputs[2:]]) * slope[:, None]
    count = np.hstack([np.eye(day.piece[-1] + 1)[day.piece], hats(day)]) * slope[:, None]
    table = np.hstack([linear, inner, splines.basis(position(surface, size), size), count])
    starts = np.arange(0, len(table), block)
    merged = np.add.reduceat(table * day.weight[:, None], starts)
    return merged / np.sqrt(np.add.reduceat(day.weight, starts))[:, None]


@settings(deadline=None)
@given(seeds, st.integers(1, 45), st.integers(5, 67))
def test_the_sparse_table_multiplies_like_the_whole_one(seed, block, size):
    rng = np.random.default_rng(seed)
    day = random_day(rng)
    tiles = curve_tiles.lay_out(day, block)
    terms = (rng.normal(0, 0.002, size) for size in (3, day.piece[-1] + 1, KNOTS))
    laid_out, surface = surface_of(tiles, *terms)
    slope = rng.normal(0.7, 0.3, len(laid_out.charge))
    found = eq.Equations(*eq.linearise(tiles, laid_out, slope, size))
    assert found.starts[-1] <= len(found.values)

    table = whole_table(day, surface, curve_tiles.in_time_order(tiles, slope), size, block)
    penalty, factors = np.eye(table.shape[1]), rng.normal(size=table.shape[1])
    expected = np.tril(table.T @ table + penalty)
    np.testing.assert_allclose(
        np.tril(curve_products.normal_matrix(found, penalty)), expected, 1e-6, 1e-5
    )
    sums, filling = np.split(curve_products.times(found, factors), [len(table)])
    np.testing.assert_allclose(sums, table @ factors, 1e-6, 1e-6)
    assert not filling.any()


@settings(deadline=None)
@given(seeds, st.integers(1, 45))
def test_the_surface_and_its_slopes(seed, block):
    rng = np.random.default_rng(seed)
    day = random_day(rng)
    inner, starts, drift = (rng.normal(0, 0.01, n) for n in (3, day.piece[-1] + 1, KNOTS))
    tiles = curve_tiles.lay_out(day, block)
    laid_out, found = surface_of(tiles, inner, starts, drift)
    moved = inner @ [-day.hours, *day.inputs[2:]] + starts[day.piece] + hats(day) @ drift
    charge = day.charge + moved
    np.testing.assert_allclose(found.charge, charge, atol=1e-12)
    figures = charge.min(), np.ptp(charge), charge.mean(), charge.std(), moved.std()
    assert found[1:] == pytest.approx(figures)
    spline = rng.normal(size=20)
    slopes = splines.evaluate(spline, position(found, 20))[1] * 17 / found.span
    own = curve_tiles.in_time_order(tiles, eq.slopes(spline, laid_out, block))
    np.testing.assert_allclose(own, slopes, atol=1e-5)


@settings(deadline=None)
@given(seeds)
def test_the_straight_curve(seed):
    day = random_day(np.random.default_rng(seed))
    terms = day.inputs[0], day.inputs[2], day.hours, day.charge, day.voltage
    table = np.column_stack([np.eye(day.piece[-1] + 1)[day.piece], *terms])
    np.testing.assert_allclose(
        curve_products.straight_normal_matrix(day), table.T @ table, atol=1e-8
    )


@settings(deadline=None)
@given(seeds, st.floats(0.1, 100))
def test_the_drift_has_the_prior_and_the_variance_of_a_random_walk(seed, stiffness):
    rng = np.random.default_rng(seed)
    table, drift = rng.normal(size=(60, 10 + KNOTS)), rng.normal(0, 5e-4, KNOTS)
    normal, walk = table.T @ table, stiffness * STEPS.T @ STEPS
    expected = normal.copy()
    expected[-KNOTS:, -KNOTS:] += walk
    expected[-KNOTS:, eq.VOLTAGE] -= walk @ drift
    curve_fit._add_walk(normal, drift, stiffness)
    np.testing.assert_allclose(np.tril(normal), np.tril(expected))

    precision = expected[1:, 1:]
    determined = KNOTS - np.trace(walk @ np.linalg.inv(precision)[-KNOTS:, -KNOTS:])
    factor = np.asfortranarray(np.linalg.cholesky(precision))
    found = curve_fit._walk_variance(drift, stiffness, factor)
    assert found == pytest.approx(np.sum((STEPS @ drift) ** 2) / determined)
