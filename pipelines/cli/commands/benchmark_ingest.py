"""`bess benchmark ingest`: how fast values are parsed and pulled."""

import json
import tempfile
from pathlib import Path
from typing import Annotated

import typer

from pipelines.cli.app import benchmark, console


@benchmark.command("ingest")
def benchmark_ingest(
    as_json: Annotated[bool, typer.Option("--json", help="Print one JSON object.")] = False,
    groups: int = 12,
    racks: Annotated[int, typer.Option(help="Racks per group.")] = 19,
    period_s: Annotated[int, typer.Option(help="Seconds between samples.")] = 1,
) -> None:
    """Ingest a simulated plant-day from each source. It needs 4 GB of temporary files."""
    from pipelines.benchmarks.ingest import measure_ingest
    from pipelines.sandbox import PlantSpec

    spec = PlantSpec(groups, racks, days=(0,), period_s=period_s)
    with tempfile.TemporaryDirectory(prefix="bess-benchmark-") as folder:
        figures = measure_ingest(spec, Path(folder))
    if as_json:
        console.print(json.dumps(figures))
        return
    console.print(f"{'source':<14}{'values':>12}{'seconds':>9}{'values/s':>12}{'peak MB':>9}")
    for name, row in figures.items():
        console.print(
            f"{name:<14}{row['values']:>12,}{row['seconds']:>9.1f}{row['values_per_s']:>12,}"
            f"{row['peak_mb']:>9,}"
        )
