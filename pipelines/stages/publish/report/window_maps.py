"""Each rack's DSRv by window and month, packed for the report."""

import math
from typing import Any

import numpy as np
import polars as pl

from models.indicators.freed_windows import WIDTH_MV

# 228 racks in 40 windows for three years; longer histories are shown as medians of a few months.
MAX_VALUES = 330_000
_LOG_STEPS = 200


def window_maps(monthly: pl.DataFrame | None) -> dict[str, Any] | None:
    """By measure and rack, a grid of windows by months: `log_steps` times the log of DSRv."""
    if monthly is None or monthly.is_empty():
        return None
    narrow = monthly.filter(width_mv=WIDTH_MV)
    months, lows, racks = (narrow[key].unique().sort() for key in ("month", "low_mv", "rack_id"))
    step = max(1, math.ceil(len(months) * len(lows) * len(racks) / MAX_VALUES))
    measures = {}
    for name in ("dsrv_freed", "dsrv"):
        if name not in narrow.columns or (known := narrow.filter(pl.col(name) > 0)).is_empty():
            continue
        keys = {"rack_id": racks, "month": months}
        places = known.select(
            *(pl.col(key).cast(pl.Enum(names)).to_physical() for key, names in keys.items()),
            pl.lit(lows).search_sorted(pl.col("low_mv")).alias("low"),
            value=pl.col(name).log(),
        )
        if step > 1:
            places = places.group_by("rack_id", pl.col("month") // step, "low").median()
        whole = places.with_columns(value=(_LOG_STEPS * pl.col("value")).round()).cast(pl.Int64)
        rack, period, low, value = whole.to_numpy().T
        grid = np.full((len(racks), len(lows), len(months[::step])), None)
        grid[rack, low, period] = value
        measures[name] = {
            racks[n]: grid[n].tolist() for n in np.flatnonzero(np.bincount(rack)).tolist()
        }
    return {
        "months": months[::step].to_list(),
        "months_per_point": step,
        "lows_mv": lows.to_list(),
        "width_mv": WIDTH_MV,
        "log_steps": _LOG_STEPS,
        "measures": measures,
    }
