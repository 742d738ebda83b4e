"""Gradient boosting of small regression trees, on squared error (Friedman 2001).

The trees are those of scikit-learn's GradientBoostingRegressor with `random_state=0`, which sorts
every column again in every node and so takes ten times as long. Racks are so alike that several
often part a node's rows in the same way. Rounding and the order of trying them then decide, so
both follow that library too.
"""

import numpy as np
from numba import njit
from numpy.typing import NDArray

from models.series import Floats, Ints

TREES, RATE = 30, 0.1
"""The thesis's. The trees' depth and their least leaf are our choice."""
_DEPTH, _LEAST_LEAF = 3, 8
_NODES = 2 ** (_DEPTH + 1) - 1
_FEATURE, _THRESHOLD, _LEFT, _RIGHT, _VALUE = range(5)
_SAME = np.float32(1e-7)
_SEEDS = np.random.RandomState(0).randint(0, 2**31 - 1, TREES)

Singles = NDArray[np.float32]


def fit_trees(features: Floats, target: Floats) -> Floats:
    """Grow each tree on what those before it have left unexplained.

    Parameters
    ----------
    features
        A row for each example, without NaN. They are compared in single precision.
    target
        One value for each row.

    Returns
    -------
    weights
        The target's mean. Then, by tree and node, the feature, the threshold, the left and the
        right child, and the value.

    References
    ----------
    Friedman (2001), "Greedy Function Approximation: A Gradient Boosting Machine".
    """
    columns, mean = np.array(features.T, np.float32, order="C"), target.mean()
    nodes, fitted = np.zeros((5, TREES, _NODES)), np.full(len(target), mean)
    orders = np.argsort(columns, axis=1, kind="stable")
    for tree, seed in enumerate(_SEEDS):
        fitted += RATE * _grow(columns, orders, target - fitted, seed, nodes[:, tree])
    return np.append(mean, nodes)


def predict_trees(weights: Floats, features: Floats) -> Floats:
    """Add up what the trees say of each row.

    Parameters
    ----------
    weights
        From `fit_trees`.
    features
        A row for each example.

    Returns
    -------
    predicted
        By row, in the target's unit.
    """
    nodes = np.array(weights[1:]).reshape(5, TREES, _NODES)
    return weights[0] + RATE * _leaves(nodes, np.array(features, np.float32, order="C")).sum(axis=1)


@njit(cache=True, nogil=True)
def _leaves(nodes: Floats, features: Singles) -> Floats:
    values = np.empty((len(features), TREES))
    for row in range(len(features)):
        for tree in range(TREES):
            node = 0
            for _ in range(_DEPTH):
                own = features[row, int(nodes[_FEATURE, tree, node])]
                node = int(nodes[_LEFT + (own > nodes[_THRESHOLD, tree, node]), tree, node])
            values[row, tree] = nodes[_VALUE, tree, node]
    return values


@njit(cache=True, nogil=True)
def _grow(columns: Singles, orders: Ints, target: Floats, seed: int, nodes: Floats) -> Floats:
    """Fill `nodes`, depth first, and return the value of each row's leaf."""
    tried, values, node = np.arange(len(columns)), np.empty(len(target)), 0
    waiting = [(np.arange(len(target)), orders, 0, 0, _LEFT)]
    while waiting:
        rows, orders, depth, parent, side = waiting.pop()
        total = squares = 0.0
        for row in rows:
            total, squares = total + target[row], squares + target[row] ** 2
        mean, feature, threshold = total / len(rows), -1, -2.0
        is_mixed = squares / len(rows) - mean**2 > np.finfo(np.float64).eps
        if depth < _DEPTH and len(rows) >= 2 * _LEAST_LEAF and is_mixed:
            seed = _shuffle(tried, seed)
            feature, threshold = _best_split(columns, orders, tried, target, total)
        # A leaf leads to itself, so that every row can take the same number of steps.
        nodes[side, parent] = nodes[_LEFT, node] = nodes[_RIGHT, node] = node
        nodes[_FEATURE, node], nodes[_THRESHOLD, node] = max(feature, 0), threshold
        nodes[_VALUE, node] = mean
        if feature < 0:
            for row in rows:
                values[row] = mean
        else:
            rows, is_low = orders[tried[0]].copy(), columns[feature] <= threshold
            count, last = _partition(rows, is_low), depth + 1 == _DEPTH
            low, high = _parted(orders[: 0 if last else len(orders)], is_low, count)
            waiting.append((rows[count:], high[:, :-1].copy(), depth + 1, node, _RIGHT))
            waiting.append((rows[:count], low[:, :-1].copy(), depth + 1, node, _LEFT))
        node += 1
    return values


@njit(cache=True, nogil=True)
def _shuffle(items: Ints, seed: int) -> int:
    """Fisher and Yates's, from the end, with Marsaglia's xorshift. Returns the next seed."""
    for n in range(len(items) - 1, -1, -1):
        seed ^= seed << 13 & 0xFFFFFFFF
        seed ^= seed >> 17
        seed ^= seed << 5 & 0xFFFFFFFF
        other = seed % 2**31 % (n + 1)
        items[n], items[other] = items[other], items[n]
    return seed


@njit(cache=True, nogil=True, error_model="numpy")
def _best_split(
    columns: Singles, orders: Ints, tried: Ints, target: Floats, total: float
) -> tuple[int, float]:
    """The feature and threshold that explain most, trying from the end; -1 if there is none."""
    best, found, threshold, size = -np.inf, -1, -2.0, orders.shape[1]
    for feature in tried[::-1]:
        order, column, left = orders[feature], columns[feature], 0.0
        for count in range(1, size - _LEAST_LEAF + 1):
            left += target[np.uint64(order[count - 1])]
            explained = left * left / count + (total - left) * (total - left) / (size - count)
            if explained > best and count >= _LEAST_LEAF:
                below, above = column[order[count - 1]], column[order[count]]
                if above > below + _SAME:
                    best, found, threshold = explained, feature, below / 2.0 + above / 2.0
    return found, threshold


@njit(cache=True, nogil=True)
def _partition(rows: Ints, is_low: NDArray[np.bool_]) -> int:
    """Move the low rows to the front, and return their number."""
    count, end = 0, len(rows)
    while count < end:
        if is_low[rows[count]]:
            count += 1
        else:
            end -= 1
            rows[count], rows[end] = rows[end], rows[count]
    return count


@njit(cache=True, nogil=True)
def _parted(orders: Ints, is_low: NDArray[np.bool_], count: int) -> tuple[Ints, Ints]:
    """Each order of the low and of the high rows, and a spare place that saves a branch."""
    low = np.empty((len(orders), count + 1), np.int64)
    high = np.empty((len(orders), orders.shape[1] - count + 1), np.int64)
    for feature in range(len(orders)):
        lows = 0
        for n, row in enumerate(orders[feature]):
            low[feature, np.uint64(lows)] = high[feature, np.uint64(n - lows)] = row
            lows += is_low[np.uint64(row)]
    return low, high
