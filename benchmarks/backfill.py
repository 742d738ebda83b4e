"""Time and memory of a backfill of the full plant, and of the daily run after it.

    python -m benchmarks.backfill FOLDER [DAYS [OTHER_CHECKOUT]]

FOLDER keeps the simulated exports (about 3 GB for 540 days) for the next time. Another checkout
takes three turns with this one at the same backfill, and the median ratio of their wall times
counts. Each checkout compiles its kernels on a small plant before it is timed.
"""

import os
import shutil
import subprocess
import sys
import time
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory

import polars as pl
import psutil

from pipelines.compute.progress import track
from pipelines.sandbox import Fault, PlantSpec, rack_truth, write_day, write_site

_HERE = Path(__file__).parents[1]
_TURNS = 3
_FIGURES = "{}: {:.0f} s, {:.2f} GB, {:.0f} processor-seconds"


def full_plant(days: int) -> PlantSpec:
    start = PlantSpec().start
    faults = (
        Fault("knee", "G04-R07", start.replace(month=11)),
        Fault("resistance", "G09-R12", start.replace(month=9)),
    )
    return PlantSpec(groups=12, racks_per_group=19, days=tuple(range(days)), faults=faults)


def export(spec: PlantSpec, folder: Path) -> Path:
    for day in track(spec.dates, "Simulating", len(spec.dates)):
        if not (folder / "historian" / f"{day}.parquet").exists():
            write_day(spec, folder / "historian", day)
    return write_site(spec, folder, historian=False)


def measure(site_file: Path, workdir: Path, checkout: Path = _HERE) -> tuple[float, float, float]:
    """Wall seconds, peak resident GB and processor seconds of all processes of one `bess run`."""
    began, peak, used_s = time.monotonic(), 0, sum(os.times()[2:4])
    command = [sys.executable, "-P", "-m", "pipelines.cli", "run", site_file, "-w", workdir]
    run = psutil.Popen(command, env={**os.environ, "PYTHONPATH": str(checkout)})
    while run.poll() is None:
        with suppress(psutil.Error):
            peak = max(peak, sum(p.memory_info().rss for p in [run, *run.children(recursive=True)]))
        with suppress(psutil.TimeoutExpired):
            run.wait(0.25)
    if run.returncode:
        raise subprocess.CalledProcessError(run.returncode, "bess run")
    return time.monotonic() - began, peak / 1e9, sum(os.times()[2:4]) - used_s


def compile_kernels(checkout: Path) -> None:
    """On enough rack-days that some need the second fit."""
    small = replace(full_plant(1), groups=1, days=(*range(10), 40, 41), faults=())
    with TemporaryDirectory() as folder:
        measure(write_site(small, Path(folder)), Path(folder) / "work", checkout)


def from_nothing(site_file: Path, workdir: Path, checkout: Path) -> tuple[float, float, float]:
    shutil.rmtree(workdir, ignore_errors=True)
    return measure(site_file, workdir, checkout)


def main(folder: Path, days: int, other: Path | None = None) -> None:
    spec, workdir = full_plant(days), folder / "work"
    site_file, next_day = export(spec, folder), spec.date_of(days)
    (folder / "historian" / f"{next_day}.parquet").unlink(missing_ok=True)
    for checkout in filter(None, (other, _HERE)):
        compile_kernels(checkout)
    turns = []
    for _ in range(_TURNS if other else 1):
        theirs = other and from_nothing(site_file, folder / "other-work", other)
        backfill = from_nothing(site_file, workdir, _HERE)
        turns.append((theirs[0] / backfill[0] if theirs else 0.0, backfill, theirs))
    ratio, backfill, theirs = sorted(turns)[len(turns) // 2]
    write_day(spec, folder / "historian", next_day)
    daily = measure(site_file, workdir)

    sizes = [path.stat().st_size for path in workdir.rglob("*") if path.is_file()]
    racks = pl.read_csv(workdir / "published/latest/racks.csv")
    both = racks.join(rack_truth(spec, [next_day]), on="rack_id", suffix="_true")
    error = both.select((pl.col("soh_pct") - pl.col("soh_pct_true")).abs().mean()).item()
    print(_FIGURES.format(f"backfill of {days} days", *backfill))
    if theirs:
        print(_FIGURES.format(f"the same in {other}", *theirs))
        each = ", ".join(f"{turn[0]:.2f}" for turn in turns)
        print(f"this checkout is {ratio:.2f} times as fast (in each turn: {each})")
    print(_FIGURES.format("next daily run", *daily), f"({daily[2] / backfill[2]:.1%} of those)")
    print(f"work directory: {len(sizes):,} files, {sum(sizes) / 1e9:.1f} GB")
    print(f"mean absolute SOH error: {error:.2f} points")


if __name__ == "__main__":
    others = (Path(path).resolve() for path in sys.argv[3:4])
    main(Path(sys.argv[1]), int(sys.argv[2]) if len(sys.argv) > 2 else 540, *others)
