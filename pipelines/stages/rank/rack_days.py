"""Each rack's days as plain arrays. A Polars call for each of hundreds of racks takes seconds."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl

from models.series import Bools, Floats, Ints


@dataclass(frozen=True)
class RackDays:
    """One rack's rows of a table, in order of date."""

    table: pl.DataFrame
    last: dict[str, Any]
    day: Ints
    """Day numbers."""
    numbers: dict[str, Floats]
    """NaN for a null, and throughout for a column that the table lacks."""

    def known(self, name: str, among: Bools | bool = True) -> tuple[Ints, Floats]:
        """The days on which a column has a value, and those values."""
        kept = ~np.isnan(self.numbers[name]) & among
        return self.day[kept], self.numbers[name][kept]


def each_rack(daily: pl.DataFrame, numbers: Sequence[str]) -> Iterator[tuple[str, RackDays]]:
    daily, absent = daily.sort("rack_id", maintain_order=True), np.full(len(daily), np.nan)
    day = daily["date"].cast(pl.Int64).to_numpy()
    columns = {n: daily[n].cast(float).to_numpy() if n in daily else absent for n in numbers}
    ends = daily["rack_id"].rle().struct.field("len").cum_sum().to_list()
    lasts = daily[[end - 1 for end in ends]].iter_rows(named=True) if ends else ()
    for start, end, last in zip([0, *ends], ends, lasts, strict=False):
        own = {name: values[start:end] for name, values in columns.items()}
        yield last["rack_id"], RackDays(daily.slice(start, end - start), last, day[start:end], own)
