import os
import shutil
from dataclasses import replace
from datetime import UTC, date, datetime

import numpy as np
import polars as pl
import pytest

from pipelines.assets import Asset
from pipelines.errors import BessError, InputError
from pipelines.historian.files import folder, load, spool
from pipelines.samples.cells import read_cells
from pipelines.samples.racks import read_racks
from pipelines.sandbox import simulate_group, write_day
from pipelines.scope import Partition, Scope
from pipelines.stages.ingest import ingest
from tests.pipelines.historian.sites import (
    SPEC,
    VOLTAGE,
    changed,
    events,
    make_site,
    stamps,
    stamps_of,
)

FIRST, SECOND = SPEC.dates
WITH_CELLS = replace(SPEC, cell_tags=True)


def hours(first, last):
    since = (pl.col("timestamp") - datetime(2022, 1, 13, tzinfo=UTC)).dt.total_hours()
    return since.is_between(first, last, closed="left")


def export(site, name, table, age=0):
    path = site.historian.path / f"{name}.parquet"
    table.write_parquet(path)
    os.utime(path, (1e9 + age, 1e9 + age))
    return path


@pytest.fixture(scope="module")
def clean(tmp_path_factory):
    return stamps_of(tmp_path_factory.mktemp("clean"), events())


def test_values_come_back_as_they_were_given(tmp_path):
    site, workdir = make_site(tmp_path, events().sample(fraction=1, shuffle=True, seed=1))
    assert ingest(site, workdir).changed == 4
    given = events().filter(hours(0, 24), tag=VOLTAGE)
    rack = read_racks(site, workdir, Partition(FIRST, 1))[1]
    assert rack.voltage_v.tolist() == given["value"].to_list()
    assert rack.time_s.tolist() == given["timestamp"].dt.epoch("s").to_list()


def test_an_unchanged_file_is_not_opened_again(tmp_path, monkeypatch):
    site, workdir = make_site(tmp_path, events())
    ingest(site, workdir)
    monkeypatch.setattr(load, "read_export", None)
    assert ingest(site, workdir).changed == 0


def test_overlapping_files_merge_and_may_then_be_deleted(tmp_path, clean):
    site, workdir = make_site(tmp_path)
    for n, span in enumerate([hours(0, 20), hours(10, 30), hours(30, 48)]):
        path = export(site, f"part{n}", events().filter(span), n)
        assert ingest(site, workdir).warnings == ()
        path.unlink()
    assert ingest(site, workdir).changed == 0
    assert stamps(workdir) == clean


def test_a_file_written_over_with_later_hours_loses_nothing(tmp_path, clean):
    site, workdir = make_site(tmp_path)
    for n, span in enumerate([hours(0, 20), hours(15, 40), hours(40, 48)]):
        export(site, "latest", events().filter(span), n)
        ingest(site, workdir)
    assert stamps(workdir) == clean


def test_a_corrected_file_withdraws_its_old_rows_but_not_those_of_others(tmp_path):
    site, workdir = make_site(tmp_path)
    export(site, "whole", events())
    export(site, "part", events().filter(hours(26, 27)), 1)
    ingest(site, workdir)
    export(site, "whole", events().filter(~hours(25, 30)), 2)
    assert ingest(site, workdir).changed == 2
    expected = events().filter(~hours(25, 30) | hours(26, 27))
    assert stamps(workdir) == stamps_of(tmp_path / "clean", expected)


@pytest.mark.parametrize("order", [(0, 1), (1, 0)])
def test_the_newer_of_two_files_wins_whichever_arrives_first(tmp_path, order, clean):
    site, workdir = make_site(tmp_path)
    tables = [changed(events(), hours(3, 4) & (pl.col("tag") == VOLTAGE), 3.0), events()]
    for age in order:
        export(site, f"part{age}", tables[age], age)
        outcome = ingest(site, workdir)
    assert "60 values differ" in outcome.warnings[0]
    assert stamps(workdir) == clean


def test_a_corrected_time_zone_leaves_nothing_behind(tmp_path, clean):
    naive = events().with_columns(pl.col("timestamp").dt.replace_time_zone(None))
    ingest(*make_site(tmp_path, naive, zone="Asia/Tokyo"))
    site, workdir = make_site(tmp_path)
    ingest(site, workdir)
    assert clean.items() <= stamps(workdir).items()
    assert read_racks(site, workdir, Partition(date(2022, 1, 12), 1)) == {}


def test_lost_and_damaged_partitions_are_rebuilt(tmp_path, clean):
    site, workdir = make_site(tmp_path)
    export(site, "a", events().filter(hours(0, 12)))
    export(site, "b", events().filter(hours(12, 48)))
    ingest(site, workdir)
    workdir.store.remove(Partition(FIRST, 1).table("samples"))
    (workdir.root / "store/samples" / str(SECOND) / "G02.parquet").write_bytes(b"PAR1")
    with pytest.raises(BessError, match="damaged"):
        read_racks(site, workdir, Partition(SECOND, 2))
    assert ingest(site, workdir).changed == 2
    assert stamps(workdir) == clean


def test_scopes_add_up_to_the_whole(tmp_path, clean):
    site, workdir = make_site(tmp_path, events())
    assert ingest(site, workdir, Scope(SECOND, SECOND, (2,))).changed == 1
    assert list(stamps(workdir)) == [f"samples/{SECOND}/G02"]
    assert ingest(site, workdir).changed == 3
    assert stamps(workdir) == clean


@pytest.mark.parametrize("writes", range(7))
def test_a_run_that_dies_at_any_write_is_completed_by_the_next(
    tmp_path, monkeypatch, writes, clean
):
    site, workdir = make_site(tmp_path)
    export(site, "part", events().filter(hours(20, 28)))
    export(site, "whole", changed(events(), pl.col("tag") == VOLTAGE, 3.0), 1)
    ingest(site, workdir)
    export(site, "whole", events().filter(~hours(22, 26)), 2)
    left, put = iter(range(writes)), workdir.store._put

    def dying(*written):
        if next(left, None) is None:
            raise KeyboardInterrupt
        put(*written)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(workdir.store, "_put", dying)
        ingest(site, workdir)
    ingest(site, workdir)
    assert stamps(workdir) == clean


def test_a_file_larger_than_the_spool_gives_the_same(tmp_path, monkeypatch, clean):
    monkeypatch.setattr(spool, "MEMORY_BYTES", 50_000)
    assert stamps_of(tmp_path, events().sort("timestamp")) == clean


def test_a_bad_file_is_named_and_the_others_are_stored(tmp_path, clean):
    site, workdir = make_site(tmp_path, events())
    (site.historian.path / "broken.parquet").write_bytes(b"PAR1 and no more")
    with pytest.raises(InputError, match=r"broken\.parquet: not a readable Parquet"):
        ingest(site, workdir)
    assert stamps(workdir) == clean


def test_a_missing_or_empty_folder_names_the_key(tmp_path):
    site, workdir = make_site(tmp_path)
    with pytest.raises(InputError, match=r"no Parquet, CSV or Excel file.*historian\.path"):
        ingest(site, workdir)
    site.historian.path.rmdir()
    with pytest.raises(InputError, match=r"no such file or folder \(historian\.path"):
        ingest(site, workdir)


def test_an_unknown_tag_names_the_template_and_the_nearest_name(tmp_path, clean):
    site, workdir = make_site(tmp_path, events(), edit=("VCELL_AVG", "VCEL_AVG"))
    for _ in range(2):
        with pytest.raises(InputError, match=f"rack_mean_cell_voltage_v: unknown tag.*: {VOLTAGE}"):
            ingest(site, workdir)
    ingest(*make_site(tmp_path))
    assert stamps(workdir) == clean


def test_one_absent_tag_and_an_absent_optional_signal_only_warn(tmp_path):
    table = events().filter(pl.col("tag") != VOLTAGE, ~pl.col("tag").str.ends_with(".T"))
    optional, single = ingest(*make_site(tmp_path, table)).warnings
    assert "rack_temperature_c: unknown tag" in optional
    assert VOLTAGE in single


def test_racks_may_share_a_voltage_tag_but_not_a_current_tag(tmp_path):
    site, workdir = make_site(tmp_path, events(), edit=("R{rack:02}.VCELL", "R01.VCELL"))
    ingest(site, workdir)
    racks = read_racks(site, workdir, Partition(FIRST, 1))
    assert np.array_equal(racks[1].voltage_v, racks[3].voltage_v)
    with pytest.raises(InputError, match="stands for two assets"):
        ingest(*make_site(tmp_path, edit=("R{rack:02}.I", "R01.I")))


def cells_site(folder, rewrite=None, **how):
    site, workdir = make_site(folder, spec=WITH_CELLS, **how)
    write_day(WITH_CELLS, site.historian.path, FIRST)
    for path in list(site.historian.path.glob("*cells*")) if rewrite else ():
        rewrite(pl.read_parquet(path)).write_csv(path.with_suffix(".csv"))
        path.unlink()
    return site, workdir


def as_long(wide):
    return wide.unpivot(index="timestamp", variable_name="tag").sort("timestamp")


@pytest.mark.parametrize("rewrite", [None, as_long, pl.DataFrame.reverse])
def test_cell_voltages_reach_their_store_and_are_rebuilt_if_lost(tmp_path, rewrite):
    site, workdir = cells_site(tmp_path, rewrite)
    ingest(site, workdir)
    for dataset in ("cell_samples", "cell_index"):
        shutil.rmtree(workdir.root / "store" / dataset)
    assert ingest(site, workdir).changed == 2
    stored = read_cells(workdir.store, site.plant, FIRST, Asset(2, 3))
    truth = simulate_group(WITH_CELLS, 2, FIRST).cell_voltage_v(3)
    assert np.array_equal(stored.millivolts, np.rint(truth * 1000))


def test_a_group_forgets_the_deleted_files_of_other_groups(tmp_path):
    site, workdir = cells_site(tmp_path)
    ingest(site, workdir)
    (path,) = site.historian.path.glob("*G02-R03*")
    content = workdir.store.read_json("ingest/files/G02")["files"][path.name]["content"]

    def known():
        return [content in str(workdir.store.read_json(f"ingest/files/G0{n}")) for n in (1, 2)]

    assert known() == [True, True]
    away = path.rename(tmp_path / path.name)
    assert ingest(site, workdir).changed == 0
    assert known() == [False, True]
    away.rename(path)
    assert ingest(site, workdir).changed == 0


@pytest.mark.parametrize("groups", [None, (1,)])
def test_the_files_of_other_groups_are_read_once(tmp_path, monkeypatch, groups):
    site, workdir = cells_site(tmp_path)
    ingest(site, workdir, Scope(groups=groups))
    (path,) = site.historian.path.glob("*G02-R03*")
    assert path.name not in workdir.store.read_json("ingest/files/G01")["files"]
    digested, digest = [], folder._digest
    monkeypatch.setattr(folder, "_digest", lambda path: digested.append(path) or digest(path))
    monkeypatch.setattr(load, "read_export", None)
    for touched in (False, True, False):
        if touched:
            os.utime(path, (1e9, 1e9))
        assert ingest(site, workdir, Scope(groups=groups)).changed == 0
    assert digested == [path]


def test_a_file_of_another_group_that_is_overwritten_is_read_again(tmp_path):
    site, workdir = cells_site(tmp_path)
    (ours,), (theirs,) = (site.historian.path.glob(f"*G0{n}-R03*") for n in (1, 2))
    away = ours.rename(tmp_path / ours.name)
    ingest(site, workdir, Scope(groups=(1,)))
    away.replace(theirs)
    assert ingest(site, workdir, Scope(groups=(1,))).changed == 1
    assert len(read_cells(workdir.store, site.plant, FIRST, Asset(1, 3)))


def test_cells_in_millivolts_name_the_key_that_mends_them(tmp_path):
    site, workdir = cells_site(tmp_path, lambda wide: wide.with_columns(pl.col(pl.Float64) * 1000))
    with pytest.raises(InputError, match=r'historian\.units\.cell_voltage_v = "mV"'):
        ingest(site, workdir)
    ingest(*make_site(tmp_path, spec=WITH_CELLS, historian='units.cell_voltage_v = "mV"'))
    assert read_cells(workdir.store, site.plant, FIRST, Asset(1, 1)).millivolts.min() > 3000
