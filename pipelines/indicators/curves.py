"""The table of daily curves: one row for each valid rack-day, and all that the SOH model reads."""

from datetime import date
from typing import Any

import numpy as np
import polars as pl

from models.curve import POINTS, fit_curve
from models.dsr import Windows
from models.series import RackSeries
from models.steady import average_steady_charges

CURVES = "curves"

_POINTS = pl.Array(pl.Float32, POINTS)
_NUMBERS = (
    *("span", "rms_v", "resistance_ohm", "offset_a", "swing"),
    *("steady_span", "steady_c_rate", "temperature_c", "log_dsrv", "dsra"),
)
SCHEMA = pl.Schema(
    {
        "date": pl.Date(),
        "rack_id": pl.String(),
        **dict.fromkeys(_NUMBERS, pl.Float64()),
        **dict.fromkeys(("voltage_v", "seconds", "steady_v"), _POINTS),
    }
)
"""What a day does not give is NaN."""


def curve_row(series: RackSeries, windows: Windows, capacity_ah: float) -> dict[str, Any]:
    nothing = np.full(POINTS, np.nan)
    row: dict[str, Any] = dict.fromkeys(_NUMBERS, np.nan)
    row |= {"voltage_v": nothing, "seconds": nothing, "steady_v": nothing}
    if curve := fit_curve(series, capacity_ah):
        row |= vars(curve)
    if steady := average_steady_charges(series, capacity_ah):
        row |= {
            "steady_span": steady.span,
            "steady_v": steady.voltage_v,
            "steady_c_rate": steady.c_rate,
        }
    known = series.temperature_c[np.isfinite(series.temperature_c)]
    if len(known):
        row["temperature_c"] = known.mean()
    if len(windows.dsr):
        row |= {"log_dsrv": np.median(np.log(windows.dsrv)), "dsra": np.median(windows.dsra)}
    return row


def curve_table(day: date, rows: dict[str, dict[str, Any]]) -> pl.DataFrame:
    if not rows:
        return SCHEMA.to_frame()
    columns = {name: np.array([row[name] for row in rows.values()]) for name in SCHEMA.names()[2:]}
    return pl.DataFrame({"date": [day] * len(rows), "rack_id": list(rows), **columns}).cast(SCHEMA)
