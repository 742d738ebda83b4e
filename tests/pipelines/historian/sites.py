"""Small simulated sites for the tests of ingest and validation."""

from datetime import date
from functools import cache

import numpy as np
import polars as pl

from pipelines.sandbox import PlantSpec, rack_tags, simulate_group, site_toml
from pipelines.site import load_site
from pipelines.stages.ingest import ingest
from pipelines.workdir import Workdir

SPEC = PlantSpec(2, 3, 2, 2, start=date(2022, 1, 13), days=(0, 1), period_s=60, test_level="none")
VOLTAGE, CURRENT, TEMPERATURE = (f"BESS.SBMS01.R01.{end}" for end in ("VCELL_AVG", "I", "T"))


@cache
def events(spec=SPEC):
    """The plant's rack tags as a long table, by tag and time."""
    frames = [
        pl.DataFrame({"tag": tag, "timestamp": signals.time_s * 10**6, "value": np.round(row, 3)})
        for day in spec.dates
        for group in range(1, spec.groups + 1)
        for signals in [simulate_group(spec, group, day)]
        for tag, row in rack_tags(signals)
    ]
    stamped = pl.col("timestamp").cast(pl.Datetime("us", "UTC"))
    return pl.concat(frames).with_columns(stamped).sort("tag", "timestamp")


def make_site(folder, table=None, *, spec=SPEC, zone="UTC", historian="", edit=("", ""), more=""):
    """A site and its work directory; `table` becomes its one export."""
    (folder / "historian").mkdir(parents=True, exist_ok=True)
    text = site_toml(spec, f'kind = "files"\npath = "historian"\n{historian}')
    text = text.replace('timezone = "UTC"', f'timezone = "{zone}"', 1).replace(*edit)
    (folder / "site.toml").write_text(text + more)
    if table is not None:
        table.write_parquet(folder / "historian" / "export.parquet")
    site = load_site(folder / "site.toml")
    return site, Workdir.open(site, folder / "work")


def stamps(workdir, dataset="samples"):
    return {name: workdir.store.stamp(name) for name in workdir.store.names(dataset)}


def stamps_of(folder, table, **how):
    """What a clean ingest of the table stores."""
    site, workdir = make_site(folder, table, **how)
    ingest(site, workdir)
    return stamps(workdir)


def changed(table, rows, value):
    return table.with_columns(pl.when(rows).then(value).otherwise("value").alias("value"))
