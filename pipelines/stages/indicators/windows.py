"""The table of DSR, DSRv and DSRa: each rack's daily median in each voltage window."""

from datetime import date

import numpy as np
import polars as pl

from models.indicators.dsr import Windows, fill_from_neighbours, in_commonest_band
from models.robust import middle
from models.series import Floats

WIDTHS_MV = (25, 100)

SCHEMA = pl.Schema(
    {
        "date": pl.Date(),
        "rack_id": pl.String(),
        "width_mv": pl.Int16(),
        "low_v": pl.Float64(),
        "crossings": pl.Int32(),
        **dict.fromkeys(("dsr", "dsrv", "dsra", "dsr_banded"), pl.Float32()),
        "filled": pl.Boolean(),
    }
)

# The source filters 16 Ah cells to 15.5-17.5 A.
_BAND_C_RATE = 0.125


def window_table(
    day: date, crossed: dict[tuple[str, int], Windows], capacity_ah: float
) -> pl.DataFrame:
    """`crossed` holds the crossings by rack and width."""
    sizes = [len(windows.dsr) for windows in crossed.values()]
    if not sum(sizes):
        return SCHEMA.to_frame()
    joined = {
        name: np.concatenate([getattr(windows, name) for windows in crossed.values()])
        for name in ("low_v", "dsr", "dsrv", "dsra")
    }
    in_band = np.concatenate(
        [in_commonest_band(w.mean_current_a, _BAND_C_RATE * capacity_ah) for w in crossed.values()]
    )
    banded = pl.Series(np.where(in_band, joined["dsr"], np.nan), nan_to_null=True)
    rack_ids, widths = (pl.Series(part) for part in zip(*crossed, strict=True))
    measured = (
        pl.LazyFrame(
            {"key": np.repeat(np.arange(len(sizes)), sizes), **joined, "dsr_banded": banded}
        )
        .group_by("key", "low_v")
        .agg(pl.col("dsr", "dsrv", "dsra", "dsr_banded").median(), crossings=pl.len(), filled=False)
        .with_columns(rack_id=pl.lit(rack_ids).gather("key"), width_mv=pl.lit(widths).gather("key"))
    )
    table = pl.concat([measured, _filled(crossed).lazy()], how="diagonal_relaxed")
    table = table.with_columns(date=pl.lit(day)).select(SCHEMA.names()).cast(SCHEMA)
    return table.sort("rack_id", "width_mv", "low_v").collect()


def _filled(crossed: dict[tuple[str, int], Windows]) -> pl.DataFrame:
    """DSR of the narrow windows that a rack missed all day, learned from its group's charges."""
    width = WIDTHS_MV[0]
    narrow = {rack: w for (rack, mv), w in crossed.items() if mv == width and len(w.dsr)}
    rows: list[tuple[str, int, float, float, int, bool]] = []
    if narrow:
        low = np.concatenate([windows.low_v for windows in narrow.values()])
        levels = np.round(np.arange(low.min(), low.max() + width / 2000, width / 1000), 6)
        tables = [_by_segment(windows, levels) for windows in narrow.values()]
        missed = [np.isnan(table).all(axis=0) for table in tables]
        if np.any(missed):
            whole = fill_from_neighbours(np.concatenate(tables))
            parts = np.split(whole, np.cumsum([len(table) for table in tables])[:-1])
            for rack, part, absent in zip(narrow, parts, missed, strict=True):
                for k in np.flatnonzero(absent & (part > 0).any(axis=0)):
                    dsr = middle(part[part[:, k] > 0, k])
                    rows.append((rack, width, float(levels[k]), dsr, 0, True))
    names = ("rack_id", "width_mv", "low_v", "dsr", "crossings", "filled")
    return pl.DataFrame(rows, schema={name: SCHEMA[name] for name in names}, orient="row")


def _by_segment(windows: Windows, levels: Floats) -> Floats:
    row = np.zeros(len(windows.segment), np.int64)
    row[1:] = (windows.segment[1:] != windows.segment[:-1]).cumsum()
    table = np.full((row[-1] + 1, len(levels)), np.nan)
    table[row, np.searchsorted(levels, windows.low_v - 1e-7)] = windows.dsr
    return table
