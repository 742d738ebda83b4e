"""Time ingest and validation of a long backfill: python -m benchmarks.backfill_ingest DIR DAYS.

One simulated day of the full plant is written under each date, as simulating takes longer than
what is being measured.
"""

import sys
import threading
import time
from contextlib import suppress
from datetime import timedelta
from pathlib import Path

import psutil
import pyarrow.compute as pc
import pyarrow.parquet as pq

from pipelines.sandbox import PlantSpec, write_site
from pipelines.site import load_site
from pipelines.stages.ingest import ingest
from pipelines.stages.validate import validate
from pipelines.workdir import Workdir


def write_days(folder: Path, days: int) -> Path:
    spec = PlantSpec(12, 19, days=(0,))
    site_file = write_site(spec, folder)
    table = pq.read_table(folder / "historian" / f"{spec.start}.parquet", read_dictionary=["tag"])
    for later in map(timedelta, range(1, days)):
        path = folder / "historian" / f"{spec.start + later}.parquet"
        if not path.exists():
            moved = pc.add(table["timestamp"], later).cast(table["timestamp"].type)
            pq.write_table(table.set_column(1, "timestamp", moved), path, compression="zstd")
    return site_file


def watch_memory(readings: list[int]) -> None:
    own = psutil.Process()
    while True:
        with suppress(psutil.Error):
            readings.append(sum(p.memory_info().rss for p in [own, *own.children(True)]))
        time.sleep(0.2)


def main(folder: Path, days: int) -> None:
    site = load_site(write_days(folder, days))
    workdir = Workdir.open(site, folder / f"work-{time.time():.0f}")
    readings: list[int] = []
    threading.Thread(target=watch_memory, args=(readings,), daemon=True).start()
    for stage in (ingest, validate, ingest, validate):
        began = time.perf_counter()
        summary = stage(site, workdir).summary
        print(f"{stage.__name__}: {time.perf_counter() - began:.1f} s, {summary}", flush=True)
    size = sum(path.stat().st_size for path in workdir.root.rglob("*.parquet"))
    print(f"peak memory {max(readings) / 1e9:.2f} GB, store {size / 1e9:.2f} GB")


if __name__ == "__main__":
    main(Path(sys.argv[1]), int(sys.argv[2]))
