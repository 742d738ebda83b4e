"""Products of the sparse table of `curve_equations`, by which a day's curve is solved.

The method is this project's own.
"""

from collections.abc import Callable
from itertools import pairwise
from typing import Any

import numpy as np
from llvmlite import ir
from numba import njit, types, uint64
from numba.extending import intrinsic

from models.indicators.curve_equations import DENSE, Equations, Samples
from models.series import Floats, Ints

# A dense row, in pieces that fill registers.
_VECTORS = (0, 8, 16, 20, DENSE)
# Sums may be taken in any order. An unsigned index is spared the test of its sign.
_kernel = njit(cache=True, nogil=True, fastmath=True, error_model="numpy")


def normal_matrix(equations: Equations, penalty: Floats) -> Floats:
    """The table's transpose times the table, plus a penalty.

    Parameters
    ----------
    equations
        The table.
    penalty
        A row and a column for each of its columns.

    Returns
    -------
    products
        Only the lower triangle is to be used.
    """
    products = penalty.copy()
    _add_products(products, equations)
    return products


def _emit_add_rows(_: Any, target: Any, to: Any, factors: Any, source: Any, first: Any) -> Any:
    """`target[to, :DENSE] += factors @ source[first : first + len(factors)]`, as vectors.

    Loops so short are all overhead. `source` must not change while the kernel runs, so that its
    rows can stay in registers from one call to the next.
    """

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        def part(place: int, later: int, column: int, vector: Any) -> Any:
            table = context.make_array(signature.args[place])(context, builder, arguments[place])
            whole = arguments[place + 1].type
            row = builder.add(arguments[place + 1], whole(later))
            at = builder.add(builder.mul(row, builder.extract_value(table.shape, 1)), whole(column))
            return builder.bitcast(builder.gep(table.data, [at]), vector.as_pointer())

        for start, stop in pairwise(_VECTORS):
            vector, fused = ir.VectorType(ir.DoubleType(), stop - start), ["contract"]
            total = builder.load(sums := part(0, 0, start, vector), align=8)
            for n in range(len(factors)):
                factor, lanes = builder.extract_value(arguments[2], n), ir.IntType(32)
                one = builder.insert_element(vector(ir.Undefined), factor, lanes(0))
                each = builder.shuffle_vector(one, one, ir.VectorType(lanes, stop - start)(None))
                added = builder.load(part(3, n, start, vector), align=8)
                added.set_metadata("invariant.load", builder.module.add_metadata([]))
                total = builder.fadd(total, builder.fmul(each, added, flags=fused), flags=fused)
            builder.store(total, sums, 8)

    whole = all(each.layout == "C" and each.dtype == types.float64 for each in (target, source))
    return (types.void(target, types.int64, factors, source, types.int64), emit) if whole else None


_add_rows: Callable[..., None] = intrinsic(_emit_add_rows)


@_kernel
def _add_products(products: Floats, equations: Equations) -> None:
    """Storing the sums is most of the work, so rows go four at a time where they can."""
    dense, starts, columns, values = equations
    square, fours = np.zeros((DENSE, 24)), len(dense) // 4 * 4
    for row in range(0, fours, 4):
        r0, r1, r2, r3 = uint64(row), uint64(row + 1), uint64(row + 2), uint64(row + 3)
        for k in range(DENSE):
            _add_rows(
                square, k, (dense[r0, k], dense[r1, k], dense[r2, k], dense[r3, k]), dense, row
            )
    for row in range(fours, len(dense)):
        for k in range(DENSE):
            _add_rows(square, k, (dense[row, k],), dense, row)
    products[:DENSE, :DENSE] += square[:, :DENSE]
    row = 0
    while row < len(dense):
        first, end = uint64(starts[row]), uint64(starts[row + 1])
        one, two, three = end - first, uint64(2) * (end - first), uint64(3) * (end - first)
        if row + 4 <= len(dense) and _are_alike(starts, columns, row):
            for n in range(first, end):
                own = values[n], values[n + one], values[n + two], values[n + three]
                _add_rows(products, columns[n], own, dense, row)
                for m in range(first, n + uint64(1)):
                    total = own[0] * values[m] + own[1] * values[m + one]
                    total += own[2] * values[m + two] + own[3] * values[m + three]
                    products[uint64(columns[n]), uint64(columns[m])] += total
            row += 4
            continue
        for n in range(first, end):
            _add_rows(products, columns[n], (values[n],), dense, row)
            for m in range(first, n + uint64(1)):
                products[uint64(columns[n]), uint64(columns[m])] += values[n] * values[m]
        row += 1


@njit(cache=True, nogil=True, inline="always")
def _are_alike(starts: Ints, columns: Ints, row: int) -> bool:
    """Whether this row and the three after it have the same columns."""
    size, differ = starts[row + 1] - starts[row], 0
    for later in range(2, 5):
        differ |= starts[row + later] - starts[row] - later * size
    if not differ:
        for n in range(uint64(starts[row]), uint64(starts[row + 3])):
            differ |= columns[n] ^ columns[n + uint64(size)]
    return not differ


@_kernel
def times(equations: Equations, factors: Floats) -> Floats:
    """The table times a vector.

    Parameters
    ----------
    equations
        The table.
    factors
        One for each column.

    Returns
    -------
    sums
        One for each row.
    """
    dense, starts, columns, values = equations
    sums = np.empty(len(dense))
    for row in range(len(dense)):
        total = 0.0
        for k in range(DENSE):
            total += dense[row, k] * factors[k]
        for n in range(uint64(starts[row]), uint64(starts[row + 1])):
            total += values[n] * factors[uint64(columns[n])]
        sums[row] = total
    return sums


@_kernel
def straight_normal_matrix(samples: Samples) -> Floats:
    """The normal matrix of a straight curve, with every sample at the same weight.

    Parameters
    ----------
    samples
        Of the day.

    Returns
    -------
    products
        Of a level for each piece, two of the inputs, the hours, the charge, and the voltage.
    """
    terms = samples.inputs[0], samples.inputs[2], samples.hours, samples.charge, samples.voltage
    piece, pieces, first = samples.piece, samples.piece[-1] + 1, uint64(0)
    products = np.zeros((pieces + len(terms), pieces + len(terms)))
    for own in range(pieces):
        last = first
        while last < len(piece) and piece[last] == own:
            last += uint64(1)
        for k in range(len(terms)):
            term, total = terms[k], 0.0
            for n in range(first, last):
                total += term[n]
            products[own, pieces + k] = products[pieces + k, own] = total
        products[own, own], first = last - first, last
    for j in range(len(terms)):
        for k in range(j + 1):
            term, other, total = terms[j], terms[k], 0.0
            for n in range(len(piece)):
                total += term[n] * other[n]
            products[pieces + j, pieces + k] = products[pieces + k, pieces + j] = total
    return products
