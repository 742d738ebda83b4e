"""The numbers behind the report's maps and charts, thinned so that the file stays small."""

import math
from collections import defaultdict
from datetime import date
from typing import Any

import numpy as np
import polars as pl

from pipelines.site import Site
from pipelines.site.maintenance import PLANT
from pipelines.stages.plan.warranty import guaranteed_curve
from pipelines.stages.publish.report.window_maps import window_maps
from pipelines.stages.publish.results import Results, weakest_cell_costs

# Every day of 228 racks for 18 months; longer histories are shown as medians of a few days.
MAX_RACK_DAYS = 125_000
# Past this, only racks with a finding get a map of their cells.
MAX_CELLS = 150_000

_SOH = {"soh_pct": 2, "soh_low_pct": 1, "soh_high_pct": 1}
_CELL_DECIMALS = {
    **dict.fromkeys(("capacity_pct", "resistance_pct", "offset_pct", "rest_gap_mv"), 1),
    "dsrv_ratio": 2,
}
# column: label, decimals, and the least span of its axis, so that noise does not look like news
INDICATORS = {
    "relative_fade_pct": ("Fade beyond median rack (points)", 1, 4),
    "resistance_mohm": ("Resistance at 25 °C (mΩ)", 1, 0),
    "resistance_excess_pct": ("Excess resistance (%)", 1, 20),
    "share_pct": ("Share of the group's charge (%)", 1, 2),
    "lithium_shift_pct": ("Lithium shift (%)", 1, 2),
    "material_loss_pct": ("Material loss (%)", 1, 2),
    "dsra_mv_per_as": ("DSRa (mV per A s)", 4, 0),
    "current_offset_a": ("Current sensor offset (A)", 2, 1),
    "temperature_c": ("Temperature (°C)", 1, 5),
}


def chart_data(site: Site, results: Results) -> dict[str, Any]:
    warranty = site.maintenance.warranty
    return {
        "plant": site.plant.model_dump() | {"racks_per_group": site.plant.most_racks},
        "end_of_life_pct": site.model.end_of_life_pct,
        "racks": results["racks"].to_dicts(),
        "tests": _records(results, "group_tests"),
        "indicators": INDICATORS,
        "history": _history(site, results["rack_history"]),
        "cells": _cells(site, results["cells"]),
        "cell_costs": weakest_cell_costs(results).to_dicts(),
        "windows": window_maps(results.get("dsr_windows")),
        "one_to_all": _one_to_all(results.get("one_to_all")),
        "coverage": _coverage(site, results.get("coverage")),
        "guarantee": guaranteed_curve(site, warranty, PLANT) if warranty else [],
        "warranty": _records(results, "warranty"),
    }


def _records(results: Results, name: str) -> list[dict[str, Any]]:
    return results[name].to_dicts() if name in results else []


def _days_per_point(site: Site, table: pl.DataFrame) -> int:
    return math.ceil(table["date"].n_unique() / max(MAX_RACK_DAYS // len(site.plant.racks), 20))


def _history(site: Site, history: pl.DataFrame) -> dict[str, Any]:
    """Whole numbers, which pack best; `scale` turns each column back."""
    decimals = _SOH | {name: spec[1] for name, spec in INDICATORS.items()}
    present = [name for name in decimals if name in history and history[name].count()]
    if not present:
        return {"dates": [], "racks": {}, "scale": {}, "days_per_point": 1}
    step, days = _days_per_point(site, history), history["date"].unique().sort()
    # Counted from the end, so that the last point falls on the last day.
    last = days.gather(len(days) - 1 - np.arange(len(days))[::-1] // step * step)
    if step > 1:
        points = history.with_columns(pl.col("date").replace_strict(days, last))
        history = points.group_by("rack_id", "date").agg(pl.median(*present))
    dates, names = last.unique().sort(), history["rack_id"].unique().sort()
    # For each rack and date its row, or null.
    rack, day = history["rack_id"].cast(pl.Enum(names)).to_physical(), history["date"]
    places = rack.cast(int) * len(dates) + dates.search_sorted(day).cast(int)
    rows = pl.repeat(None, len(names) * len(dates), dtype=pl.UInt32, eager=True)
    rows = rows.scatter(places, pl.int_range(len(history), dtype=pl.UInt32, eager=True))
    whole = ((pl.col(n) * 10 ** decimals[n]).round().cast(pl.Int64).gather(rows) for n in present)
    parts = history.select(whole).iter_slices(len(dates))
    racks = {name: part.to_dict(as_series=False) for name, part in zip(names, parts, strict=True)}
    scale = {name: 10 ** decimals[name] for name in present}
    return {
        "dates": dates.to_list(),
        "racks": racks,
        "scale": scale,
        "days_per_point": step,
    }


def _cells(site: Site, cells: pl.DataFrame) -> dict[str, Any]:
    if cells.is_empty():
        return {}
    flagged = pl.col("finding") != ""
    if len(cells) > MAX_CELLS:
        cells = cells.filter(flagged.any().over("rack_id"))
    measures = [name for name in _CELL_DECIMALS if name in cells.columns]
    maps: dict[str, Any] = {rack_id: {} for rack_id in cells["rack_id"].unique().sort()}
    racks = cells["rack_id"].rank("dense").to_numpy() - 1
    places = ((cells["module"] - 1) * site.plant.cells_per_module + cells["cell"] - 1).to_numpy()
    for name in measures:
        values = np.full((len(maps), site.plant.cells_per_rack), None)
        values[racks, places] = _rounded(cells[name], _CELL_DECIMALS[name])
        for own, row in zip(maps.values(), values.tolist(), strict=True):
            own[name] = row
    for own in maps.values():
        own["findings"] = []
    for rack_id, *row in (
        cells.filter(flagged).select("rack_id", "module", "cell", "finding").rows()
    ):
        maps[rack_id]["findings"].append(row)
    return maps


def _rounded(column: pl.Series, decimals: int) -> np.ndarray:
    """Python's numbers, and None where unknown. Thousands of cells share a few values."""
    values, index = np.unique(column.cast(float).to_numpy(), return_inverse=True)
    rounded = [None if math.isnan(v) else round(v, decimals) for v in values.tolist()]
    return np.array(rounded, object)[index]


def _one_to_all(table: pl.DataFrame | None) -> dict[str, Any]:
    if table is None or table.is_empty():
        return {}
    groups: dict[str, Any] = {}
    table = table.select(
        "group_id", "family", "rack_id", "period", pl.col("elowv_change_pct").round(1)
    )
    values: dict[tuple[str, str], dict[tuple[str, date], float]] = defaultdict(dict)
    for group, family, rack, period, change in table.rows():
        values[group, family][rack, period] = change
    for (group, family), value in sorted(values.items()):
        racks, periods = (sorted(set(each)) for each in zip(*value, strict=True))
        groups.setdefault(group, {})[family] = {
            "periods": [f"{period:%b %Y}" for period in periods],
            "racks": racks,
            "values": [[value.get((rack, period)) for period in periods] for rack in racks],
        }
    return groups


def _coverage(site: Site, coverage: pl.DataFrame | None) -> dict[str, Any] | None:
    """One character for each rack and day: 0 no data, 1 set aside, 2 partial, 3 valid."""
    if coverage is None or coverage.is_empty():
        return None
    racks = [str(rack) for rack in site.plant.racks]
    days: list[date] = coverage["date"].unique().sort().to_list()
    days = days[-max(8 * MAX_RACK_DAYS // len(racks), 30) :]
    state = (
        pl.when(pl.col("valid") & (pl.col("coverage_pct") >= 90))
        .then(3)
        .when("valid")
        .then(2)
        .when(pl.col("reason") != "no data")
        .then(1)
        .otherwise(0)
    )
    places = coverage.filter(pl.col("rack_id").is_in(racks), pl.col("date") >= days[0]).select(
        pl.col("rack_id").replace_strict(racks, range(len(racks))),
        pl.col("date").replace_strict(days, range(len(days))),
        state,
    )
    grid = np.zeros((len(racks), len(days)), np.uint8)
    rows, columns, states = places.to_numpy().astype(np.int64).T
    grid[rows, columns] = states
    return {"dates": days, "racks": racks, "rows": [(row + 48).tobytes().decode() for row in grid]}
