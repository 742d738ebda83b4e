import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from models.cells.balance import assess_balance


def test_an_offset_is_recoverable_and_a_small_cell_is_not():
    low = assess_balance(np.ones(4), np.array([0, 0, -0.05, 0]))
    assert (low.recoverable, low.weakest_cell_loss, low.limiting) == pytest.approx((0.05, 0, 2))
    small = assess_balance(np.array([1, 0.92, 1, 1]), np.zeros(4))
    assert (small.recoverable, small.limiting) == pytest.approx((0, 1))
    assert small.weakest_cell_loss == pytest.approx(1 - 0.92 / 0.98)


@given(st.integers(0, 2**32))
def test_the_losses_add_up_to_what_a_full_cycle_leaves_unused(seed):
    random = np.random.default_rng(seed)
    capacity, offset = random.normal(1, 0.03, 20), random.normal(0, 0.03, 20)
    moved = np.linspace(-0.7, 0.7, 14_001)[:, None]
    fill = 0.5 + offset + moved / capacity
    usable = np.ptp(moved[((fill >= 0) & (fill <= 1)).all(axis=1)]) / capacity.mean()
    balance = assess_balance(capacity, offset)
    assert 1 - balance.recoverable - balance.weakest_cell_loss == pytest.approx(usable, abs=3e-4)


def test_no_figure_when_most_cells_are_unknown():
    assert assess_balance(np.array([1, np.nan, np.nan]), np.zeros(3)) is None
