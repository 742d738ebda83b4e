"""Runs that skip what has not changed give what a run from nothing gives."""

import shutil
import subprocess
import sys
from dataclasses import replace

import polars as pl
import pytest

from pipelines.job import run_job
from pipelines.sandbox import PlantSpec, write_day, write_site
from pipelines.site import load_site
from pipelines.storage.store import Store
from pipelines.workdir import Workdir

SPEC = PlantSpec(1, 3, days=(0, 1, 2, 31, 32, 33), period_s=30)
SETTINGS = "[model]\nretrain_days = 1\n"


def run(folder, work="work"):
    site = load_site(folder / "site.toml")
    return run_job(site, Workdir.open(site, folder / work))


@pytest.fixture(scope="module")
def ran(tmp_path_factory):
    folder = tmp_path_factory.mktemp("settled")
    path = write_site(SPEC, folder)
    path.write_text(path.read_text() + SETTINGS)
    run(folder)
    return folder


def test_nothing_new_loads_no_heavy_library(ran):
    run(ran)
    script = (
        "import sys\nfrom pipelines.cli import main\n"
        f"try: main(['run', {str(ran / 'site.toml')!r}, '-w', {str(ran / 'work')!r}])\n"
        "except SystemExit: print(*sys.modules)"
    )
    out = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stdout
    assert "nothing new" in out and "Most degraded racks" in out
    heavy = {"mlflow", "great_expectations", "dask", "numba", "scipy", "sklearn", "plotly"}
    assert not heavy & set(out.split())


def test_a_deleted_publication_is_new_work(ran):
    run(ran)
    (ran / "work/published/latest/racks.csv").unlink()
    assert run(ran) == 1 and run(ran) == 0


def test_a_new_day_opens_no_old_one_and_a_late_change_is_still_found(ran, monkeypatch):
    run(ran)
    opened = []
    for method in ("footer", "opened", "opened_bare"):
        real = getattr(Store, method)
        monkeypatch.setattr(
            Store, method, lambda s, name, f=real: opened.append(name) or f(s, name)
        )
    write_day(SPEC, ran / "historian", SPEC.date_of(34))
    monkeypatch.setattr("pipelines.stages.train.stage._due", lambda *arguments: False)
    run(ran)
    assert any(str(SPEC.date_of(34)) in name for name in opened)
    # One-to-All looks at its reference month, which costs the same however long the history.
    assert {name.split("/")[0] for name in opened if str(SPEC.date_of(1)) in name} <= {"segments"}
    monkeypatch.undo()

    write_day(replace(SPEC, seed=1), ran / "historian", SPEC.date_of(1))
    run(ran), run(ran, "afresh")
    for name in ("coverage", "one_to_all", "dsr_windows", "rack_history"):
        kept, afresh = (
            pl.read_csv(ran / work / f"published/latest/{name}.csv").drop(
                "model_version", strict=False
            )
            for work in ("work", "afresh")
        )
        assert len(kept) and kept.equals(afresh), name
    shutil.rmtree(ran / "work/scratch")
    assert run(ran) == 0


def test_the_command_leaves_great_expectations_and_mlflow_to_other_processes(ran):
    run(ran)
    quality = sorted((ran / "work/store/quality").rglob("*.parquet"))[-1]
    judged = pl.read_parquet(quality)
    quality.unlink()
    shutil.rmtree(ran / "work/data_docs")
    ranked = pl.read_parquet(racks := ran / "work/store/results/racks.parquet")
    racks.unlink()
    script = (
        "import os, sys\nfrom pipelines.cli import main\nos.cpu_count = lambda: 2\n"
        "try: main()\nexcept SystemExit: print(*sys.modules)"
    )
    command = [sys.executable, "-c", script, "run", ran / "site.toml", "-w", ran / "work"]
    done = subprocess.run(command, capture_output=True, text=True)
    assert "3 rack-days valid" in done.stdout and "Traceback" not in done.stderr
    assert {"great_expectations", "mlflow"}.isdisjoint(done.stdout.split())
    assert ranked["soh_pct"].count() and pl.read_parquet(racks).equals(ranked)
    assert pl.read_parquet(quality).equals(judged)
    assert any("spikes_pct" in page.read_text() for page in ran.glob("work/data_docs/**/*.html"))
    assert not list((ran / "work/scratch").glob("tmp*"))
