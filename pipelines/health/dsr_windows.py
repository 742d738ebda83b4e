"""The narrow DSR windows of a timeline as a table of DSRv, as measured or freed of resistance."""

import numpy as np
import polars as pl

from models.indicators.freed_windows import LOWS_MV, WIDTH_MV, freed_dsrv
from models.indicators.window import fill_over_time
from models.series import Bools, Floats
from models.soh.dsr_index import fit_signature, window_losses
from pipelines.health.curve_sets import dynamic_curves
from pipelines.health.model import StoredSignature
from pipelines.scope import Scope
from pipelines.storage.tables import WINDOWS
from pipelines.workdir import Workdir

RAW_DSRV = "window_dsrv"
"""The column that `with_windows` adds: the DSRv in each of LOWS_MV, NaN where not crossed."""


def with_windows(curves: pl.DataFrame, workdir: Workdir) -> pl.DataFrame:
    """The curves, each with its rack's stored windows of that day."""
    if curves.is_empty():
        return curves
    table = np.full((len(curves), len(LOWS_MV)), np.nan, np.float32)
    names, end = ["date", "rack_id", "width_mv", "low_v", "dsrv"], curves["date"].sort()[-1]
    if (stored := workdir.store.read_dataset(WINDOWS, Scope(end=end))) is not None:
        column = ((1000 * pl.col("low_v") - LOWS_MV[0]) / WIDTH_MV).round().cast(int)
        found = stored.select(*names, column=column).filter(
            pl.col("column").is_between(0, len(LOWS_MV) - 1), width_mv=WIDTH_MV
        )
        found = found.join(curves.select("date", "rack_id").with_row_index(), ["date", "rack_id"])
        table[found["index"].to_numpy(), found["column"].to_numpy()] = found["dsrv"].to_numpy()
    return curves.with_columns(pl.Series(RAW_DSRV, table))


def dsrv_table(rows: pl.DataFrame, freed: bool) -> Floats:
    """The DSRv of each row of a timeline in each of LOWS_MV; NaN where there is none."""
    table = np.full((len(rows), len(LOWS_MV)), np.nan)
    if freed:
        usable, curves = dynamic_curves(rows)
        if usable.any():
            table[usable] = freed_dsrv(curves.span, curves.voltage_v)
    elif RAW_DSRV in rows.columns:
        usable = rows[RAW_DSRV].is_not_null().to_numpy()
        stored = rows[RAW_DSRV].filter(usable).cast(pl.Array(pl.Float64, len(LOWS_MV)))
        table[usable] = stored.to_numpy()
        # DSRv falls with the square of the measured current. The curves are corrected already.
        table *= (1 + rows["gain_pct"].to_numpy()[:, None] / 100) ** 2
    return np.where(np.isfinite(table) & (table > 0), table, np.nan)


def learn_signature(rows: pl.DataFrame, freed: bool, flat: bool) -> StoredSignature | None:
    table = dsrv_table(rows, freed)
    usable = np.isfinite(table).any(axis=1)
    life, day = (rows[name].to_numpy()[usable] for name in ("life", "day"))
    fitted = fit_signature(table[usable], life, day, flat)
    return StoredSignature.of(fitted, freed) if fitted else None


def window_features(rows: pl.DataFrame, signature: StoredSignature) -> tuple[Bools, Floats]:
    """For the learners: which rows crossed a signature's windows, and what each window has lost."""
    life, day = rows["life"].to_numpy(), rows["day"].to_numpy()
    losses = window_losses(dsrv_table(rows, signature.freed)[:, signature.arrays().columns], life)
    crossed = np.asarray(np.isfinite(losses).any(axis=1))
    return crossed, np.nan_to_num(fill_over_time(losses, life, day))
