"""The whole job on sites whose truth is known, scored after their last capacity test."""

import shutil

import polars as pl
import pytest

from pipelines.benchmarks.accuracy.cells import load_cells
from pipelines.benchmarks.accuracy.scoring import SCORES, beside_truth
from pipelines.benchmarks.accuracy.unseen_cells import candidates_left_out


def published(workdir, name):
    return pl.read_csv(workdir.published / "latest" / name, try_parse_dates=True)


@pytest.mark.parametrize(("name", "error", "width"), [("plant-a", 0.5, 3), ("plant-b", 1.0, 6)])
def test_simulated_plants_a_year_after_their_last_test(finished_run, name, error, width):
    site, workdir = finished_run(name)
    racks = published(workdir, "racks.csv").with_columns(date=pl.date(2020, 7, 6))
    scores = beside_truth(racks, site.file).select(**SCORES).row(0, named=True)
    assert scores["figures"] == 12
    assert scores["error"] <= error
    assert scores["spearman"] >= 0.9
    assert scores["covered_pct"] >= 75
    assert scores["width"] <= width
    faults = pl.read_csv(site.file.with_name("truth.csv")).filter(planted_fault="knee")
    assert racks.filter("knee")["rack_id"].to_list() == [faults["rack_id"][0]]
    assert racks["model_version"].to_list() == [1] * 12
    assert len(published(workdir, "rack_history.csv")) == 12 * 8
    assert published(workdir, "groups.csv")["one_to_all_score"].count() == 3


def test_measured_cells_after_their_last_test(finished_run):
    site, workdir = finished_run("calce-site")
    history = published(workdir, "rack_history.csv").filter(pl.col("date") > pl.date(2010, 10, 15))
    scores = beside_truth(history, site.file).select(**SCORES).row(0, named=True)
    assert scores["figures"] > 130
    assert scores["error"] <= 1.25


def test_measured_cells_each_left_out_whole(data):
    errors = candidates_left_out(load_cells(data), ["ridge"])
    assert len(errors["ridge"]) == 6
    assert sum(errors["ridge"].values()) / 6 <= 1.5
    assert sum(errors["estimator"].values()) / 6 <= 1.5


def test_a_rerun_changes_nothing_and_status_shows_the_ranking(finished_run, bess, tmp_path):
    site, workdir = finished_run("plant-a")
    root = shutil.copytree(workdir.root, tmp_path / "copy", symlinks=True)

    def written():
        files = [*(root / "store").rglob("*.parquet"), *(root / "published").rglob("*")]
        return {path: path.stat().st_mtime_ns for path in files}

    before = written()
    assert bess("run", site.file, "--workdir", root).status == 0
    assert written() == before
    shown = bess("status", site.file, "--workdir", root).out
    assert "as of 2020-07-07, model version 1" in shown
    assert "G02-R01" in shown
