"""The curves of a timeline that can be compared with each other, as arrays."""

import numpy as np
import polars as pl

from models.indicators.steady import CURRENT_TOLERANCE
from models.indicators.window import band_charges, fill_over_time
from models.series import Bools, Floats
from models.soh.electrodes import Curves
from models.soh.landmarks import DepthCurves
from pipelines.health.model import Bands, Label, first_labels
from pipelines.site import Site

# Volts per nominal capacity. LFP's plateau has under 0.15; layered oxides have 0.4 to 1.
MIN_SLOPE_V = 0.25

_FEATURE_BANDS = 8


def dynamic_curves(rows: pl.DataFrame) -> tuple[Bools, Curves]:
    """Which rows have a usable curve freed of resistance, and those curves."""
    return (usable := has_dynamic_curve(rows)), curves_on(rows, usable)


def has_dynamic_curve(rows: pl.DataFrame) -> Bools:
    return np.isfinite(rows["rms_v"].to_numpy())


def curves_on(rows: pl.DataFrame, among: Bools) -> Curves:
    return Curves(*_arrays(rows, among, "span", "voltage_v", "seconds", "rms_v"))


def depth_curves(rows: pl.DataFrame, c_rate: float) -> tuple[Bools, DepthCurves]:
    """Which rows have a curve from full at this current, 0 for none; and those curves."""
    usable = np.abs(rows["depth_c_rate"].to_numpy() - c_rate) <= CURRENT_TOLERANCE * c_rate
    usable &= np.isfinite(rows["depth"].to_numpy())
    return usable, DepthCurves(
        *_arrays(rows, usable, "depth", "depth_v", "depth_passes", "full_rise_v")
    )


def banded_curves(rows: pl.DataFrame, steady_c_rate: float | None) -> tuple[Bools, Floats, Floats]:
    """Which rows have a curve of this kind; their spans and voltages."""
    if steady_c_rate is None:
        usable, curves = dynamic_curves(rows)
        return usable, curves.span, curves.voltage_v
    usable = np.abs(rows["steady_c_rate"].to_numpy() / steady_c_rate - 1) <= CURRENT_TOLERANCE
    span, voltage = _arrays(rows, usable, "steady_span", "steady_v")
    return usable, span, voltage


def band_table(rows: pl.DataFrame, bands: Bands) -> tuple[Bools, Floats]:
    """Which rows have a curve for these bands, and the charge of each in each band."""
    usable, span, voltage = banded_curves(rows, bands.steady_c_rate)
    return usable, band_charges(span, voltage, np.array(bands.edges_v))


def is_flat(site: Site, rows: pl.DataFrame) -> bool:
    curves = dynamic_curves(rows)[1]
    if site.cell.chemistry == "lfp" or not len(curves.span):
        return site.cell.chemistry == "lfp"
    slopes = np.diff(curves.voltage_v) * curves.voltage_v.shape[1] / curves.span[:, None]
    return bool(np.median(slopes) < MIN_SLOPE_V)


def learner_features(
    rows: pl.DataFrame, bands: Bands, labels: tuple[Label, ...]
) -> tuple[Bools, Floats]:
    """Which rows have a curve; and each row's indicators, with charge against the first test."""
    usable, charges = band_table(rows, bands)
    table = np.full((len(rows), _FEATURE_BANDS), np.nan)
    table[usable] = charges.reshape(len(charges), _FEATURE_BANDS, -1).sum(axis=2)
    if first := {rack: x.rack_kwh for x in first_labels(labels).values() for rack in x.racks}:
        usual = float(np.median(list(first.values())))
        table *= usual / rows["rack_id"].replace_strict(first, default=usual).to_numpy()[:, None]
    logs = rows.select(pl.col("resistance_ohm", "dsra", "share_pct").log(), "log_dsrv").to_numpy()
    table = np.column_stack([table, np.where(np.isfinite(logs), logs, np.nan)])
    table = fill_over_time(table, rows["life"].to_numpy(), rows["day"].to_numpy())
    usual_row = np.ma.median(np.ma.masked_invalid(table), axis=0).filled(0.0)
    return usable, np.where(np.isnan(table), usual_row, table)


def _arrays(rows: pl.DataFrame, usable: Bools, *names: str) -> list[Floats]:
    return [np.array(rows[name].filter(usable).to_numpy(), float, order="C") for name in names]
