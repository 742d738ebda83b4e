"""Racks whose evidence is noisy, broken, of another kind or missing."""

import json
from dataclasses import replace

import numpy as np
import polars as pl
import pytest
from scipy.signal import lfilter

from pipelines.benchmarks.accuracy.scoring import SCORES, beside_truth, estimate_site
from pipelines.health.inputs import load_curves, load_set_aside
from pipelines.health.model import HealthModel
from pipelines.records.files import read_capacity_tests
from pipelines.registry.review import _racks, layout_tag
from pipelines.sandbox import Fault, PlantSpec, write_day, write_site
from pipelines.site import load_site
from pipelines.stages.indicators.curves import with_all_columns
from pipelines.stages.rank.assess import assess
from pipelines.stages.train.fit import fit_plant
from pipelines.workdir import Workdir

SMALL = PlantSpec(groups=1, racks_per_group=3, days=(0, 1, 365, 366, 728, 729), test_days=(0, 365))
SMALL = replace(SMALL, period_s=30)


class Run:
    def __init__(self, spec, folder, edit=None, then=None, site_toml=None):
        """`edit` changes each day's samples, and `then` is the spec of the days from 700 on."""
        self.file = write_site(spec, folder)
        self.file.write_text(site_toml or self.file.read_text())
        for day in then.dates[-2:] if then else ():
            write_day(then, folder / "historian", day)
        for path in sorted((folder / "historian").iterdir()) if edit else ():
            edit(pl.read_parquet(path).cast({"tag": pl.String})).write_parquet(path)
        found = estimate_site(self.file, folder / "work")
        self.site, self.model = load_site(self.file), found.course.model
        self.workdir = Workdir.open(self.site, folder / "work")
        self.curves = load_curves(self.site, self.workdir)
        self.racks = found.assessment.racks.sort("rack_id")

    def scores(self):
        scored = beside_truth(self.racks.with_columns(date="as_of"), self.file)
        return scored.select(**SCORES).row(0, named=True)


def added_to(suffix, amounts):
    def edit(samples):
        own = pl.col("tag").str.ends_with(suffix)
        return samples.with_columns(pl.col("value") + own * pl.Series(amounts(len(samples))))

    return edit


@pytest.fixture(scope="module")
def plain(tmp_path_factory):
    return Run(replace(SMALL, period_s=10), tmp_path_factory.mktemp("plain"))


def test_curves_that_misfit_by_several_millivolts_give_a_soh(tmp_path):
    rng = np.random.default_rng(0)
    misfit = added_to("VCELL_AVG", lambda n: lfilter([1], [1, -0.8], rng.normal(0, 0.0035, n)))
    days = tuple(np.linspace(0, 540, 19).astype(int).tolist())
    run = Run(replace(SMALL, racks_per_group=1, days=days, test_days=(0, 360)), tmp_path, misfit)
    assert run.curves["rms_v"].is_between(0.003, 0.007).all()
    assert run.racks["method"].to_list() == ["electrode"]
    assert run.scores()["covered_pct"] == 100
    assert run.scores()["error"] < 1.5


def test_one_lost_sample_in_a_thousand_leaves_the_soh_alone(plain, tmp_path):
    def lose(samples):
        lost = pl.int_range(pl.len()).over("tag") % 1000 == 500
        return samples.with_columns(pl.when(lost).then(np.nan).otherwise("value").alias("value"))

    holed = Run(replace(SMALL, period_s=10), tmp_path, lose)
    assert (holed.racks["soh_pct"] - plain.racks["soh_pct"]).abs().max() < 0.25


def test_a_model_and_curves_of_the_first_release_still_score(plain):
    document = json.loads(plain.model.model_dump_json())
    document["noise"] = document.pop("sources")[0]["noise"]
    del document["overruled"], document["groups_commissioned"], document["electrodes"]["scatter"]
    document["labels"] = [{k: v for k, v in x.items() if k != "since"} for x in document["labels"]]
    old = plain.curves.drop("^(depth|soc_|bms_|full_|shortfall).*$")
    racks = assess(plain.site, HealthModel(**document), with_all_columns(old), []).racks
    assert (racks.sort("rack_id")["soh_pct"] - plain.racks["soh_pct"]).abs().max() < 0.2


def test_a_plant_that_changes_its_duty_keeps_its_soh(tmp_path):
    run = Run(SMALL, tmp_path, then=replace(SMALL, duty="trading"))
    assert run.racks["status"].to_list() == ["ok"] * 3
    assert run.scores()["error"] < 1.5


def test_lfp_on_trading_duty_shows_each_rack_and_the_knee(tmp_path):
    days = tuple(start + n for start in (0, 182, 365, 546, 728) for n in range(2))
    knee = Fault("knee", "G01-R02", SMALL.date_of(450))
    run = Run(replace(SMALL, chemistry="lfp", duty="trading", days=days, faults=(knee,)), tmp_path)
    assert run.racks.select("method", "needs").unique().rows() == [("landmarks", "")]
    assert run.racks["knee"].to_list() == [False, True, False]
    scores = run.scores()
    assert (scores["covered_pct"], scores["spearman"]) == pytest.approx((100, 1))
    assert scores["width"] < 4


@pytest.fixture(scope="module")
def shallow_lfp(tmp_path_factory):
    spec = replace(SMALL, chemistry="lfp", duty="daily_cycling", soc_tag=True)

    def edit(samples):
        dead = pl.col("tag").str.ends_with("R03.I") & (pl.col("timestamp").dt.ordinal_day() == 4)
        health = samples.filter(pl.col("tag").str.ends_with("R01.SOC")).head(3)
        health = health.with_columns(pl.col("tag").str.replace("SOC", "SOH"), value=97.0)
        return pl.concat([samples.filter(~dead), health])

    folder = tmp_path_factory.mktemp("shallow")
    toml = write_site(spec, folder, historian=False).read_text()
    tag = '[historian.tags]\nrack_bms_soh_pct = "BESS.SBMS{group:02}.R{rack:02}.SOH"\n'
    return Run(spec, folder, edit, site_toml=toml.replace("[historian.tags]\n", tag))


def test_where_only_the_bms_tells_the_figure_says_so_and_asks_for_a_full_charge(shallow_lfp):
    racks = shallow_lfp.racks
    assert racks.select("method", "needs").unique().rows() == [("bms_soc", "full_charge")]
    assert racks["status"].str.contains("depends on the BMS").all()
    assert racks["bms_soh_pct"].to_list() == [97.0, None, None]
    assert shallow_lfp.scores()["covered_pct"] == 100


def test_a_bms_that_never_changes_its_capacity_is_no_evidence(shallow_lfp):
    site, curves = shallow_lfp.site, shallow_lfp.curves.with_columns(soc_capacity=1.0)
    model = fit_plant(site, curves, read_capacity_tests(site), [])
    found = assess(site, model, curves, [], set_aside=load_set_aside(site, shallow_lfp.workdir))
    assert model.method == "calendar"
    flat = "the cells stayed on a flat part of their voltage curve, with no full charge"
    aside = "set aside because there was no good current"
    assert found.day_use.filter(rack_id="G01-R03").drop("rack_id").rows() == [(flat, 4), (aside, 2)]
    assert found.racks.filter(rack_id="G01-R03")["status"].item() == (
        f"from the trend of the capacity tests alone, as on 4 of 6 days {flat}, "
        f"and on 2 of 6 days it was {aside}"
    )


def test_a_smaller_group_added_later_starts_from_its_own_commissioning(plain):
    added, document = SMALL.date_of(728), plain.site.model_dump()
    document["plant"] |= {"groups": 2, "group": {2: {"racks": 2, "commissioned": added}}}
    site = plain.site.model_copy(update={"plant": type(plain.site.plant)(**document["plant"])})
    new = plain.curves.filter(pl.col("date") <= SMALL.date_of(1), pl.col("rack_id") != "G01-R03")
    new = new.with_columns(
        pl.col("date") + pl.duration(days=728), pl.col("rack_id").str.replace("G01", "G02")
    )
    curves = pl.concat([plain.curves, new])
    model = fit_plant(site, curves, read_capacity_tests(plain.site), [])
    racks = assess(site, model, curves, []).racks.filter(group_id="G02")
    assert racks["baseline_date"].to_list() == [added] * 2
    assert racks["soh_pct"].to_list() == pytest.approx([100, 100], abs=0.3)
    version = type("Version", (), {"tags": {"layout": layout_tag(site)}})
    assert _racks(version) == [str(rack) for rack in site.plant.racks]
