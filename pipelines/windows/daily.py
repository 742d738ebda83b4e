"""The daily windows of racks and cells, read from the store in one layout."""

from collections.abc import Iterable
from datetime import date
from pathlib import Path

import numpy as np
import polars as pl

from models.indicators.freed_windows import LOWS_MV, WIDTH_MV, freed_dsrv
from pipelines.assets import Asset
from pipelines.errors import InputError
from pipelines.scope import Partition, Scope
from pipelines.site import Site, load_site
from pipelines.storage.store import Store
from pipelines.storage.tables import CELL_WINDOWS, CURVES, WINDOWS
from pipelines.workdir import Workdir

RATIOS = ("dsr", "dsrv", "dsra", "dsrv_freed")
DAILY = pl.Schema(
    {"date": date, "asset_id": str, "low_mv": int, "width_mv": int, "crossings": int}
    | dict.fromkeys(RATIOS, float)
)
_WINDOW_COLUMNS = ("date", "rack_id", "width_mv", "low_v", "crossings", *RATIOS[:3])
_CURVE_COLUMNS = ("date", "rack_id", "span", "voltage_v")


def daily_windows(
    site: Site | str | Path,
    workdir: Workdir | str | Path,
    assets: str | Iterable[str],
    start: date | None = None,
    end: date | None = None,
) -> pl.DataFrame:
    """One row for each chosen rack or cell, UTC day and voltage window that it crossed.

    `site` is the site file and `workdir` the folder of its runs. A group in `assets` stands for
    its racks, and a module for its cells. `start` and `end` are included. The columns are those
    of DAILY: `dsr`, `dsrv` and `dsrv_freed` (racks only) are in V/s, and `dsra` in V/(s A).
    Raises InputError for an identifier that is not in the plant.
    """
    site = site if isinstance(site, Site) else load_site(Path(site))
    if not isinstance(workdir, Workdir):
        workdir = Workdir.open(site, Path(workdir), create=False)
    chosen = [_in_plant(site, name) for name in ([assets] if isinstance(assets, str) else assets)]
    store, tables = workdir.store, [DAILY.to_frame()]
    racks = [rack for rack in site.plant.racks if any(each.holds(rack) for each in chosen)]
    for day in store.partitions(WINDOWS, Scope(start, end, tuple({x.group for x in racks}))):
        tables.append(rack_windows(store, day).filter(pl.col("asset_id").is_in([*map(str, racks)])))
    parts = [each for each in chosen if each.module]
    for day in store.partitions(CELL_WINDOWS, Scope(start, end, tuple({x.group for x in parts}))):
        tables.append(_cell_windows(store, day, [x for x in parts if x.group == day.group]))
    return pl.concat(tables).sort("date", "asset_id", "width_mv", "low_mv")


def rack_windows(store: Store, *partitions: Partition) -> pl.DataFrame:
    """Some days of rack windows as DAILY, less those that were filled in from neighbours."""
    curves = (store.read_if_present(day.table(CURVES), _CURVE_COLUMNS) for day in partitions)
    windows = pl.concat(store.read(day.table(WINDOWS), _WINDOW_COLUMNS) for day in partitions)
    return _with_freed(windows, [each for each in curves if each is not None])


def plant_windows(store: Store, scope: Scope) -> pl.DataFrame:
    """As `rack_windows` for all the partitions in scope, of which there must be one."""
    windows, curves = store.read_dataset(WINDOWS, scope), store.read_dataset(CURVES, scope)
    assert windows is not None
    return _with_freed(windows, [] if curves is None else [curves.select(_CURVE_COLUMNS)])


def _with_freed(windows: pl.DataFrame, curves: list[pl.DataFrame]) -> pl.DataFrame:
    """As DAILY, from the stored windows and the curves of the same days."""
    table = windows.filter(pl.col("crossings") > 0).with_columns(
        pl.col("width_mv").cast(int), low_mv=(1000 * pl.col("low_v")).round().cast(int)
    )
    freed = np.full(len(table), np.nan)
    fitted = pl.concat(curves, how="vertical_relaxed") if curves else None
    if fitted is not None and len(fitted := fitted.filter(pl.col("span").is_finite())):
        values = freed_dsrv(fitted["span"].to_numpy(), fitted["voltage_v"].to_numpy().astype(float))
        keys = ["date", "rack_id"]
        found = (
            table.with_row_index("row")
            .filter(pl.col("low_mv").is_in(LOWS_MV.tolist()), width_mv=WIDTH_MV)
            .join(fitted.select(keys).with_row_index("curve"), keys)
        )
        window = np.searchsorted(LOWS_MV, found["low_mv"].to_numpy())
        freed[found["row"].to_numpy()] = values[found["curve"].to_numpy(), window]
    column = pl.Series(np.where(np.isfinite(freed), freed, np.nan), nan_to_null=True)
    return (
        table.with_columns(asset_id="rack_id", dsrv_freed=column).select(DAILY.names()).cast(DAILY)
    )


def _cell_windows(store: Store, partition: Partition, parts: list[Asset]) -> pl.DataFrame:
    levels = ("rack", "module", "cell")
    within = (
        pl.all_horizontal(pl.col(x) == n for x, n in zip(levels, part[1:], strict=True) if n)
        for part in parts
    )
    numbers = (pl.col(level).cast(str).str.zfill(2) for level in levels)
    table = store.read(partition.table(CELL_WINDOWS)).filter(pl.any_horizontal(within))
    name = pl.format(f"{Asset(partition.group)}-R{{}}-M{{}}-C{{}}", *numbers)
    return table.with_columns(asset_id=name, dsrv_freed=None).select(DAILY.names()).cast(DAILY)


def _in_plant(site: Site, name: str) -> Asset:
    try:
        asset, plant = Asset.parse(name), site.plant
    except ValueError as error:
        raise InputError(f"{error}.") from None
    if (
        Asset(asset.group, asset.rack or 1) not in plant.racks
        or (asset.module or 1) > plant.modules_per_rack
        or (asset.cell or 1) > plant.cells_per_module
    ):
        raise InputError(f"{asset} is not in the plant that the site file describes.")
    return asset
