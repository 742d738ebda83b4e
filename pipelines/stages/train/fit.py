"""Fitting the model: every source of evidence that the data allow and the tests bear out."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import polars as pl

from models.soh.tracking import fit_noise
from pipelines.health.course import Course
from pipelines.health.day_use import commonest_shortfall
from pipelines.health.index import read_index, readings_of
from pipelines.health.inputs import to_changes, to_labels
from pipelines.health.model import (
    Change,
    HealthModel,
    Kind,
    Label,
    Source,
    StoredElectrodes,
    later_labels,
)
from pipelines.health.resistance import fit_per_degree
from pipelines.health.sources import KINDS, learn_electrodes, usual_bands
from pipelines.health.spare_lithium import with_spare_lithium
from pipelines.health.timeline import build_timeline
from pipelines.records.files import CapacityTest, Event
from pipelines.site import Site

DEFAULT, RAW_DSR, FREED_DSR = "default", "dsr_raw", "dsr_freed"

_GAINS = (0.25, 4.0)
# The tests must favour the plain calendar by this much, in log odds, to overrule a source.
_OVERRULE = 4.0
# Raw windows also read resistance, which a test of a whole group can hardly expose.
_FREED_LOG_ODDS = 2.0
# To join other evidence, the windows must raise the tests' log odds and cut their error to this.
_HELP_LOG_ODDS, _HELP_ERROR = 2.0, 0.9


@dataclass(frozen=True)
class _Read:
    source: Source
    index: pl.DataFrame
    alone: Course


def fit_plant(
    site: Site, curves: pl.DataFrame, tests: Sequence[CapacityTest], events: Sequence[Event]
) -> HealthModel:
    """Fit to a table of curves, which must not be empty."""
    return fit_course(site, curves, to_labels(site, tests, events), to_changes(site, events)).model


@dataclass(frozen=True)
class Fitted:
    course: Course
    """Under the method that the site asks for."""
    rivals: dict[str, Course]
    """The default estimator if that was not asked for, and each kind of DSR window on its own."""


def fit_course(
    site: Site, curves: pl.DataFrame, labels: tuple[Label, ...], changes: Sequence[Change]
) -> Course:
    return fit_methods(site, curves, labels, changes).course


def fit_methods(
    site: Site, curves: pl.DataFrame, labels: tuple[Label, ...], changes: Sequence[Change]
) -> Fitted:
    """Raw DSR windows are read only if the curves carry them; see `with_windows`."""
    plant, days = site.plant, curves["date"].sort()
    later = {n: plant.commissioned_on(n) for n in plant.group}
    rows = build_timeline(curves, plant.commissioned, labels, changes, later)
    calendar = HealthModel(
        method="calendar",
        commissioned=plant.commissioned,
        groups_commissioned=later,
        data_start=days[0],
        data_end=days[-1],
        labels=labels,
        bands=usual_bands(rows),
        resistance_per_degree=fit_per_degree(rows),
    )
    model, by_age = calendar, Course(calendar, rows)
    kept: list[_Read] = []
    of_windows: list[_Read] = []
    overruled: list[Kind] = []
    rivals = {}
    for source in (source for kind in KINDS.values() for source in kind.offer(site, rows)):
        if source.kind == "electrode":
            electrodes = StoredElectrodes.model_validate(learn_electrodes(site, rows))
            model = model.model_copy(update={"electrodes": electrodes})
        index = read_index(model, source, rows)
        if not np.isfinite(index["index"].to_numpy()).any():
            continue
        source = source.model_copy(update={"noise": fit_noise(readings_of(rows, index))})
        source = with_spare_lithium(model, source, rows, index)
        alone = Course(model.model_copy(update={"sources": (source,)}), rows, [index])
        if source.signature:
            rivals[FREED_DSR if source.signature.freed else RAW_DSR] = alone
        if not later_labels(labels) or _agrees_with_tests(alone, by_age, labels):
            (of_windows if source.signature else kept).append(_Read(source, index, alone))
        else:
            overruled.append(source.kind)
    best = [max(of_windows, key=lambda read: _merit(read, labels))] if of_windows else []
    others: list[Kind] = [kind for kind in overruled if kind != "dsr"]
    default = _joined(site, model, rows, kept, others)
    if best and later_labels(labels):
        helped = _joined(site, model, rows, kept + best, others)
        default = helped if _helps(helped, default, labels) else default
    if site.model.method != "dsr":
        return Fitted(default, rivals)
    asked = calendar.model_copy(update={"asked_for": "dsr"})
    course = _joined(site, asked, rows, best, ["dsr"] if "dsr" in overruled and not best else [])
    return Fitted(course, {DEFAULT: default} | rivals)


def _joined(
    site: Site, model: HealthModel, rows: pl.DataFrame, reads: list[_Read], overruled: list[Kind]
) -> Course:
    sources = tuple(read.source for read in reads)
    model = model.model_copy(update={"sources": sources, "overruled": tuple(overruled)})
    course = Course(model, rows, [read.index for read in reads])
    why = "" if reads else commonest_shortfall(site, course)
    course.model = model.model_copy(update={"method": course.leading(), "why_no_curves": why})
    return course


def _merit(read: _Read, labels: tuple[Label, ...]) -> float:
    """The log odds of one kind of DSR window: from the tests, and from what is known beforehand."""
    assert read.source.signature
    odds = _FREED_LOG_ODDS * read.source.signature.freed + np.log(
        int(read.alone.rows["read"].sum())
    )
    return float(odds + (_log_evidence(read.alone, labels) if later_labels(labels) else 0))


def _helps(helped: Course, plain: Course, labels: tuple[Label, ...]) -> bool:
    """The windows mostly repeat what the curves say, so they have to earn their place."""
    least = _HELP_LOG_ODDS if plain.model.sources else _margin(labels)
    if _log_evidence(helped, labels) < _log_evidence(plain, labels) + least:
        return False
    later = list(later_labels(labels))
    new, old = (np.abs(course.errors(labels, later)).mean() for course in (helped, plain))
    return bool(new < _HELP_ERROR * old)


def _log_evidence(course: Course, labels: tuple[Label, ...]) -> float:
    return course.calibrate(labels).calibration.log_evidence


def _margin(labels: tuple[Label, ...]) -> float:
    # Frequent tests flatter any smooth course, which then only has to join them up.
    return _OVERRULE + len(later_labels(labels))


def _agrees_with_tests(course: Course, calendar: Course, labels: tuple[Label, ...]) -> bool:
    fitted, plain = course.calibrate(labels).calibration, calendar.calibrate(labels).calibration
    plausible = _GAINS[0] <= fitted.gains[0] <= _GAINS[1]
    return plausible and fitted.log_evidence > plain.log_evidence - _margin(labels)
