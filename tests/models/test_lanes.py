"""Lanes do what NumPy does."""

import numpy as np
import pytest
from numba import njit

from models.lanes import (
    LANES,
    aligned,
    between,
    each,
    gram,
    greater,
    least,
    lesser,
    load,
    most,
    store,
    total,
)


@njit
def work(table, at):
    a, b, found = load(table, at), load(table, at + LANES), np.zeros((5, LANES))
    summed = each(1.5)
    summed += 2 * a - b * b
    store(found, 0, summed)
    store(found, LANES, 3 - a + 0.5)
    store(found, 2 * LANES, lesser(a, b))
    store(found, 3 * LANES, greater(a, 0))
    store(found, 4 * LANES, between(-1, a, 2.0, b))
    return found, (total(a), least(a), most(a))


@pytest.mark.parametrize("seed", range(30))
def test_every_operation(seed):
    rng = np.random.default_rng(seed)
    table, at = rng.integers(-4, 5, (4, 7)).astype(float), rng.integers(12)
    a, b = table.ravel()[at : at + 2 * LANES].reshape(2, LANES)
    found, reduced = work(table, at)
    expected = 1.5 + 2 * a - b * b, 3.5 - a, np.minimum(a, b), np.maximum(a, 0)
    np.testing.assert_array_equal(found, [*expected, np.where((a >= -1) & (a < 2), b, 0)])
    assert reduced == (a.sum(), a.min(), a.max())


def test_an_aligned_array_begins_a_cache_line():
    arrays = [aligned(size) for size in range(1, 50)]
    assert [len(array) for array in arrays] == list(range(1, 50))
    assert {array.ctypes.data % 64 for array in arrays} == {0}


@pytest.mark.parametrize("width", range(16, 70))
def test_the_products_of_a_tables_columns(width):
    table = np.random.default_rng(width).normal(size=(width % 13 * 9, width))
    np.testing.assert_allclose(gram(table), table.T @ table, atol=1e-12)
