"""The next day's run after a short and after a long history of rack tags.

    python -m benchmarks.history FOLDER [DAYS...]

A backfill of the long one would take most of an hour, so only the first and last days are
simulated. The days between are copies of their stored tables under other dates.
"""

import os
import shutil
import sys
from dataclasses import replace
from datetime import date
from functools import cache
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq

from benchmarks.backfill import full_plant, measure
from pipelines.compute.progress import track
from pipelines.job import run_job, settle_days
from pipelines.sandbox import write_day, write_site
from pipelines.site import load_site
from pipelines.storage.store import SMALL_TABLE
from pipelines.workdir import Workdir

_REAL = 3
_UNDATED = ("samples", "segments")
_DATED = ("quality", "curves", "windows", "rack_watch", "rack_extremes")
_AS_STORED = SMALL_TABLE | {"write_page_checksum": True}
_TIMED_DAYS = 5


def store_history(folder: Path, days: int) -> Path:
    shutil.rmtree(folder, ignore_errors=True)
    real = (*range(_REAL), *range(days - _REAL, days))
    spec = replace(full_plant(days), days=real, test_days=(0, days - _REAL))
    site = load_site(write_site(spec, folder))
    workdir = Workdir.open(site, folder / "work")
    run_job(site, workdir, steps=["ingest", "validate", "indicators"])
    top, between = Path(workdir.store.root), range(_REAL, days - _REAL)
    for n in track(between, "Copying days", len(between)):
        _copy_day(top, spec.date_of(n % _REAL + (days - _REAL) * (2 * n > days)), spec.date_of(n))
    # The copies would not pass for their days if their stamps were checked.
    settle_days(site, workdir)
    run_job(site, workdir)
    return site.file


def _copy_day(top: Path, source: date, day: date) -> None:
    """Past the store, which would wait for the disk after each of thousands of files."""
    for dataset in _UNDATED:
        shutil.copytree(
            top / dataset / str(source), top / dataset / str(day), copy_function=os.link
        )
    for dataset in _DATED:
        (folder := top / dataset / str(day)).mkdir()
        for path in (top / dataset / str(source)).iterdir():
            table = _stored(path)
            dates = pa.repeat(pa.scalar(day, pa.date32()), len(table))
            copy = table.set_column(table.column_names.index("date"), "date", dates)
            copy = copy.replace_schema_metadata(dict.fromkeys(table.schema.metadata, str(day)))
            pq.write_table(copy, folder / path.name, **_AS_STORED)


@cache
def _stored(path: Path) -> pa.Table:
    return pq.ParquetFile(path).read()


def main(folder: Path, lengths: list[int]) -> None:
    sites = {days: store_history(folder / str(days), days) for days in lengths}
    taken: dict[int, list[float]] = {days: [] for days in lengths}
    for turn in range(_TIMED_DAYS):
        for days, site_file in sites.items():
            spec = full_plant(days)
            write_day(spec, site_file.parent / "historian", spec.date_of(days + turn))
            taken[days].append(measure(site_file, site_file.parent / "work")[0])
    medians = {days: sorted(times)[len(times) // 2] for days, times in taken.items()}
    for days, seconds in medians.items():
        print(f"after {days} days: {seconds:.1f} s, {seconds / medians[lengths[0]]:.2f} times")


if __name__ == "__main__":
    main(Path(sys.argv[1]), [int(days) for days in sys.argv[2:]] or [54, 540])
