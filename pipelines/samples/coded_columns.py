"""Columns that are held as their few distinct values, so that each value is worked on once."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numba import njit
from numpy.typing import NDArray

from models.cells.voltages import Millivolts
from models.series import Floats, Ints

Codes = NDArray[np.uint16]


@dataclass(frozen=True)
class CodedColumns:
    """Row `r` of column `c` is `values[starts[c] + codes[c, r]]`."""

    values: Floats
    starts: Ints
    codes: Codes

    def __len__(self) -> int:
        return len(self.codes)

    def __getitem__(self, column: int) -> Floats:
        found = np.empty((1, self.codes.shape[1]))
        _look_up(self.values, self.starts[column:], self.codes[column][None], found)
        return found[0]

    def __iter__(self) -> Iterator[Floats]:
        return map(self.__getitem__, range(len(self)))

    def part(self, columns: Ints, rows: slice | Ints) -> "CodedColumns":
        is_all = np.array_equal(columns, np.arange(len(self)))
        codes = self.codes if is_all else self.codes[columns]
        return CodedColumns(self.values, self.starts[columns], np.ascontiguousarray(codes[:, rows]))

    def spell_out(self, table: Millivolts, block: Millivolts) -> None:
        """Fill `block` with the columns, with `table` in the place of `values`."""
        if block.shape != self.codes.shape or table.shape != self.values.shape:
            raise ValueError("there must be one voltage for each time")
        _look_up(table, self.starts, self.codes, block)


@njit(cache=True, nogil=True)
def _look_up(table: np.ndarray, starts: Ints, codes: Codes, block: np.ndarray) -> None:
    for column in range(len(codes)):
        own, coded, row = table[starts[column] :], codes[column], block[column]
        for n in range(len(coded)):
            row[n] = own[coded[n]]
