import shutil
from dataclasses import replace

import mlflow
import polars as pl
import pytest

from pipelines.health.course import Course
from pipelines.health.inputs import load_curves
from pipelines.job import run_job
from pipelines.registry import Registry
from pipelines.registry.review import Review
from pipelines.sandbox import PlantSpec, capacity_tests, write_day, write_site
from pipelines.site import load_site
from pipelines.stages.train.fit import fit_methods
from pipelines.workdir import Workdir

SPEC = PlantSpec(
    groups=2, racks_per_group=3, days=(0, 1, 365, 540), test_days=(0, 365), period_s=30
)


@pytest.fixture(scope="module")
def first_run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("reviewed")
    site = load_site(write_site(SPEC, folder))
    run_job(site, Workdir.open(site, folder / "work"))
    return folder


class Copy:
    """The first run, moved elsewhere as a restored backup would be."""

    def __init__(self, folder, bess):
        self.folder, self._bess = folder, bess
        self.site = load_site(folder)
        self.workdir = Workdir.open(self.site, folder / "work")

    def bess(self, command, *more):
        return self._bess(*command.split(), self.site.file, *more, "--workdir", self.workdir.root)

    def run(self):
        result = self.bess("run")
        assert result.status == 0, result.err
        return pl.read_csv(self.workdir.published / "latest" / "racks.csv")

    def add_tests(self, factor=1.0):
        tests = capacity_tests(replace(SPEC, test_days=(540,)))
        tests = tests.with_columns(pl.col("energy_kwh") * pl.Series([factor, 1.0]))
        with (self.folder / "capacity_tests.csv").open("a") as file:
            file.write(tests.write_csv(include_header=False))

    @property
    def review(self):
        return Review(Registry.open(self.site, self.workdir))


@pytest.fixture
def copy(first_run, tmp_path, bess):
    return Copy(shutil.copytree(first_run, tmp_path / "site", symlinks=True), bess)


def test_a_version_carries_what_a_reviewer_needs_and_no_pickle(copy):
    version = copy.review.version("champion")
    assert version.tags["site_sha256"] == copy.site.sha256
    assert (version.tags["data_start"], version.tags["data_end"]) == ("2022-01-03", "2023-06-27")
    assert "| straight line |" in version.description
    assert "spare lithium" in version.description
    metrics = copy.review.registry.client.get_run(version.run_id).data.metrics
    assert metrics["groups_left_out.estimator"] < metrics["groups_left_out.last_test"]
    assert version.source.startswith(copy.workdir.root.as_uri())
    files = [p for p in (copy.workdir.root / "mlflow/artifacts").rglob("*") if p.is_file()]
    assert {"model-card.md", "racks.png", "electrodes.png"} < {path.name for path in files}
    assert {path.suffix for path in files} == {"", ".json", ".md", ".png", ".txt", ".yaml"}


def test_a_rack_s_model_loads_by_its_identifier_and_gives_the_published_figure(copy):
    registry = copy.review.registry
    mlflow.set_registry_uri(registry.uri)
    mlflow.set_tracking_uri(registry.uri)
    try:
        model = mlflow.pyfunc.load_model("models:/simulated-plant.G02-R03@champion")
    finally:
        mlflow.set_registry_uri(None)
        mlflow.set_tracking_uri(None)
    predicted = model.predict(load_curves(copy.site, copy.workdir).to_pandas())
    history = copy.workdir.store.read("results/rack_history").filter(rack_id="G02-R03")
    assert predicted["soh_pct"].tolist() == pytest.approx(history["soh_pct"].to_list(), abs=1e-3)
    assert "soh_low_pct" in model.metadata.signature.outputs.input_names()
    assert "champion" in copy.bess("model list", "--rack", "g02-r03").out


def test_a_new_test_scores_the_champion_then_retrains_and_a_rollback_restores(copy):
    before = copy.run()
    copy.add_tests()
    after = copy.run()
    assert after["model_version"].to_list() == [2] * 6
    assert after["soh_pct"].to_list() != before["soh_pct"].to_list()
    old = copy.review.registry.client.get_run(copy.review.version("1").run_id)
    assert 0 < old.data.metrics["error_on_new_tests"] < 1.5

    assert "Version 1 is the champion again" in copy.bess("model rollback").out
    restored = copy.run().sort("rack_id")
    # The method goes back; the tests are measurements, and stay.
    assert restored.select("model_version", "last_test_date").unique().rows() == [(1, "2023-06-27")]
    assert restored["soh_pct"].to_list() == pytest.approx(after.sort("rack_id")["soh_pct"], abs=0.3)
    assert copy.review.registry.aliases("G01-R01") == {"champion": "1"}
    assert "no earlier champion" in copy.bess("model rollback").err


def test_a_surprising_test_moves_its_racks_without_a_promotion_and_holds_back_no_other(copy):
    before = copy.run().sort("rack_id")
    with copy.site.file.open("a") as file:
        file.write('\n[model]\npromotion = "approval"\n')
    copy.add_tests(factor=0.92)
    assert "1 of 6 capacity tests surprising" in copy.bess("run").out
    after = copy.run().sort("rack_id")
    assert after["model_version"].to_list() == [1] * 6
    moved = after["soh_pct"] - before["soh_pct"]
    assert moved[:3].max() < -6
    assert moved[3:].abs().max() < 1.5
    assert after["last_test_date"].to_list() == ["2023-06-27"] * 6
    assert after["last_test_surprising"].to_list() == [True] * 3 + [False] * 3
    assert after["status"][0].startswith("the test of G01 on 2023-06-27 is")
    assert after["status"][3] == "ok"

    assert copy.review.registry.aliases("G02-R01") == {"champion": "1", "challenger": "2"}
    assert "Version 2 (electrode), awaiting approval" in copy.bess("model compare").out
    assert copy.bess("model promote", "7").status == 2
    assert copy.bess("model promote").status == 0
    assert copy.run().sort("rack_id")["soh_pct"].to_list() == pytest.approx(
        after["soh_pct"], abs=0.3
    )


def test_a_worse_challenger_is_refused(copy, monkeypatch):
    def fit_badly(*arguments):
        fitted = fit_methods(*arguments)
        course = fitted.course
        good = course.model.electrodes
        bent = good.model_copy(update={"negative_v": [-v for v in good.negative_v]})
        worse = Course(course.model.model_copy(update={"electrodes": bent}), course.rows)
        return replace(fitted, course=worse)

    monkeypatch.setattr("pipelines.stages.train.stage.fit_methods", fit_badly)
    write_day(SPEC, copy.folder / "historian", SPEC.date_of(600))
    assert copy.run()["model_version"].to_list() == [1] * 6
    tags = copy.review.version("challenger").tags
    assert tags["review"] == "refused"
    assert tags["review_reason"].startswith("its error is")


def test_with_approval_nothing_unapproved_is_published(copy):
    shutil.rmtree(copy.workdir.root / "mlflow")
    with copy.site.file.open("a") as file:
        file.write('\n[model]\npromotion = "approval"\n')
    waiting = copy.run()
    assert waiting["soh_pct"].count() == 0
    assert "no model has been approved" in waiting["status"][0]
    copy.bess("model promote")
    assert copy.run()["soh_pct"].count() == 6


def test_new_days_are_scored_at_once_and_retrain_after_a_month(copy):
    write_day(SPEC, copy.folder / "historian", SPEC.date_of(541))
    assert copy.run().select("as_of", "model_version").row(0) == ("2023-06-28", 1)
    write_day(SPEC, copy.folder / "historian", SPEC.date_of(571))
    assert copy.run()["model_version"][0] == 2


def test_a_document_is_registered_once(copy):
    registry = copy.review.registry
    assert registry.load_document("extra") is None
    versions = [registry.register_document("extra", {"a": a}) for a in (1, 1, 2)]
    assert versions == ["1", "1", "2"]
    assert registry.load_document("extra") == ("2", {"a": 2})
