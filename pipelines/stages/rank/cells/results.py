"""The result tables of cells, modules and balance."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import fields
from datetime import date

import numpy as np
import polars as pl

from models.cells.balance import assess_balance
from models.cells.compare import LEAST_CELLS
from models.cells.findings import Cause, CellDays, Thresholds, Verdicts, judge_cells
from models.cells.peers import Outliers, find_outliers
from pipelines.assets import Asset
from pipelines.samples.cells import cell_names
from pipelines.site import Site
from pipelines.stages.rank.cells.peers import describe_outliers
from pipelines.stages.rank.cells.wording import ABNORMAL, GRAVEST_FIRST, Wording, describe

CELLS = pl.Schema(
    {"cell_id": str, "rack_id": str, "module_id": str, "module": int, "cell": int, "as_of": date}
    | {"finding": str, "size": float, "size_unit": str, "evidence": str}
    | dict.fromkeys(("capacity_pct", "resistance_pct", "offset_pct", "drift_pct_per_day"), float)
    | {"days": int, "status": str, "method": str, "rest_gap_mv": float}
)
BALANCE = pl.Schema(
    {"rack_id": str, "as_of": date}
    | dict.fromkeys(("recoverable_kwh", "recoverable_pct", "weakest_cell_kwh", "ageing_kwh"), float)
    | dict.fromkeys(("limiting_cell_id", "charge_limit_cell_id", "discharge_limit_cell_id"), str)
    | {"status": str, "weakest_cell_id": str, "weakest_cell_pct": float}
)
_STATUSES = (
    "ok",
    "no cell voltages for this rack",
    f"a rack needs {LEAST_CELLS} cells to compare them",
    "no reading",
    "no valid day has a long stretch that moves charge, and no day a time of low current",
    "no valid day has a long stretch that moves charge, so only its voltage was compared",
    "the voltage curve is too flat, or the charge too poorly counted, for capacity and offset",
    "the current varies too little to tell resistance",
)

_WORDING = pl.Schema({name: CELLS[name] for name in ("finding", "size", "size_unit", "evidence")})
_FITTED = [field.name for field in fields(CellDays)][1:]
_AT_REST = ["rest_gap_mv", "rest_rate"]


def judge_group(
    site: Site,
    group: int,
    features: pl.DataFrame | None,
    renewed: Sequence[tuple[Asset, date]],
    past: Callable[[], pl.DataFrame] = pl.DataFrame,
) -> pl.DataFrame:
    """One row for each cell of a group. Days up to a part's renewal say nothing of the new part.

    `past` reads a longer run of features, by which a cell that lies apart is followed.
    """
    plant, settings, numbers = site.plant, site.cells, site.plant.racks_of(group)
    names, racks = cell_names(plant), [str(Asset(group, rack)) for rack in numbers]
    last = {} if features is None else dict(features.group_by("rack").agg(pl.max("date")).rows())
    limits = Thresholds(
        settings.low_capacity_pct / 100,
        settings.high_resistance_pct / 100,
        settings.imbalance_pct / 100,
        settings.self_discharge_pct_per_day / 100,
        settings.min_deviations,
    )
    days, values = _by_day(site, group, features, renewed)
    verdicts = judge_cells(CellDays(days, *values[: len(_FITTED)]), limits)
    outliers, by_peers = _outliers(site, verdicts, *values[len(_FITTED) :])
    words = {(r, c): describe(verdicts, (r, c)) for r, c in np.argwhere(verdicts.cause).tolist()}

    def in_place() -> pl.DataFrame:
        rows = past()
        index = (pl.col("module").cast(int) - 1) * plant.cells_per_module + pl.col("cell") - 1
        return rows.filter(~of_old_parts(group, rows, renewed)).with_columns(index=index)

    words |= {(r, c): said for r, c, said in describe_outliers(outliers, by_peers, in_place)}
    worded = np.zeros(verdicts.cause.shape, np.int64)
    for number, place in enumerate(words, 1):
        worded[place] = number
    wordings = pl.DataFrame([Wording("", np.nan, "", ""), *words.values()], _WORDING, orient="row")
    compared = np.isfinite(outliers.gap_mv)
    fitted = (verdicts.days > 0) | (verdicts.cause > 0)
    methods = np.select([by_peers, fitted, compared], [1, 2, 1], 0)
    in_group, in_rack = np.divmod(np.arange(verdicts.cause.size), len(names))
    module, cell = np.divmod(in_rack, plant.cells_per_module)
    rack_ids, cell_ids = pl.Series(racks)[in_group], pl.Series(names)
    stored = np.array([rack in last for rack in numbers])
    codes = _status_codes(verdicts, stored[:, None], by_peers, compared)
    columns = [
        rack_ids + ("-" + cell_ids)[in_rack],
        rack_ids,
        rack_ids + ("-" + cell_ids.str.split("-").list.first())[in_rack],
        module + 1,
        cell + 1,
        pl.Series([last.get(rack) for rack in numbers], dtype=pl.Date)[in_group],
        *wordings[worded.ravel()],
        np.round(100 * verdicts.capacity.ravel(), 2),
        np.round(100 * verdicts.resistance.ravel(), 1),
        np.round(100 * verdicts.offset.ravel(), 2) + 0.0,
        np.round(100 * verdicts.drift_per_day.ravel(), 3) + 0.0,
        verdicts.days.ravel(),
        pl.Series(_STATUSES)[codes.ravel()],
        pl.Series(["", "peers", "regression"])[methods.ravel()],
        np.round(outliers.gap_mv.ravel(), 1) + 0.0,
    ]
    table = pl.DataFrame(dict(zip(CELLS, columns, strict=True)), CELLS)
    return table.fill_nan(None).with_columns(pl.col("size").round(2))


def _outliers(
    site: Site, verdicts: Verdicts, gap_mv: np.ndarray, rate: np.ndarray
) -> tuple[Outliers, np.ndarray]:
    """The comparison at low current, and the cells for which it has the word."""
    # Where the regression has judged a cell, only a gap that it plainly missed overrules it.
    least_mv = site.cells.rest_gap_mv * np.where(np.isfinite(verdicts.offset), 3, 1)
    outliers = find_outliers(gap_mv, rate, least_mv, site.cells.min_deviations)
    # A reading far from the rest that a cell could really have need not be its sensor's.
    return outliers, outliers.apart & np.isin(verdicts.cause, (Cause.NONE, Cause.APART))


def with_hazards(cells: pl.DataFrame, hazards: pl.DataFrame) -> pl.DataFrame:
    """Name the cells whose voltage was a hazard, unless a finding says what is wrong with them."""
    open_to = cells.filter(pl.col("finding").is_in(["", "sensor"]))["cell_id"].implode()
    named = hazards.filter(pl.col("asset_id").is_in(open_to)).sort(
        "date", descending=True, maintain_order=True
    )
    findings = named.unique("asset_id", keep="first").select(
        "evidence",
        cell_id="asset_id",
        finding=pl.lit(ABNORMAL),
        size="extreme",
        size_unit="unit",
        status=pl.lit("ok"),
        method=pl.lit("limits"),
    )
    return cells.update(findings, on="cell_id")


def of_old_parts(
    group: int, features: pl.DataFrame, renewed: Sequence[tuple[Asset, date]]
) -> pl.Expr:
    """Which of a group's daily rows are of a part that was renewed by their last day."""
    last, old = features["date"].max(), [pl.lit(False)]
    for asset, when in renewed:
        if asset.group == group and isinstance(last, date) and when <= last:
            if asset.module and "module" not in features.columns:
                asset = Asset(asset.group, asset.rack)
            place = zip(("rack", "module", "cell"), asset[1:], strict=True)
            within = [pl.col(level) == number for level, number in place if number]
            old.append(pl.all_horizontal(pl.col("date") <= when, *within))
    return pl.any_horizontal(old)


def _by_day(
    site: Site, group: int, features: pl.DataFrame | None, renewed: Sequence[tuple[Asset, date]]
) -> tuple[np.ndarray, np.ndarray]:
    """The days, and the values by quantity, day, rack and cell."""
    plant, names = site.plant, [*_FITTED, *_AT_REST]
    layout = len(plant.racks_of(group)), plant.modules_per_rack, plant.cells_per_module
    if features is None or features.is_empty():
        return np.zeros(1), np.full((len(names), 1, layout[0], plant.cells_per_rack), np.nan)
    features = features.with_columns(
        pl.lit(np.nan).alias(name) for name in names if name not in features.columns
    )
    features = features.filter(pl.col("module") <= layout[1], pl.col("cell") <= layout[2])
    days = np.unique(features["date"].to_numpy())
    features = features.filter(~of_old_parts(group, features, renewed))
    row = np.searchsorted(days, features["date"].to_numpy())
    rack, module, cell = features.select("rack", "module", "cell").to_numpy().T - 1
    values = np.full((len(names), len(days), *layout), np.nan)
    values[:, row, rack, module, cell] = features.select(names).to_numpy().T
    return days.astype(float), values.reshape(len(names), len(days), layout[0], -1)


def _status_codes(
    verdicts: Verdicts, stored: np.ndarray, by_peers: np.ndarray, compared: np.ndarray
) -> np.ndarray:
    reasons = (
        (verdicts.cause > 0) | by_peers,
        ~stored,
        np.array(verdicts.cause.shape[1] < LEAST_CELLS),
        ~verdicts.recorded & ~compared & verdicts.moved,
        (verdicts.days == 0) & ~compared,
        verdicts.days == 0,
        np.isnan(verdicts.capacity + verdicts.offset),
        np.isnan(verdicts.resistance),
    )
    return np.select(np.broadcast_arrays(*reasons), range(len(reasons)), 0)


def roll_up_modules(cells: pl.DataFrame) -> pl.DataFrame:
    named = pl.col("finding") != ""
    order = {finding: place for place, finding in enumerate((*GRAVEST_FIRST, ""))}
    gravity = pl.col("finding").replace_strict(order, return_dtype=pl.Int8)
    worst_first = cells.sort(
        "module_id", gravity, -pl.col("size"), "capacity_pct", nulls_last=True, maintain_order=True
    )
    judged = named.any() | pl.col("capacity_pct").is_not_null().any()
    return worst_first.group_by("module_id", maintain_order=True).agg(
        pl.col("rack_id", "module", "as_of").first(),
        findings=named.sum().cast(pl.Int64),
        finding=pl.col("finding").first(),
        worst_cell_id=pl.when(judged).then(pl.col("cell_id").first()),
        min_capacity_pct=pl.min("capacity_pct"),
        max_resistance_pct=pl.max("resistance_pct"),
        offset_spread_pct=(pl.max("offset_pct") - pl.min("offset_pct")).round(2),
    )


def balance_racks(site: Site, cells: pl.DataFrame, soh_pct: Mapping[str, float]) -> pl.DataFrame:
    """Energies are shares of the nameplate's, less what the rack has lost to ageing."""
    rows = []
    needed = cells.select("rack_id", "cell_id", "as_of", "status", "capacity_pct", "offset_pct")
    for (rack_id,), rack in needed.group_by("rack_id", maintain_order=True):
        health = soh_pct.get(str(rack_id))
        row = {"rack_id": rack_id, "as_of": rack["as_of"][0]}
        if health is not None:
            row["ageing_kwh"] = round(site.rack_nominal_kwh * max(0, 1 - health / 100), 2)
        capacity, offset = (rack[name].to_numpy() / 100 for name in ("capacity_pct", "offset_pct"))
        if balance := assess_balance(capacity, offset):
            energy_kwh, ids = site.rack_nominal_kwh * (health or 100) / 100, rack["cell_id"]
            row |= {
                "recoverable_kwh": round(balance.recoverable * energy_kwh, 2),
                "recoverable_pct": round(100 * balance.recoverable, 2),
                "weakest_cell_kwh": round(balance.weakest_cell_loss * energy_kwh, 2),
                "weakest_cell_pct": round(100 * balance.weakest_cell_loss, 2),
                "weakest_cell_id": ids[balance.smallest],
                "limiting_cell_id": ids[balance.limiting],
                "charge_limit_cell_id": ids[balance.fills_first],
                "discharge_limit_cell_id": ids[balance.empties_first],
                "status": "ok",
            }
        else:
            reasons = rack["status"].filter(rack["status"] != "ok").mode().sort()
            row["status"] = reasons[0] if len(reasons) else "most of its sensors are faulty"
        rows.append(row)
    return pl.DataFrame(rows, BALANCE)
