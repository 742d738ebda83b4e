from datetime import date

import numpy as np
import polars as pl
import pytest
from fastexcel import read_excel

from pipelines.errors import InputError
from pipelines.job import run_job
from pipelines.sandbox import Fault, PlantSpec
from pipelines.scope import Scope
from pipelines.stages.rank.cells.ranking import RACK_HEALTH, rank_cells
from pipelines.stages.rank.cells.stage import find_weak_cells
from pipelines.stages.rank.windows import summarise_windows
from pipelines.storage.store import Store
from pipelines.storage.tables import CELL_WINDOWS
from pipelines.windows import daily_windows

START = PlantSpec().start
SMALL = {"G01-R01-M01-C02", "G01-R03-M02-C09", "G02-R02-M02-C04"}
RESISTIVE = "G02-R01-M01-C05"
FAULTS = (
    *(Fault("low_capacity", cell, START) for cell in sorted(SMALL)),
    Fault("high_resistance", RESISTIVE, START),
)
SPEC = PlantSpec(
    2, 3, 2, 12, days=(0, 1, 40, 41, 42), test_days=(0,), cell_tags=True, faults=FAULTS
)


@pytest.fixture(scope="module")
def plant(make_plant):
    made = make_plant(SPEC)
    run_job(made.site, made.workdir)
    return made


def published(plant, name):
    return pl.read_csv(plant.workdir.published / "latest" / f"{name}.csv")


def test_small_cells_hold_the_first_ranks_and_resistance_shows_in_dsrv(plant):
    cells = published(plant, "cells").sort("rank")
    assert cells["rank"].to_list() == list(range(1, 145))
    assert set(cells["cell_id"][:3]) == SMALL
    assert cells["dsrv_ratio"].count() >= 0.95 * len(cells)
    assert cells.sort("dsrv_ratio", nulls_last=False)["cell_id"][-1] == RESISTIVE
    racks = dict(published(plant, "racks").select("rack_id", "soh_pct").rows())
    for rack, soh in cells.select("rack_id", "soh_pct").head(3).rows():
        assert soh == pytest.approx(0.92 * racks[rack], abs=1.5)
    modules = published(plant, "modules").sort("rank")
    assert modules.select("weakest_cell_id", "soh_pct")[:3].rows() == (
        cells.select("cell_id", "soh_pct")[:3].rows()
    )


def test_the_workbook_lists_the_worst_and_what_they_cost(plant):
    book = read_excel(plant.workdir.published / "latest" / "plan.xlsx")
    assert set(book.load_sheet("Worst cells").to_polars()["Cell"][:3]) == SMALL
    costs = book.load_sheet("Cost of weakest cell").to_polars()
    assert set(costs["Weakest cell"][:3]) == SMALL and len(costs) == 6
    assert costs["Costs (% of usable)"][:3].to_list() == pytest.approx([8] * 3, abs=1.5)


def test_a_month_is_the_median_of_its_days(plant):
    days = daily_windows(plant.folder / "site.toml", plant.workdir.root, "G01-R02", SPEC.dates[2])
    month = published(plant, "dsr_windows").filter(
        rack_id="G01-R02", month=f"{SPEC.dates[2]:%Y-%m}"
    )
    most = month.sort("crossings").row(-1, named=True)
    own = days.filter(low_mv=most["low_mv"], width_mv=most["width_mv"])
    assert (most["days"], most["crossings"]) == (3, own["crossings"].sum())
    for name in ("dsr", "dsrv", "dsra", "dsrv_freed"):
        assert most[name] == pytest.approx(own[name].median(), rel=1e-4)


def test_daily_windows_of_groups_modules_and_cells(plant):
    day = SPEC.dates[1]
    found = daily_windows(plant.site, plant.workdir, ["G02", "G01-R01-M02", RESISTIVE], day, day)
    cells = {f"G01-R01-M02-C{n:02}" for n in range(1, 13)}
    assert set(found["asset_id"]) == {"G02-R01", "G02-R02", "G02-R03", RESISTIVE, *cells}
    stored = plant.store.read(f"{CELL_WINDOWS}/{day}/G02").filter(rack=1, module=1, cell=5)
    assert sorted(found.filter(asset_id=RESISTIVE)["dsrv"]) == sorted(stored["dsrv"])
    nothing = daily_windows(plant.site, plant.workdir, "G01", end=date(2000, 1, 1))
    assert nothing.is_empty() and nothing.schema == found.schema


@pytest.mark.parametrize("name", ["rack 1", "G03", "G01-R04", "G01-R01-M03", "G01-R01-M01-C13"])
def test_an_unknown_asset_is_refused(plant, name):
    with pytest.raises(InputError, match=name):
        daily_windows(plant.site, plant.workdir, name)


def test_a_new_day_reads_no_earlier_days_windows(plant, tmp_path, monkeypatch):
    copy, stages, read = plant.copy(tmp_path), (find_weak_cells, summarise_windows), []
    for name in copy.store.names("cell_dsrv")[-2:]:
        copy.store.remove(name)
    for stage in stages:
        stage(copy.site, copy.workdir, Scope(end=SPEC.dates[-2]))
    real = Store._read_arrow
    monkeypatch.setattr(Store, "_read_arrow", lambda s, n, how: read.append(n) or real(s, n, how))
    assert all(stage(copy.site, copy.workdir).changed for stage in stages)

    def days(dataset):
        return {date.fromisoformat(n.split("/")[1]) for n in read if n.startswith(f"{dataset}/")}

    assert days(CELL_WINDOWS) == days("windows") == {SPEC.dates[-1]}
    assert copy.result("dsr_windows").equals(plant.result("dsr_windows"))
    assert not any(stage(copy.site, copy.workdir).changed for stage in stages)


@pytest.mark.parametrize("soh", [(95.0, 90.0), (None, None), (95.0, None)])
def test_cells_without_a_capacity_get_a_place_but_no_soh(soh):
    rows = [
        ("sound", "A", 100.0, "", 0.0),
        ("small", "A", 88.0, "low_capacity", 0.0),
        ("unread", "A", None, "sensor", None),
        ("large", "A", 101.0, "", 0.0),
        ("sunk", "A", None, "abnormal_voltage", -90.0),
        ("leaking", "A", None, "self_discharge", -40.0),
        ("worn", "B", 100.0, "", 0.0),
    ]
    names = ["cell_id", "rack_id", "capacity_pct", "finding", "rest_gap_mv"]
    racks = pl.DataFrame([["A", "B"], list(soh), [0.0, 5.0]], RACK_HEALTH, orient="col")
    ranked = rank_cells(pl.DataFrame(rows, names, orient="row"), racks).sort("rank")
    assert " ".join(ranked["cell_id"]) == "small leaking sunk worn sound unread large"
    assert ranked["rank_basis"][[1, 2, 5]].to_list() == ["voltage", "voltage", "rack"]
    assert np.isnan(ranked["soh_pct"].to_numpy()[[1, 2, 5]]).all()
    assert ranked["soh_pct"][0] == (soh[0] and 83.6)
