"""Time to train and register the full plant's 228 racks, beside a plant of 12.

python -m benchmarks.registry
"""

import time
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory

from pipelines.job import run_job
from pipelines.sandbox import PlantSpec, write_site
from pipelines.site import load_site
from pipelines.workdir import Workdir

SMALL = PlantSpec(days=(0, 1, 365, 539), period_s=20)


def train_s(spec: PlantSpec) -> float:
    with TemporaryDirectory() as folder:
        site = load_site(write_site(spec, Path(folder)))
        workdir = Workdir.open(site, Path(folder) / "work")
        run_job(site, workdir, steps=["ingest", "validate", "indicators"])
        began = time.monotonic()
        run_job(site, workdir, steps=["train"])
        return time.monotonic() - began


if __name__ == "__main__":
    # The full plant goes first, so that it pays for the imports as a real run does.
    full, small = train_s(replace(SMALL, groups=12, racks_per_group=19)), train_s(SMALL)
    print(f"228 racks: {full:.0f} s, {full / small:.1f} times a plant of 12")
