"""The quick way through a long table that lists one tag after the other.

Tags that are scanned together have the same times, and go on as the columns of a wide table. Their
times are then checked once, and not once for each tag.
"""

from itertools import pairwise

import numpy as np
import polars as pl
from numba import njit

from models.series import Floats, Ints
from pipelines.historian.files.intake import Intake
from pipelines.historian.files.router import BAD
from pipelines.reading.spelling import CellError
from pipelines.samples.channels import UNKNOWN

# With fewer rows for each set of times, the table is quicker read row by row.
_LEAST_ROWS = 4000


def add_if_in_runs(
    channels: Ints,
    index: np.ndarray,
    stamps: pl.Series,
    heading: str,
    values: Floats,
    intake: Intake,
) -> bool:
    """Pass the rows on, or none of them. `index` gives each row's place in `channels`."""
    if not isinstance(stamps.dtype, pl.Datetime) or stamps.has_nulls() or not len(stamps):
        return False
    starts = np.flatnonzero(np.append(True, index[1:] != index[:-1]))
    own = channels[index[starts]]
    if len(np.unique(ours := own[own != UNKNOWN])) < len(ours):
        return False
    bounds = np.append(starts, len(index))
    firsts = np.flatnonzero(~_share_times(stamps.to_numpy().view(np.int64), bounds))
    if len(index) < _LEAST_ROWS * len(firsts):
        return False
    try:
        times = [intake.times(stamps[bounds[n] : bounds[n + 1]], heading) for n in firsts]
    except CellError:
        return False
    if not all(map(intake.is_certain, times)):
        return False
    if np.isnan(values).any():
        values = np.where(np.isnan(values), BAD, values)
    for (first, last), shared in zip(pairwise([*firsts, len(starts)]), times, strict=True):
        table = values[bounds[first] : bounds[last]].reshape(last - first, -1)
        if (known := own[first:last] != UNKNOWN).any():
            intake.add_columns(
                own[first:last][known], shared, table if known.all() else table[known]
            )
    return True


@njit(cache=True, nogil=True)
def _share_times(ticks: Ints, bounds: Ints) -> np.ndarray:
    """For each run between `bounds`, whether it has the times of the run before."""
    same = np.zeros(len(bounds) - 1, np.bool_)
    for run in range(1, len(same)):
        before, own = ticks[bounds[run - 1] : bounds[run]], ticks[bounds[run] : bounds[run + 1]]
        differ = len(before) ^ len(own)
        for n in range(0 if differ else len(own)):
            differ |= before[n] ^ own[n]
        same[run] = not differ
    return same
