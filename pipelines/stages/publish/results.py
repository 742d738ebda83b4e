"""The stored results, as they are published."""

from concurrent.futures import ThreadPoolExecutor
from datetime import date

import polars as pl

from pipelines.errors import InputError
from pipelines.stages.plan.planner import PLAN_TABLES
from pipelines.stages.rank.cells.ranking import BY_RACK
from pipelines.workdir import Workdir

Results = dict[str, pl.DataFrame]

_SOH = ("soh_pct", "soh_low_pct", "soh_high_pct")
# These files exist with these columns, whatever the site lacks.
_PROMISED = {
    "racks": ("rank", "rack_id", "as_of", *_SOH, "status"),
    "rack_history": ("date", "rack_id", *_SOH),
    "groups": ("rank", "group_id", "soh_pct"),
    "cells": ("cell_id", "rank", "dsrv_ratio", "finding"),
    "dsr_windows": ("month", "rack_id", "low_mv", "width_mv", "crossings", "dsr", "dsrv", "dsra"),
}


def load_results(workdir: Workdir) -> Results:
    """Every results/<name> table by name, with unknown numbers as nulls."""
    store = workdir.store
    stamps = {store.stamp(f"results/{name}") for name in PLAN_TABLES}
    if None in stamps or len(stamps) > 1:
        raise InputError(f"{workdir.root}: there is no finished plan to publish. Use `bess run`.")
    names = store.names("results")
    with ThreadPoolExecutor(2) as pool:
        tables = list(pool.map(lambda name: _tidy(store.read(name)), names))
    short = (name.removeprefix("results/").replace("/", "_") for name in names)
    results = dict(zip(short, tables, strict=True))
    for name, columns in _PROMISED.items():
        table = results.get(name, pl.DataFrame())
        missing = [pl.Series(c, [None] * len(table)) for c in columns if c not in table.columns]
        results[name] = pl.DataFrame([*table.get_columns(), *missing])
    return results


def worst_parts(results: Results, name: str, most: int) -> pl.DataFrame:
    """The first of the `cells` or `modules` in rank, less those that only their rack has placed."""
    table = results.get(name, pl.DataFrame())
    if "rank_basis" not in table.columns:
        return pl.DataFrame()
    return table.filter(pl.col("rank_basis") != BY_RACK).bottom_k(most, by="rank").sort("rank")


def weakest_cell_costs(results: Results) -> pl.DataFrame:
    """Each rack's balance, those that lose most to their smallest cell first."""
    table = results.get("balance", pl.DataFrame())
    if "weakest_cell_pct" not in table.columns:
        return pl.DataFrame()
    return table.sort("weakest_cell_pct", descending=True, nulls_last=True, maintain_order=True)


def planned_day(results: Results) -> date:
    day: date = results["plan_summary"]["as_of"][0]
    return day


def _tidy(table: pl.DataFrame) -> pl.DataFrame:
    number = pl.col(pl.Float32, pl.Float64).cast(pl.Float64)
    return table.with_columns(
        pl.when(number.is_finite()).then(number.round_sig_figs(6)),
        pl.col(pl.Categorical, pl.Enum).cast(pl.String),
    )
