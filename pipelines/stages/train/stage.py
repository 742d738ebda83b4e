"""Train: fit a new version of the SOH model when one is due, and put it through review."""

import importlib
from collections.abc import Mapping
from datetime import date, timedelta
from functools import partial
from statistics import fmean

import polars as pl

from pipelines.compute.aside import ASIDE
from pipelines.health.course import Course
from pipelines.health.dsr_windows import with_windows
from pipelines.health.inputs import curve_stamps, load_curves, load_events_and_labels, to_changes
from pipelines.health.model import Change, Label
from pipelines.health.placed import remembering
from pipelines.registry import CHAMPION, Registry
from pipelines.registry.client import FOLDER
from pipelines.registry.flavor import save_models
from pipelines.registry.review import AWAITING, PROMOTED, REFUSED, Review, layout_tag
from pipelines.registry.standing import read_standing
from pipelines.scope import EVERYTHING, Outcome, Partition, Scope
from pipelines.site import Site
from pipelines.stages.train.card import plots_of, write_card
from pipelines.stages.train.compare import compare_candidates, prefer_learner
from pipelines.stages.train.fit import fit_methods
from pipelines.stages.train.gate import Verdict, judge_challenger, score_tests
from pipelines.stages.train.plots import draw_plots, load_matplotlib
from pipelines.storage.store import digest
from pipelines.workdir import Workdir

# Raise this when a change to the mathematics should retrain stored models.
_VERSION = 2
# The newest days are still filling in; a change to them alone is no reason to retrain.
_UNSETTLED_DAYS = 7


def train(site: Site, workdir: Workdir, scope: Scope = EVERYTHING) -> Outcome:
    """Register a version if tests, layout or settled data have changed, or the last is old."""
    with workdir.locked(["results"]), remembering(workdir):
        stamps = curve_stamps(workdir, scope)
        events, labels, warnings = load_events_and_labels(site, workdir, scope.end)
        if not stamps:
            return Outcome(0, "no indicators yet", tuple(warnings))
        newest, _, is_settled = read_standing(site, workdir)
        if not is_settled:
            Review(Registry.open(site, workdir)).settle()
        layout = site.plant.model_dump(), site.cell.model_dump(), site.model.method
        inputs = digest(_VERSION, layout, [label.model_dump() for label in labels])
        if newest and not _due(site, newest.tags, inputs, stamps, scope):
            return Outcome(0, f"version {newest.number} is up to date", tuple(warnings))
        curves = with_windows(load_curves(site, workdir, scope), workdir)
        if curves.is_empty():
            return Outcome(0, "no valid rack-day yet", tuple(warnings))
        last = max(stamps).day
        tags = {
            "inputs_hash": inputs,
            "data_start": str(min(stamps).day),
            "data_end": str(last),
            "data_hash": digest(list(stamps.items())),
            "settled_hash": _settled_hash(stamps, last),
            "site_sha256": site.sha256,
            "layout": layout_tag(site),
            "tests": str(len(labels)),
        }
        changes = tuple(c for c in to_changes(site, events) if c.date <= (scope.end or date.max))
        review = Review(Registry.open(site, workdir))
        tags = _challenge(site, review, curves, labels, changes, tags)
        review.settle()
        said = f"version {review.versions()[-1].version} ({tags['method']}) {tags['review']}"
    if tags["review"] != PROMOTED:
        warnings.append(f"Model {said}: {tags['review_reason']}. See `bess model compare`.")
    return Outcome(1, said, tuple(warnings))


def prepare_first_training(site: Site, workdir: Workdir, scope: Scope) -> None:
    """Loading MLflow and making its database take seconds, and need no indicators."""
    if not site.model.tracking_uri and not (workdir.root / FOLDER).exists():
        Registry.open(site, workdir)
        importlib.import_module("mlflow.pyfunc")


def _due(
    site: Site,
    latest: Mapping[str, str],
    inputs: str,
    stamps: Mapping[Partition, str | None],
    scope: Scope,
) -> bool:
    start, end = (date.fromisoformat(latest[key]) for key in ("data_start", "data_end"))
    # Running an earlier day again must not replace the model with one that knows less.
    if scope.end and scope.end < end:
        return False
    # A young model has seen little of the curve, so it is refitted each time its data double.
    wait = min(site.model.retrain_days, (end - start).days + 1)
    aged = (max(stamps).day - end).days >= wait
    changed = latest["settled_hash"] != _settled_hash(stamps, end)
    return aged or changed or latest["inputs_hash"] != inputs


def _settled_hash(stamps: Mapping[Partition, str | None], end: date) -> str:
    settled = end - timedelta(_UNSETTLED_DAYS)
    return digest([entry for entry in stamps.items() if entry[0].day <= settled])


def _challenge(
    site: Site,
    review: Review,
    curves: pl.DataFrame,
    labels: tuple[Label, ...],
    changes: tuple[Change, ...],
    tags: dict[str, str],
) -> dict[str, str]:
    """Score the champion, fit its challenger, judge and register it; return the version's tags."""
    metrics, champion = {}, None
    cache = review.registry.workdir.root / "scratch" / "matplotlib"
    ASIDE.begin(partial(load_matplotlib, cache))
    if number := review.aliases().get(CHAMPION):
        model = review.load(number)
        champion = Course.of(model, curves, [*model.labels, *labels], changes)
        standing = score_tests(champion, labels)
        if unseen := [error for label, error in standing.items() if label not in model.labels]:
            metrics["champion_error_on_new_tests"] = fmean(unseen)
            with review.registry.reaching() as client:
                client.log_metric(
                    str(review.version(number).run_id), "error_on_new_tests", fmean(unseen)
                )

    fitted = fit_methods(site, curves, labels, changes)
    errors = compare_candidates(fitted.course, fitted.rivals)
    course = prefer_learner(fitted.course, errors)
    metrics |= {f"{split}.{name}": e for split, row in errors.items() for name, e in row.items()}
    verdict = Verdict(True, "it is the first")
    if champion:
        verdict = judge_challenger(course, champion, labels, site.model.gate_tolerance_pct)
    by_hand = site.model.promotion == "approval" or review.held()
    decision = REFUSED if not verdict.passed else AWAITING if by_hand else PROMOTED
    tags = tags | {"method": course.model.method, "review": decision}
    tags["review_reason"] = verdict.reason

    card = write_card(site, course, errors, tags)
    with review.registry.scratch() as folder:
        ASIDE.begin(partial(draw_plots, plots_of(course), cache, folder))
        save_models(course.model, changes, [str(rack) for rack in site.plant.racks], folder)
        (folder / "model-card.md").write_text(card, "utf-8")
        ASIDE.finish()
        review.add(folder, tags, metrics, card)
    return tags
