"""Putting a failed expectation into words, and telling a site's mistake from a rack's."""

from collections.abc import Callable, Mapping
from typing import Any

import polars as pl

from pipelines.errors import InputError
from pipelines.site import Site

_PLANT_WIDE_SHARE = 0.7
# For each fault that a setting would explain, the rack-days that speak against it.
_SOUND = {
    "voltage_unit": pl.col("voltage_samples") > 0,
    "current_range": pl.col("valid") & (pl.col("current_sign") > 0),
    "voltage_mismatch": pl.col("valid") & pl.col("voltage_mismatch_pct").is_not_null(),
    "current_sign": pl.col("current_sign") > 0,
}
_TEXTS = {
    "voltage_range": "{voltage_out_of_range_pct:.0f} % of the voltages are out of range",
    "current_range": "{current_out_of_range_pct:.0f} % of the currents are out of range",
    "voltage_mismatch": "the rack voltage per cell is {voltage_mismatch_pct:+.1f} % off the mean "
    "cell voltage",
    "offline": "no current for {offline_pct:.0f} % of the time while its group worked: the rack "
    "is offline, or its current sensor is dead",
    "voltage_stuck": "the voltage sensor is stuck for {voltage_stuck_pct:.0f} % of the time",
    "current_stuck": "the current sensor is stuck for {current_stuck_pct:.0f} % of the time",
    "clock_skew": "clock skew: the voltage is stamped {skew_s:+.0f} s from the current",
    "current_sign": "the current sign is reversed: the voltage falls on charge",
    "spikes": "{spikes_pct:.1f} % of the samples are spikes",
    "too_little": "only {usable_minutes:.1f} minutes have both voltage and current between gaps",
}


def reason(site: Site, row: Mapping[str, Any]) -> str:
    """Why a rack-day was set aside; "" if it was not."""
    cause = row["cause"]
    if cause in ("no_voltage", "no_current"):
        if not row["voltage_samples"] + row["current_samples"] + row["bad_state_pct"]:
            return "no data"
        signal = _voltage_signal(site) if cause == "no_voltage" else "rack_current_a"
        tag = getattr(site.historian.tags, signal).format(group=row["group"], rack=row["rack"])
        return f"the tag {tag} has no good value"
    if cause == "voltage_unit":
        return _voltage_trouble(site, row["median_voltage_v"])[0]
    return _TEXTS[cause].format(**row) if cause else ""


def stop_if_plant_wide(site: Site, rows: pl.DataFrame, earlier: Callable[[], pl.DataFrame]) -> None:
    """Raise if a fault that a setting would explain is on nearly every rack-day that can show it.

    `earlier` gives rack-days already found valid under these settings: if there are any, the
    plant has changed and the site file is not to blame.
    """
    for cause in _SOUND:
        if _nearly_all(site, rows, cause) and earlier().filter(_SOUND[cause]).is_empty():
            faulty = rows.filter(pl.col("cause") == cause)
            example = faulty.row(0, named=True)
            raise InputError(
                f"{site.file}: on {faulty['rack_id'].n_unique()} of {len(site.plant.racks)} racks, "
                f"such as {example['rack_id']} on {example['date']}, {example['reason']}. "
                + _remedy(site, example)
            )


def _nearly_all(site: Site, rows: pl.DataFrame, cause: str) -> bool:
    faulty = rows.filter(pl.col("cause") == cause)
    others = rows.filter(_SOUND[cause] & (pl.col("cause") != cause))
    several = faulty["rack_id"].n_unique() >= min(2, len(site.plant.racks))
    return several and len(faulty) >= _PLANT_WIDE_SHARE * (len(faulty) + len(others))


def _remedy(site: Site, row: Mapping[str, Any]) -> str:
    if row["cause"] == "voltage_unit":
        return _voltage_trouble(site, row["median_voltage_v"])[1]
    if row["cause"] == "current_sign":
        other = "negative" if site.historian.charge_current == "positive" else "positive"
        return f'Set historian.charge_current = "{other}".'
    if row["cause"] == "current_range":
        return (
            'If they are milliamperes, set historian.units.rack_current_a = "mA". Otherwise check '
            "cell.capacity_ah and validation.max_c_rate."
        )
    return (
        "Check plant.modules_per_rack, plant.cells_per_module and historian.units.rack_voltage_v."
    )


def _voltage_trouble(site: Site, median_v: float) -> tuple[str, str]:
    signal, ratio = _voltage_signal(site), median_v / site.cell.nominal_v
    reads, cells = f"the cell voltage reads {median_v:.4g}", site.plant.cells_per_rack
    if signal != "rack_voltage_v" and 0.75 < ratio / cells < 1.25 and not 900 < ratio < 1100:
        return (
            f"{reads}, which is a whole rack's",
            "Give that tag as historian.tags.rack_voltage_v.",
        )
    if 500 < ratio < 2000:
        return f"{reads}: millivolts in place of volts", f'Set historian.units.{signal} = "mV".'
    if 0.5e-3 < ratio < 2e-3:
        return f"{reads}, a thousandth of a cell's", f"Check historian.units.{signal}."
    return (
        f"{reads}, far from the nominal {site.cell.nominal_v:g} V",
        f"Check historian.tags.{signal}, the voltages under [cell] and the counts under [plant].",
    )


def _voltage_signal(site: Site) -> str:
    mean = site.historian.tags.rack_mean_cell_voltage_v
    return "rack_mean_cell_voltage_v" if mean else "rack_voltage_v"
