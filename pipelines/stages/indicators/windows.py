"""The table of DSR, DSRv and DSRa: each rack's daily median in each voltage window."""

from datetime import date

import numpy as np
import polars as pl
import pyarrow as pa

from models.indicators.dsr import Windows, fill_from_neighbours, in_commonest_band
from models.robust import middle
from models.series import Floats, Ints
from pipelines.storage.numpy_columns import arrow_table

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
) -> pa.Table:
    """`crossed` holds the crossings by rack and width."""
    if not any(len(windows.dsr) for windows in crossed.values()):
        return SCHEMA.to_frame().to_arrow()
    keys, joined = sorted(crossed), {}
    ordered = [crossed[key] for key in keys]
    for name in ("low_v", "dsr", "dsrv", "dsra"):
        joined[name] = np.concatenate([getattr(windows, name) for windows in ordered])
    in_band = [in_commonest_band(w.mean_current_a, _BAND_C_RATE * capacity_ah) for w in ordered]
    joined["dsr_banded"] = np.where(np.concatenate(in_band), joined["dsr"], np.nan)
    key = np.repeat(np.arange(len(keys)), [len(windows.dsr) for windows in ordered])
    # A filled window is a crossing that counts for none, with nothing but its DSR.
    fills = [(keys.index((rack, WIDTHS_MV[0])), *fill) for rack, *fill in _filled(crossed)]
    filled_key, low_v, dsr = np.reshape(fills, (-1, 3)).T
    for name, values in joined.items():
        more = {"low_v": low_v, "dsr": dsr}.get(name, np.full(len(fills), np.nan))
        joined[name] = np.append(values, more)
    levels, level = np.unique(joined.pop("low_v"), return_inverse=True)
    places = np.append(key, filled_key).astype(int) * len(levels) + level
    places, row = np.unique(places, return_inverse=True)
    crossings = np.bincount(row[: len(key)], minlength=len(places))
    racks, widths = zip(*(keys[n] for n in (places // len(levels)).tolist()), strict=True)
    columns = {
        "date": np.full(len(places), np.datetime64(day)),
        "rack_id": racks,
        "width_mv": np.array(widths, np.int16),
        "low_v": levels[places % len(levels)],
        "crossings": crossings.astype(np.int32),
        **{name: _medians(row, values) for name, values in joined.items()},
        "filled": crossings == 0,
    }
    return arrow_table(columns, nan_to_null=True)


def _medians(row: Ints, values: Floats) -> np.ndarray:
    """Each row's median, in single precision; NaN if it has no other value."""
    order, sizes = np.argsort(values), np.bincount(row)
    # NumPy sorts 16-bit keys by radix, in linear time.
    small = row.astype(np.min_scalar_type(len(sizes)))
    ordered, first = values[order[np.argsort(small[order], kind="stable")]], sizes.cumsum() - sizes
    count = np.bincount(row[~np.isnan(values)], minlength=len(sizes))
    low, high = ordered[first + np.maximum(count - 1, 0) // 2], ordered[first + count // 2]
    return ((low + high) / 2).astype(np.float32)


def _filled(crossed: dict[tuple[str, int], Windows]) -> list[tuple[str, float, float]]:
    """Rack, level and DSR of narrow windows missed all day, learned from the group's charges."""
    width = WIDTHS_MV[0]
    narrow = {rack: w for (rack, mv), w in crossed.items() if mv == width and len(w.dsr)}
    rows = []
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
                    rows.append((rack, float(levels[k]), dsr))
    return rows


def _by_segment(windows: Windows, levels: Floats) -> Floats:
    row = np.zeros(len(windows.segment), np.int64)
    row[1:] = (windows.segment[1:] != windows.segment[:-1]).cumsum()
    table = np.full((row[-1] + 1, len(levels)), np.nan)
    table[row, np.searchsorted(levels, windows.low_v - 1e-7)] = windows.dsr
    return table
