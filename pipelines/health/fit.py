"""Fitting the model: choosing a method that the curves support and the tests bear out."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import polars as pl

from models.dsr import in_commonest_band
from models.soh.electrode_fit import MAX_CURVES, fit_electrodes
from models.soh.tracking import fit_noise
from models.soh.window import band_charges, choose_edges
from models.steady import CURRENT_TOLERANCE
from pipelines.health.course import Course
from pipelines.health.index import banded_curves, dynamic_curves, read_index, readings_of
from pipelines.health.inputs import to_changes, to_labels
from pipelines.health.model import Bands, Change, HealthModel, Label, StoredElectrodes, later_labels
from pipelines.health.resistance import fit_per_degree
from pipelines.health.timeline import build_timeline
from pipelines.reading.records import CapacityTest, Event
from pipelines.site import Site

# Volts per nominal capacity. LFP's plateau has under 0.15; layered oxides have 0.4 to 1.
MIN_SLOPE_V = 0.25
_MIN_SHARE_OF_DAYS = 0.2
_MAX_TYPICAL_RMS_V = 0.003
_GAINS = (0.25, 4.0)
# The tests must favour the plain calendar by this much, in log odds, to overrule the curves.
_OVERRULE = 4.0


def fit_plant(
    site: Site, curves: pl.DataFrame, tests: Sequence[CapacityTest], events: Sequence[Event]
) -> HealthModel:
    """Fit to a table of curves, which must not be empty."""
    return fit_course(site, curves, to_labels(site, tests, events), to_changes(site, events)).model


def fit_course(
    site: Site, curves: pl.DataFrame, labels: tuple[Label, ...], changes: Sequence[Change]
) -> Course:
    rows = build_timeline(curves, site.plant.commissioned, labels, changes)
    days = curves["date"].sort()
    steady, dynamic = _bands(rows, steady=True), _bands(rows, steady=False)
    calendar = HealthModel(
        method="calendar",
        commissioned=site.plant.commissioned,
        data_start=days[0],
        data_end=days[-1],
        labels=labels,
        bands=dynamic or steady,
        resistance_per_degree=fit_per_degree(rows),
    )
    why = _why_no_curves(site, rows)
    for settings in _methods(site, rows, steady, dynamic):
        model = calendar.model_copy(update=settings)
        readings = readings_of(read_index(model, rows))
        if not np.isfinite(readings.value).any():
            continue
        course = Course(model.model_copy(update={"noise": fit_noise(readings)}), rows)
        if not later_labels(labels) or _borne_out(course, Course(calendar, rows), labels):
            return course
        why = "the voltage curves do not follow the capacity tests"
    return Course(calendar.model_copy(update={"why_no_curves": why}), rows)


def _methods(
    site: Site, rows: pl.DataFrame, steady: Bands | None, dynamic: Bands | None
) -> Iterator[dict[str, Any]]:
    """The methods that the curves allow, best first."""
    flat = _is_flat(site, rows)
    usable, curves = dynamic_curves(rows)
    if dynamic and not flat and (np.median(curves.rms_v) <= _MAX_TYPICAL_RMS_V or not steady):
        # Spread over the days first: racks of one day repeat the same duty.
        rng = np.random.default_rng(0)
        day = rows["day"].to_numpy()[usable]
        order = np.lexsort((rng.random(len(day)), day))
        chosen = order[np.linspace(0, len(day) - 1, min(len(day), MAX_CURVES)).astype(int)]
        fitted = {
            k: np.asarray(v).tolist() for k, v in vars(fit_electrodes(curves.take(chosen))).items()
        }
        yield {"method": "electrode", "electrodes": StoredElectrodes(**fitted)}
    for bands in filter(None, (steady, dynamic)):
        # On a plateau, only a window from one steep end to the other measures anything.
        if _has_steep_ends(rows, bands) if flat else bands is steady and bands.covered >= 0.3:
            yield {"method": "window", "bands": bands}


def _bands(rows: pl.DataFrame, steady: bool) -> Bands | None:
    c_rate = None
    if steady:
        rates = rows["steady_c_rate"].drop_nans().to_numpy()
        if not len(rates):
            return None
        alike = in_commonest_band(rates, CURRENT_TOLERANCE * float(np.median(rates)))
        c_rate = float(np.median(rates[alike]))
    usable, span, voltage = banded_curves(rows, c_rate)
    if usable.sum() < max(1, _MIN_SHARE_OF_DAYS * int(rows["has_data"].sum())):
        return None
    edges = choose_edges(voltage)
    charges = np.ma.masked_invalid(band_charges(span[:2000], voltage[:2000], edges))
    covered = float(np.ma.median(charges, axis=0).filled(0).sum() / 100)
    return Bands(steady_c_rate=c_rate, edges_v=edges.tolist(), covered=covered)


def _is_flat(site: Site, rows: pl.DataFrame) -> bool:
    curves = dynamic_curves(rows)[1]
    if site.cell.chemistry == "lfp" or not len(curves.span):
        return site.cell.chemistry == "lfp"
    slopes = np.diff(curves.voltage_v) * curves.voltage_v.shape[1] / curves.span[:, None]
    return bool(np.median(slopes) < MIN_SLOPE_V)


def _has_steep_ends(rows: pl.DataFrame, bands: Bands) -> bool:
    _, span, voltage = banded_curves(rows, bands.steady_c_rate)
    charges = band_charges(span[:2000], voltage[:2000], np.array(bands.edges_v))
    ends = np.ma.median(np.ma.masked_invalid(charges), axis=0).filled(np.inf)[[0, -1]] / 100
    return bands.covered >= 0.7 and bool(np.all(bands.edges_v[1] - bands.edges_v[0] > 1.0 * ends))


def _why_no_curves(site: Site, rows: pl.DataFrame) -> str:
    if _is_flat(site, rows):
        return "the cells work on a flat part of their voltage curve"
    return "too few days move enough charge to give a voltage curve"


def _borne_out(course: Course, calendar: Course, labels: tuple[Label, ...]) -> bool:
    fitted, plain = course.tie(labels).calibration, calendar.tie(labels).calibration
    plausible = _GAINS[0] <= fitted.gain <= _GAINS[1]
    # Frequent tests flatter the calendar, which then only has to join them up.
    margin = _OVERRULE + len(later_labels(labels))
    return plausible and fitted.log_evidence > plain.log_evidence - margin
