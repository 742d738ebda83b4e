"""The result table of temperatures: each rack against the others of its group."""

from datetime import date
from typing import Any

import numpy as np
import polars as pl

from models.robust import median
from models.series import Floats
from pipelines.assets import Asset
from pipelines.site import Site
from pipelines.stages.rank.cells.recent import by_day_and_rack

THERMAL = pl.Schema(
    {"rack_id": str, "as_of": date, "days": int}
    | dict.fromkeys(("mean_c", "max_c", "above_group_c", "group_spread_c"), float)
    | {"rise_c": float, "rise_vs_group": float, "finding": str, "evidence": str}
)
_DAYS = 5
# A rack's rise must exceed the others' by both this ratio and this many degrees.
_RISE_RATIO, _RISE_C = 1.5, 1.0
# Below this a rise is mostly the sensor's last digit, and a ratio to it means nothing.
_LEAST_RISE_C = 0.2


def judge_temperatures(site: Site, group: int, watch: pl.DataFrame) -> pl.DataFrame:
    """Medians over the group's last few days with temperatures."""
    days, racks, values = by_day_and_rack(watch, ["mean_c", "max_c", "rise_c"], _DAYS)
    if not len(days):
        return THERMAL.to_frame()
    mean, peak, rise = values
    spread_c = np.median(np.nanmax(mean, axis=1) - np.nanmin(mean, axis=1))
    room_c = float(np.median(median(mean.T)))
    others_rise, rows = _others(rise), []
    mean_c, above_c, rise_c, ratio, extra_rise_c = (
        median(daily).tolist()
        for daily in (
            *(mean, mean - _others(mean), rise),
            *(rise / np.maximum(others_rise, _LEAST_RISE_C), rise - others_rise),
        )
    )
    for n, number in enumerate(racks):
        present = np.isfinite(mean[:, n])
        row = {
            "rack_id": str(Asset(group, int(number))),
            "as_of": days[present][-1].item(),
            "days": int(present.sum()),
            "mean_c": mean_c[n],
            "max_c": float(np.nanmax(peak[:, n])),
            "above_group_c": above_c[n],
            "group_spread_c": float(spread_c),
            "rise_c": rise_c[n],
            "rise_vs_group": ratio[n],
        }
        row["finding"], row["evidence"] = _finding(site, row, room_c, extra_rise_c[n], len(racks))
        rows.append(row)
    return pl.DataFrame(rows, THERMAL).fill_nan(None).with_columns(pl.col(pl.Float64).round(2))


def with_extreme_heat(
    thermal: pl.DataFrame, hazards: pl.DataFrame, probes: pl.DataFrame
) -> pl.DataFrame:
    """Put recent hazards of heat, and else failed probes, in place of the racks' other findings."""
    failed = probes.select(
        "rack_id",
        as_of="date",
        finding=pl.lit("probe_failed"),
        evidence=pl.format(
            "Its probe read {} C on {}, which neither its course nor any voltage bears out.",
            pl.col("extreme").round(1),
            "date",
        ),
    )
    hot = hazards.filter(unit="C").select(
        "rack_id", "evidence", as_of="date", finding="hazard", max_c="extreme"
    )
    latest = pl.concat([failed, hot], how="diagonal").unique("rack_id", keep="last")
    return thermal.update(latest, on="rack_id", how="full").sort("rack_id")


def _others(values: Floats) -> Floats:
    """By day and rack, the median rack. Of fewer than three, that would be half the rack itself."""
    alone = np.eye(racks := values.shape[1], dtype=bool) & (racks < 3)
    return median(np.where(alone[:, None], np.nan, values.T[..., None]))


def _finding(
    site: Site, row: dict[str, Any], room_c: float, extra_rise_c: float, racks: int
) -> tuple[str, str]:
    limits, above_c = site.cells, row["above_group_c"]
    # Of two racks that differ, only the warmer is named.
    cold = racks > 2 and above_c < -limits.temperature_spread_c
    if cold or above_c > limits.temperature_spread_c:
        return "cold" if cold else "hot", (
            f"At {row['mean_c']:.1f} C it runs {abs(above_c):.1f} C {'below' if cold else 'above'} "
            f"the other racks of its group; the limit is {limits.temperature_spread_c:g} C."
        )
    if row["rise_vs_group"] >= _RISE_RATIO and extra_rise_c >= _RISE_C:
        return "temperature_rise", (
            f"It warms by {row['rise_c']:.1f} C in a charge, {row['rise_vs_group']:.1f} times as "
            "much as the other racks of its group."
        )
    if not limits.min_temperature_c <= room_c <= limits.max_temperature_c:
        return "room_temperature", (
            f"Its group averages {room_c:.1f} C, outside {limits.min_temperature_c:g} to "
            f"{limits.max_temperature_c:g} C."
        )
    return "", ""
