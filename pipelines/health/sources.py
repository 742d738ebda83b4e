"""The kinds of evidence on a rack's ageing: how each is learned, read and trusted.

A new kind needs a name in `model.Kind` and an entry in KINDS. docs/soh.md gives each one's basis.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
import polars as pl

from models.indicators.dsr import in_commonest_band
from models.indicators.steady import CURRENT_TOLERANCE
from models.indicators.window import band_charges, choose_edges, window_ageing
from models.series import Bools, Floats, Ints
from models.soh import electrode_fit, landmarks, trust
from models.soh.calibration import Trust
from models.soh.dsr_index import dsr_ageing
from models.soh.learners import fit_learner
from pipelines.health.curve_sets import (
    band_table,
    banded_curves,
    depth_curves,
    dynamic_curves,
    has_dynamic_curve,
    is_flat,
    learner_features,
)
from pipelines.health.dsr_windows import dsrv_table, learn_signature
from pipelines.health.model import Bands, HealthModel, Kind, Source, StoredGraphite
from pipelines.health.placed import placed
from pipelines.site import Site

# Charging currents that are told apart. A plant seldom has more, and each costs a fit.
_MAX_RATES = 4
_MIN_WINDOW, _MIN_FLAT_WINDOW, _WIDE_WINDOW = 0.3, 0.7, 0.45
# A curve whose lithium is less sure than this, in points, has shown none of graphite's steps.
_NO_STEP_SD = 4.0
# Any cell loses more than this many points in this many days; a BMS that shows less is not looking.
_BMS_LEAST_FADE, _BMS_DAYS = 0.3, 300
# No day's reading of these kinds repeats better than this, in points.
_BMS_LEAST_SD, _LEARNED_LEAST_SD, _ELECTRODE_LEAST_SD = 0.5, 0.3, 0.25
# Most of a curve's error recurs from day to day, and is learned as part of the electrodes.
_ELECTRODE_SD_SHARE = 0.4
_RARE_CURVES = ("steady_v", "depth_v", "depth_passes")


@dataclass(frozen=True)
class Reading:
    """An ageing index on the rows in `usable`, in points of capacity lost from any origin."""

    usable: Bools
    value: Floats
    sd: Floats
    lithium: Floats | float = np.nan
    material: Floats | float = np.nan


@dataclass(frozen=True)
class Evidence:
    words: str
    offer: Callable[[Site, pl.DataFrame], Iterator[Source]]
    """The sources of this kind that a plant's timeline allows."""
    read: Callable[[HealthModel, Source, pl.DataFrame], Reading | None]
    trust: Callable[[Source], Trust]
    curves: tuple[str, ...] = ()
    """Which of _RARE_CURVES it may read."""


def without_unread(curves: pl.DataFrame, model: HealthModel) -> pl.DataFrame:
    """A table of curves, less the bulky columns that none of the model's sources reads."""
    read = {name for source in model.evidence for name in KINDS[source.kind].curves}
    return curves.drop(set(_RARE_CURVES) - read, strict=False)


def spread_over_days(rows: pl.DataFrame, usable: Bools, most: int) -> Ints:
    """Some of the usable rows, by position among them. Racks of one day repeat the same duty."""
    day = rows["day"].to_numpy()[usable]
    order = np.lexsort((np.random.default_rng(0).random(len(day)), day))
    return order[np.linspace(0, len(day) - 1, min(len(day), most)).astype(int)]


def usual_bands(rows: pl.DataFrame) -> Bands | None:
    """The bands of the commonest kind of curve, on which the learners work."""
    kinds = [None, *_usual_rates(rows["steady_c_rate"].to_numpy())]
    counts = [banded_curves(rows, c_rate)[0].sum() for c_rate in kinds]
    return _bands(rows, kinds[int(np.argmax(counts))])


def _usual_rates(rates: Floats) -> list[float]:
    """The commonest charging currents, each more than CURRENT_TOLERANCE from those before."""
    rates, found = rates[rates > 0], list[float]()
    while len(rates) > 2 * bool(found) and len(found) < _MAX_RATES:
        alike = in_commonest_band(rates, CURRENT_TOLERANCE * float(np.median(rates)))
        found.append(float(np.median(rates[alike])))
        rates = rates[~alike & (np.abs(rates / found[-1] - 1) > CURRENT_TOLERANCE)]
    return found


def _offer_electrode(site: Site, rows: pl.DataFrame) -> Iterator[Source]:
    if has_dynamic_curve(rows).any() and not is_flat(site, rows):
        yield Source(kind="electrode")


def learn_electrodes(site: Site, rows: pl.DataFrame) -> dict[str, object]:
    usable, curves = dynamic_curves(rows)
    chosen = curves.take(spread_over_days(rows, usable, electrode_fit.MAX_CURVES))
    fitted = electrode_fit.fit_electrodes(chosen, site.cell.max_v)
    return {name: np.asarray(value).tolist() for name, value in vars(fitted).items()}


def _read_electrode(model: HealthModel, source: Source, rows: pl.DataFrame) -> Reading | None:
    usable = has_dynamic_curve(rows)
    if not usable.any() or model.electrodes is None:
        return None
    found = placed(model.electrodes, rows, usable)
    modes = found.lithium_shift_pct, found.material_loss_pct
    sd = np.hypot(_ELECTRODE_SD_SHARE * found.ageing_sd_pct, _ELECTRODE_LEAST_SD)
    return Reading(usable, found.ageing_pct, sd, *modes)


def _offer_landmarks(site: Site, rows: pl.DataFrame) -> Iterator[Source]:
    for c_rate in (0.0, *_usual_rates(rows["depth_c_rate"].to_numpy())):
        usable, curves = depth_curves(rows, c_rate)
        if usable.any():
            chosen = curves.take(spread_over_days(rows, usable, landmarks.MAX_CURVES))
            fitted = landmarks.fit_graphite(chosen, under_load=c_rate > 0)
            yield Source(kind="landmarks", graphite=StoredGraphite.of(fitted, c_rate))


def _read_landmarks(model: HealthModel, source: Source, rows: pl.DataFrame) -> Reading | None:
    assert source.graphite
    usable, curves = depth_curves(rows, source.graphite.c_rate)
    if not usable.any():
        return None
    found = landmarks.read_inventory(source.graphite.arrays(), curves)
    lost = np.where(found.lithium_sd_pct < _NO_STEP_SD, found.lithium_pct, np.nan)
    return Reading(usable, lost, found.lithium_sd_pct, lost, found.graphite_pct)


def _trust_landmarks(source: Source) -> Trust:
    return trust.LANDMARKS_UNDER_LOAD if source.under_load else trust.LANDMARKS


def _offer_window(site: Site, rows: pl.DataFrame) -> Iterator[Source]:
    flat = is_flat(site, rows)
    for c_rate in (*_usual_rates(rows["steady_c_rate"].to_numpy()), *[None] * flat):
        bands = _bands(rows, c_rate)
        # On a plateau, only a window from one steep end to the other measures anything.
        if bands and (_has_steep_ends(rows, bands) if flat else bands.covered >= _MIN_WINDOW):
            yield Source(kind="window", bands=bands)


def _bands(rows: pl.DataFrame, c_rate: float | None) -> Bands | None:
    usable, span, voltage = banded_curves(rows, c_rate)
    if not usable.any():
        return None
    edges = choose_edges(voltage)
    charges = np.ma.masked_invalid(band_charges(span[:2000], voltage[:2000], edges))
    covered = float(np.ma.median(charges, axis=0).filled(0).sum() / 100)
    return Bands(steady_c_rate=c_rate, edges_v=edges.tolist(), covered=covered)


def _has_steep_ends(rows: pl.DataFrame, bands: Bands) -> bool:
    charges = np.ma.masked_invalid(band_table(rows, bands)[1])
    ends = np.ma.median(charges, axis=0).filled(np.inf)[[0, -1]] / 100
    steep = np.all(bands.edges_v[1] - bands.edges_v[0] > 1.0 * ends)
    return bands.covered >= _MIN_FLAT_WINDOW and bool(steep)


def _read_window(model: HealthModel, source: Source, rows: pl.DataFrame) -> Reading | None:
    assert source.bands
    usable, charges = band_table(rows, source.bands)
    if not usable.any():
        return None
    life, day = (rows[name].to_numpy()[usable] for name in ("life", "day"))
    return Reading(usable, *window_ageing(charges, life, day))


def _trust_window(source: Source) -> Trust:
    wide = source.bands is not None and source.bands.covered >= _WIDE_WINDOW
    return trust.WIDE_WINDOW if wide else trust.NARROW_WINDOW


def _offer_bms(site: Site, rows: pl.DataFrame) -> Iterator[Source]:
    known = rows.filter(pl.col("soc_capacity").is_finite())
    if known.is_empty():
        return
    capacity, day = pl.col("soc_capacity"), pl.col("day")
    lives = known.group_by("life").agg(
        days=day.max() - day.min(),
        fade=100
        * (
            capacity.filter(day < day.min() + 30).median()
            - capacity.filter(day > day.max() - 30).median()
        ),
    )
    old = lives.filter(pl.col("days") >= _BMS_DAYS)["fade"].to_numpy()
    if not len(old) or np.median(old) > _BMS_LEAST_FADE:
        yield Source(kind="bms_soc")


def _read_bms(model: HealthModel, source: Source, rows: pl.DataFrame) -> Reading | None:
    capacity, sd = (100 * rows[name].to_numpy() for name in ("soc_capacity", "soc_capacity_sd"))
    usable = np.isfinite(capacity)
    return Reading(usable, -capacity[usable], np.hypot(sd[usable], _BMS_LEAST_SD))


def _offer_dsr(site: Site, rows: pl.DataFrame) -> Iterator[Source]:
    for freed in (True, False):
        if signature := learn_signature(rows, freed, is_flat(site, rows)):
            yield Source(kind="dsr", signature=signature)


def _read_dsr(model: HealthModel, source: Source, rows: pl.DataFrame) -> Reading | None:
    assert source.signature
    table = dsrv_table(rows, source.signature.freed)
    usable = np.asarray(np.isfinite(table).any(axis=1))
    if not usable.any():
        return None
    life, day = (rows[name].to_numpy()[usable] for name in ("life", "day"))
    return Reading(usable, *dsr_ageing(source.signature.arrays(), table[usable], life, day))


def _read_learned(model: HealthModel, source: Source, rows: pl.DataFrame) -> Reading | None:
    assert model.learned and source.bands
    learned = model.learned
    usable, table = learner_features(rows, source.bands, model.labels)
    if not usable.any():
        return None
    predict = fit_learner(learned.name, np.array(learned.features), np.array(learned.loss_pct))
    sd = np.full(usable.sum(), max(learned.held_out_error, _LEARNED_LEAST_SD))
    return Reading(usable, predict(table[usable]), sd)


KINDS: dict[Kind, Evidence] = {
    "electrode": Evidence(
        "the electrode balance of each day's voltage curve, freed of resistance",
        _offer_electrode,
        _read_electrode,
        lambda _: trust.ELECTRODE,
    ),
    "landmarks": Evidence(
        "the charge from full down to graphite's steps",
        _offer_landmarks,
        _read_landmarks,
        _trust_landmarks,
        ("depth_v", "depth_passes"),
    ),
    "window": Evidence(
        "the charge between two voltages that lie far apart",
        _offer_window,
        _read_window,
        _trust_window,
        ("steady_v",),
    ),
    "bms_soc": Evidence(
        "the charge counted against the BMS's state of charge",
        _offer_bms,
        _read_bms,
        lambda _: trust.BMS_SOC,
    ),
    "dsr": Evidence(
        "the rise of DSRv over many windows, each rack against its own early days",
        _offer_dsr,
        _read_dsr,
        lambda _: trust.DSR,
    ),
    "learned": Evidence(
        "a learner on the indicators, which beat the physical estimator on held-out tests",
        lambda site, rows: iter(()),
        _read_learned,
        _trust_window,
        ("steady_v",),
    ),
}
