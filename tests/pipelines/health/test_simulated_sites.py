"""Replacements, late data and odd sets of tests, on a simulated plant whose truth is known."""

from dataclasses import replace
from datetime import timedelta

import numpy as np
import polars as pl
import pytest

from pipelines.assets import Asset
from pipelines.benchmarks.accuracy.scoring import beside_truth, estimate_site
from pipelines.health.inputs import load_curves, to_labels
from pipelines.health.model import HealthModel
from pipelines.records.files import CapacityTest, Event, read_capacity_tests
from pipelines.sandbox import Fault, PlantSpec, capacity_tests, rack_truth, write_site
from pipelines.site import load_site
from pipelines.stages.rank.assess import assess
from pipelines.stages.train.compare import (
    ESTIMATOR,
    GROUPS_OUT,
    LAST_TEST,
    compare_candidates,
    prefer_learner,
)
from pipelines.stages.train.fit import fit_course, fit_plant
from pipelines.workdir import Workdir

SPEC = PlantSpec(
    groups=2,
    seed=3,
    days=(0, 1, 180, 365, 366, *range(534, 543)),
    test_days=(0, 365),
    period_s=20,
    duty="daily_cycling",
)


class Plant:
    def __init__(self, spec, folder):
        self.spec, self.site = spec, load_site(write_site(spec, folder / "site"))
        self.estimated = estimate_site(self.site.file, folder / "work")
        self.curves = load_curves(self.site, Workdir.open(self.site, folder / "work"))
        self.tests = read_capacity_tests(self.site)
        self.racks = self.scored(self.estimated.assessment)

    def scored(self, assessment):
        racks = assessment.racks.with_columns(date="as_of")
        error = pl.col("soh_pct") - pl.col("true_pct")
        inside = pl.col("true_pct").is_between("soh_low_pct", "soh_high_pct")
        width = pl.col("soh_high_pct") - pl.col("soh_low_pct")
        racks = beside_truth(racks, self.site.file).sort("rack_id")
        return racks.with_columns(error=error.abs(), inside=inside, width=width)

    def refitted(self, curves=None, tests=None, events=()):
        curves = self.curves if curves is None else curves
        model = fit_plant(self.site, curves, self.tests if tests is None else tests, events)
        return self.scored(assess(self.site, model, curves, events))

    def rack(self, rack_id):
        return self.racks.filter(rack_id=rack_id).row(0, named=True)


@pytest.fixture(scope="module")
def sound(tmp_path_factory):
    return Plant(SPEC, tmp_path_factory.mktemp("sound"))


@pytest.fixture(scope="module")
def faulty(tmp_path_factory):
    faults = (
        Fault("resistance", "G01-R01", SPEC.date_of(400)),
        Fault("replacement", "G01-R03", SPEC.date_of(300)),
        Fault("current_gain", "G02-R02", SPEC.date_of(538)),
    )
    return Plant(replace(SPEC, faults=faults), tmp_path_factory.mktemp("faulty"))


def test_a_sound_plant(sound):
    assert sound.racks["error"].max() < 1
    assert set(sound.racks["status"]) == {"ok"}
    assert not sound.racks["knee"].any()
    assert sound.racks.select((pl.col("eol_early_date") < pl.col("eol_date")).all()).item()
    model = sound.estimated.course.model
    assert HealthModel.model_validate_json(model.model_dump_json()) == model


def test_resistance_alone_does_not_read_as_lost_capacity(sound, faulty):
    before, after = sound.rack("G01-R01"), faulty.rack("G01-R01")
    assert after["resistance_excess_pct"] > 30
    assert after["soh_pct"] == pytest.approx(before["soh_pct"], abs=0.5)


def test_a_replaced_rack_starts_again_from_100(faulty):
    rack = faulty.rack("G01-R03")
    assert rack["error"] < 1
    assert rack["rank"] == 8
    assert "replaced on" in rack["status"]
    assert faulty.racks["error"].max() < 1.5


def test_a_step_in_sensor_gain_is_named_and_taken_out(sound, faulty):
    rack = faulty.rack("G02-R02")
    assert rack["current_gain_pct"] == pytest.approx(5, abs=0.7)
    assert rack["soh_pct"] == pytest.approx(sound.rack("G02-R02")["soh_pct"], abs=0.5)
    assert faulty.racks.filter(pl.col("current_gain_pct") != 0)["rack_id"].to_list() == ["G02-R02"]


def test_a_new_sensor_continues_where_the_old_one_ended(sound):
    when = SPEC.date_of(536)
    swapped = (pl.col("rack_id") == "G02-R01") & (pl.col("date") >= when)
    curves = sound.curves.with_columns(pl.col("span") * pl.when(swapped).then(1.04).otherwise(1))
    told = sound.refitted(curves, events=[Event(when, Asset(2, 1), "sensor_replaced")])
    untold = sound.refitted(curves)
    true = sound.racks["soh_pct"][4]
    assert abs(told["soh_pct"][4] - true) < 0.5 < abs(untold["soh_pct"][4] - true)


def test_without_tests_there_is_an_order_and_no_soh(sound):
    racks = sound.refitted(tests=[])
    assert racks["soh_pct"].count() == 0
    assert racks.select(pl.corr("rank", "true_pct", method="spearman")).item() > 0.85
    assert "no capacity test" in racks["status"][0]


def test_one_test_gives_wider_intervals_and_says_so(sound):
    racks = sound.refitted(tests=sound.tests[:2])
    assert racks["inside"].all()
    assert racks["width"].mean() > 1.5 * sound.racks["width"].mean()
    assert "one capacity test only" in racks["status"][0]


def test_data_that_begin_after_commissioning(sound):
    racks = sound.refitted(sound.curves.filter(pl.col("date") >= SPEC.date_of(365)))
    assert racks["inside"].sum() >= 7
    # Half a year of curves that barely reach graphite's step leaves the index's scale 30 % high.
    assert racks["error"].mean() < 1.3
    assert racks.select(pl.corr("soh_pct", "true_pct")).item() > 0.8
    assert f"no data near the capacity test of {SPEC.start}" in racks["status"][0]


@pytest.mark.parametrize("level", ["rack", "plant"])
def test_tests_of_single_racks_or_of_the_whole_plant(sound, level):
    rows = capacity_tests(replace(SPEC, test_level=level)).iter_rows(named=True)
    tests = [
        CapacityTest(r["date"], r.get("group"), r.get("rack"), r["energy_kwh"], "kWh") for r in rows
    ]
    assert sound.refitted(tests=tests)["error"].mean() < 0.6


def test_tests_of_groups_and_of_single_racks_together(sound):
    truth = rack_truth(SPEC, [SPEC.date_of(540)]).filter(rack_id="G01-R02").row(0, named=True)
    own = CapacityTest(truth["date"], 1, 2, truth["energy_kwh"], "kWh")
    racks = sound.refitted(tests=[*sound.tests, own])
    assert racks["error"].mean() < 0.6
    assert racks["width"][1] < sound.racks["width"][1]


def test_a_rack_offline_during_a_test(sound):
    test = sound.tests[2]
    missing = rack_truth(SPEC, [test.date]).filter(rack_id="G01-R02")["energy_kwh"][0]
    tests = [replace(t, value=t.value - missing) if t is test else t for t in sound.tests]
    racks = sound.refitted(tests=tests, events=[Event(test.date, Asset(1, 2), "offline")])
    assert racks["soh_pct"].to_list() == pytest.approx(sound.racks["soh_pct"].to_list(), abs=0.4)


def test_racks_without_data_or_curves_or_lately_say_why(sound):
    rack, late = pl.col("rack_id"), pl.col("date") > SPEC.date_of(400)
    third, fourth = rack == "G01-R03", rack == "G01-R04"
    curves = sound.curves.filter(rack != "G01-R01", ~((rack == "G01-R02") & late)).with_columns(
        pl.when(~(third | fourth)).then(pl.col("rms_v")).otherwise(np.nan),
        pl.when(~fourth).then(pl.col("steady_span", "steady_c_rate")).otherwise(np.nan),
        shortfall=pl.when(fourth).then(pl.lit("small_swing")).otherwise("shortfall"),
    )
    racks = assess(sound.site, sound.estimated.course.model, curves, []).racks.sort("rack_id")
    assert racks["status"][0] == "no valid data"
    assert racks["status"][1] == f"stale: no valid data since {SPEC.date_of(366)}"
    assert racks["status"][3] == (
        "from the trend of the capacity tests alone, as on 14 of 14 days the charge moved by "
        "under 8 % of the capacity"
    )
    assert racks["method"][:5].to_list() == [None, "electrode", "window", "calendar", "electrode"]
    assert racks["needs"].to_list() == ["", "", "", "deep_cycle", "", "", "", ""]
    for n in (2, 3):
        assert racks["soh_low_pct"][n] < sound.racks["true_pct"][n] < racks["soh_high_pct"][n]


def test_an_assessment_as_of_a_day_does_not_look_ahead(sound):
    model, day = sound.estimated.course.model, SPEC.date_of(366)
    cut = sound.curves.filter(pl.col("date") <= day)
    assert assess(sound.site, model, sound.curves, [], day).racks.equals(
        assess(sound.site, model, cut, []).racks
    )


def test_lfp_on_its_plateau_falls_back_on_the_tests(sound, tmp_path):
    lfp = Plant(replace(SPEC, chemistry="lfp", days=(0, 365, 540)), tmp_path)
    assert "flat part of their voltage curve" in lfp.racks["status"][0]
    assert lfp.racks["width"].mean() > 1.5 * sound.racks["width"].mean()
    assert lfp.racks["rank"].n_unique() == 2
    assert lfp.refitted(tests=lfp.tests[:2])["soh_pct"].count() == 0


def test_few_labels_keep_the_simple_estimator(sound):
    errors = compare_candidates(sound.estimated.course)
    assert {"ridge", "svr", "gaussian_process", "perceptron", "xgboost"} < errors[GROUPS_OUT].keys()
    assert errors[GROUPS_OUT][ESTIMATOR] < errors[GROUPS_OUT][LAST_TEST] / 3
    # However well a learner did on so few tests, it would have been luck.
    errors = {split: row | {"ridge": 0.0} for split, row in errors.items()}
    assert prefer_learner(sound.estimated.course, errors).model.method == "electrode"


def test_a_learner_takes_over_only_where_it_sees_a_loss_that_the_curves_miss(sound):
    def with_unseen_loss(points_a_year):
        """Some racks lose more than their curves show. Of the indicators, DSRv alone shows it."""
        pace = pl.col("rack_id").str.slice(-1).cast(int).replace_strict({1: 0, 2: 3, 3: 1, 4: 2})
        unseen = points_a_year * pace * (pl.col("date") - SPEC.start).dt.total_days() / 36500
        days = [SPEC.start + timedelta(n) for n in (0, 180, 365, 534, 536, 538)]
        truth = rack_truth(SPEC, days).with_columns(pl.col("energy_kwh") * (1 - unseen))
        tests = [
            CapacityTest(r["date"], *Asset.parse(r["rack_id"])[:2], r["energy_kwh"], "kWh")
            for r in truth.iter_rows(named=True)
        ]
        curves = sound.curves.with_columns(log_dsrv=unseen)
        course = fit_course(sound.site, curves, to_labels(sound.site, tests, []), [])
        model = prefer_learner(course, compare_candidates(course)).model
        racks = sound.scored(assess(sound.site, model, curves, [])).with_columns(date="as_of")
        error = pl.col("soh_pct") - pl.col("true_pct") * (1 - unseen)
        return model.method, racks.select(error.abs().max()).item()

    assert with_unseen_loss(0) == ("electrode", pytest.approx(0, abs=0.7))
    assert with_unseen_loss(1) == ("learned", pytest.approx(0, abs=0.7))
