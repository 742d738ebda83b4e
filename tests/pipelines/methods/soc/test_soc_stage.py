import shutil

import polars as pl
import pytest

from pipelines.cli.command_output import write_json
from pipelines.errors import InputError
from pipelines.job import STAGES, run_job
from pipelines.methods.soc.stage import estimate_charge
from pipelines.registry import Registry
from pipelines.sandbox import PlantSpec, simulate_group, write_site
from pipelines.site import load_site
from pipelines.stages.publish.report.sections.soc import section
from pipelines.workdir import Workdir

pytestmark = pytest.mark.slow

SPEC = PlantSpec(groups=1, days=(0, 1, 364, 365), period_s=30, soc_tag=True)
DRIFTED = "G01-R03"


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    """A plant a year old, in which one BMS has come to read 15 points too high."""
    folder = tmp_path_factory.mktemp("plant")
    with write_site(SPEC, folder).open("a") as file:
        file.write("\n[soc]\ndays = 2\npower_kw = 30\n")
    for day in SPEC.dates[2:]:
        path = folder / "historian" / f"{day}.parquet"
        drift = 15 * pl.col("tag").cast(pl.String).str.ends_with("R03.SOC")
        pl.read_parquet(path).with_columns(pl.col("value") + drift).write_parquet(path)
    site = load_site(folder)
    run_job(site, Workdir.open(site, folder / "work"))
    return folder


@pytest.fixture
def opened(finished, tmp_path):
    site = load_site(shutil.copytree(finished, tmp_path / "copy", symlinks=True))
    return site, Workdir.open(site, tmp_path / "copy/work")


def test_the_run_publishes_charge_and_raises_the_drift(finished):
    latest = finished / "work/published/latest"
    racks = pl.read_csv(latest / "soc.csv")
    true_pct = simulate_group(SPEC, 1, SPEC.dates[-1]).true_soc_pct[:, -1]
    assert racks["soc_pct"].to_list() == pytest.approx(true_pct, abs=3.5)
    assert racks["soh_pct"].max() < 99
    assert (racks["time_to_empty_h"] * 30 / racks["energy_kwh"]).is_between(0.85, 1).all()
    assert racks["available_power_kw"].is_between(65, 85).all()
    tasks = pl.read_csv(latest / "tasks.csv").filter(action="recalibrate_soc")
    assert tasks["asset_id"].to_list() == [DRIFTED]
    assert "State of charge" in (latest / "report.html").read_text()


def test_the_report_shows_minutes(opened):
    site, workdir = opened
    racks = workdir.store.read("results/soc")
    shown = section(site, {"soc": racks})
    shortest = pytest.approx(60 * racks["time_to_empty_h"].min(), abs=0.1)
    assert shown.tables[0]["Time to empty (min)"][0] == shortest
    assert shown.figures[0].data[0].y[0] == shortest


def test_a_rerun_changes_nothing_and_lost_tables_are_rebuilt(opened):
    site, workdir = opened
    before = workdir.store.read("results/soc")
    assert estimate_charge(site, workdir).changed == 0
    for name in ("results/soc", f"soc/{SPEC.dates[-1]}/G01"):
        workdir.store.remove(name)
    estimate_charge(site, workdir)
    assert workdir.store.read("results/soc").equals(before)
    assert Registry.open(site, workdir).load_document("soc")[1]["scale"] == "bms"


def test_lower_health_shortens_the_time_to_empty(opened):
    site, workdir = opened
    before, history = (workdir.store.read(f"results/{x}") for x in ("soc", "rack_history"))
    worn = pl.when(pl.col("rack_id") == "G01-R01").then(0.9).otherwise(1) * pl.col("soh_pct")
    workdir.store.write("results/rack_history", history.with_columns(soh_pct=worn))
    estimate_charge(site, workdir)
    ratio = workdir.store.read("results/soc")["time_to_empty_h"] / before["time_to_empty_h"]
    assert ratio.to_list() == pytest.approx([0.9, 1, 1, 1], abs=0.04)


def test_a_flat_curve_without_an_anchor_gives_a_reason(opened):
    site, workdir = opened
    text = site.file.read_text().replace('"nmc"', '"lfp"').replace("rack_soc_pct", "# rack_soc_pct")
    site.file.write_text(text)
    assert "needs soc.model" in estimate_charge(load_site(site.file), workdir).warnings[0]
    assert workdir.store.read("results/soc")["soc_pct"].count() == 0


def test_a_model_file_replaces_the_fit_if_it_is_of_this_cell(opened):
    site, workdir = opened
    document = Registry.open(site, workdir).load_document("soc")[1]
    with site.file.open("a") as file:
        file.write('model = "cell.json"\n')
    write_json(site.file.parent / "cell.json", document | {"capacity_ah": 2.9})
    with pytest.raises(InputError, match="is not the cell of"):
        estimate_charge(load_site(site.file), workdir)
    write_json(site.file.parent / "cell.json", document)
    estimate_charge(load_site(site.file), workdir)
    assert set(workdir.store.read("results/soc").select("soc_scale", "model_version").rows()) == {
        ("test", "2")
    }


def test_switching_the_stage_off_withdraws_its_findings(opened):
    site, workdir = opened
    (stage,) = (stage for stage in STAGES if stage.method == "soc")
    off = site.model_copy(update={"soc": None})
    assert stage(off, workdir).changed == 2
    assert not workdir.store.exists("findings/soc")
    assert stage.is_idle(off, workdir)
    assert not stage.is_idle(site, workdir)
