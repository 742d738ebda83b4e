"""The table of daily curves: one row for each valid rack-day, and all that the SOH model reads."""

from datetime import date
from typing import Any

import numpy as np
import polars as pl
import pyarrow as pa

from models.indicators.curve import POINTS, Curve, Shortfall, curve_or_shortfall
from models.indicators.dsr import Windows
from models.indicators.steady import average_steady_charges
from models.robust import middle
from models.series import RackSeries
from pipelines.storage.numpy_columns import arrow_table

_POINTS = pl.Array(pl.Float32, POINTS)
_NUMBERS = (
    *("span", "rms_v", "resistance_ohm", "offset_a", "swing"),
    *("steady_span", "steady_c_rate", "temperature_c", "log_dsrv", "dsra"),
    *("full_rise_v", "depth", "depth_c_rate"),
    *("soc_capacity", "soc_capacity_sd", "bms_soh_pct"),
)
_ARRAYS = ("voltage_v", "seconds", "steady_v", "depth_v", "depth_passes")
SCHEMA = pl.Schema(
    {
        "date": pl.Date(),
        "rack_id": pl.String(),
        **dict.fromkeys(_NUMBERS, pl.Float64()),
        **dict.fromkeys(_ARRAYS, _POINTS),
        "shortfall": pl.String(),
    }
)
"""What a day does not give is NaN. `shortfall` is a `models.indicators.curve.Shortfall`, or
empty."""


def with_all_columns(curves: pl.DataFrame) -> pl.DataFrame:
    """A table in today's schema, from one that an earlier release may have stored."""
    blank = {**dict.fromkeys(_NUMBERS, np.nan), "shortfall": ""}
    whole = pl.concat([SCHEMA.to_frame(), curves], how="diagonal_relaxed")
    nothing = pl.lit(pl.Series([[np.nan] * POINTS], dtype=_POINTS)).first()
    return (
        whole.select(SCHEMA.names())
        .cast(SCHEMA)
        .with_columns(
            *(pl.col(name).fill_null(value) for name, value in blank.items()),
            pl.col(_ARRAYS).fill_null(nothing),
        )
    )


def curve_row(
    series: RackSeries,
    windows: Windows,
    capacity_ah: float,
    fitted: Curve | Shortfall | None = None,
) -> dict[str, Any]:
    """The columns that a day's voltage, current and temperature give.

    Unless the curve is `fitted` already, the day is fitted alone.
    """
    row: dict[str, Any] = dict.fromkeys(_NUMBERS, np.nan)
    row |= dict.fromkeys(_ARRAYS, np.full(POINTS, np.nan)) | {"shortfall": ""}
    curve = fitted or curve_or_shortfall(series, capacity_ah)
    row |= vars(curve) if isinstance(curve, Curve) else {"shortfall": curve.value}
    if steady := average_steady_charges(series, capacity_ah):
        row |= {
            "steady_span": steady.span,
            "steady_v": steady.voltage_v,
            "steady_c_rate": steady.c_rate,
        }
    known = np.isfinite(series.temperature_c)
    if known.any():
        row["temperature_c"] = (series.temperature_c[... if known.all() else known]).mean()
    if len(windows.dsr):
        row |= {"log_dsrv": middle(np.log(windows.dsrv)), "dsra": middle(windows.dsra)}
    return row


def curve_table(day: date, rows: dict[str, dict[str, Any]]) -> pa.Table:
    if not rows:
        return SCHEMA.to_frame().to_arrow()

    def column(name: str) -> list[Any]:
        return [row[name] for row in rows.values()]

    return arrow_table(
        {
            "date": np.full(len(rows), np.datetime64(day)),
            "rack_id": list(rows),
            **{name: np.array(column(name), float) for name in _NUMBERS},
            **{name: np.array(column(name), np.float32) for name in _ARRAYS},
            "shortfall": column("shortfall"),
        }
    )
