"""Each rack's SOH and indicators on each of its days."""

from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import polars as pl

from models.normal import Z90
from pipelines.health.course import Calibrated, Course
from pipelines.health.model import Label, later_labels
from pipelines.health.resistance import resistance_columns
from pipelines.health.timeline import against_peers

# An interval wider than this says nothing that a planner could use.
MAX_WIDTH_PCT = 20.0

_CHUNK = 4000
# A kind of evidence is named in `method` from this share of a rack's fade.
_NAMED_FROM = 0.25


def calibrate_if_possible(course: Course, labels: Sequence[Label]) -> Calibrated | None:
    """Curves need one test to give a SOH; the calendar needs two of one asset."""
    enough = later_labels(tuple(labels)) if not course.rows["judged"].any() else labels
    return course.calibrate(labels) if enough else None


def daily_health(
    course: Course, labels: Sequence[Label], calibrated: Calibrated | None
) -> pl.DataFrame:
    """One row for each row of the course, with or without data."""
    rows, points = course.rows, course.points
    soh, sd, energy = np.full((3, len(rows)), np.nan)
    baseline = np.searchsorted(points.life, points.life)
    loss = points.parts @ calibrated.calibration.gains if calibrated else points.ageing
    # These are the longest steps of ranking a long history, and hardly need the GIL.
    with ThreadPoolExecutor(2) as pool:
        resistance = pool.submit(resistance_columns, course.model, rows, loss)
        apart = pool.submit(against_peers, rows, np.where(rows["has_data"], loss, np.nan))
        if calibrated:
            baseline = course.baseline_rows(labels)[points.life]
            parts = np.split(np.arange(len(rows)), range(_CHUNK, len(rows), _CHUNK))
            found = pool.map(calibrated.calibration.health, parts, [baseline[x] for x in parts])
            for part, estimate in zip(parts, found, strict=True):
                soh[part], sd[part] = estimate.mean, estimate.sd
            firsts, which = np.unique(baseline, return_inverse=True)
            at_first_kwh = calibrated.calibration.capacity(firsts) * calibrated.rack_kwh / 100
            energy = soh / 100 * at_first_kwh[which]

    judged = pl.col("judged")
    # A real, sudden loss of capacity would look just like a fall in the sensor's gain.
    doubt = pl.col("gain_pct") * pl.col("soh") / 100
    low = pl.col("soh") - Z90 * pl.col("sd") + doubt.clip(upper_bound=0)
    # Until a second test has set the scale, age alone is a guess.
    shown = (judged | bool(later_labels(tuple(labels)))) & (2 * Z90 * pl.col("sd") <= MAX_WIDTH_PCT)
    own_loss = pl.when(judged & pl.col("has_data")).then("loss")

    def since_start(name: str) -> pl.Expr:
        return pl.col(name) - pl.col(name).drop_nans().head(5).median().over("life")

    table = rows.with_columns(soh=soh, sd=sd, energy=energy, loss=loss).select(
        "date",
        "rack_id",
        "life",
        "has_data",
        "start",
        "replaced",
        "temperature_c",
        "share_pct",
        dsra_mv_per_as=1000 * pl.col("dsra"),
        has_curve="read",
        judged=judged,
        method=_methods(course),
        sensor=pl.col("sensor_replaced").cum_sum().over("life"),
        bms_soh_pct="bms_soh_pct",
        baseline_date=pl.col("date").gather(baseline),
        soh_pct=pl.when(shown).then("soh"),
        soh_low_pct=pl.when(shown).then(low),
        soh_high_pct=pl.when(shown).then(pl.col("soh") + Z90 * pl.col("sd")),
        energy_kwh=pl.when(shown).then("energy"),
        index_sd=pl.Series(points.error_sd),
        loss_pct=own_loss,
        relative_fade_pct=own_loss - own_loss.median().over("day"),
        against_peers_pct=pl.Series(apart.result()),
        lithium_shift_pct=since_start("shift"),
        material_loss_pct=since_start("material"),
        current_offset_a="offset_a",
        current_gain_pct="gain_pct",
    )
    return table.hstack(resistance.result()).fill_nan(None)


def _methods(course: Course) -> pl.Series:
    """On each row, the kinds of evidence that have moved the figure so far, joined by `+`."""
    names = list(dict.fromkeys(course.methods))
    of_kind = np.array(course.methods)[:, None] == np.array(names)
    moved = (course.points.part_progress + 1e-6 * course.weights) @ of_kind
    named = moved >= np.minimum(_NAMED_FROM * moved.sum(axis=1), moved.max(axis=1))[:, None]
    words = (pl.when(pl.Series(named[:, n])).then(pl.lit(name)) for n, name in enumerate(names))
    return pl.select(pl.concat_str(words, separator="+", ignore_nulls=True)).to_series()
