"""`bess benchmark indicators`: the speed of the cell indicators."""

import json
import tempfile
from pathlib import Path
from typing import Annotated

import typer

from pipelines.cli.app import benchmark, console


@benchmark.command()
def indicators(
    as_json: Annotated[bool, typer.Option("--json", help="Print one JSON object.")] = False,
    groups: int = 12,
    racks: Annotated[int, typer.Option(help="Racks per group.")] = 19,
    modules: Annotated[int, typer.Option(help="Modules per rack.")] = 12,
    cells: Annotated[int, typer.Option(help="Cells per module.")] = 22,
    repeats: Annotated[int, typer.Option(min=1, max=100, help="The median time counts.")] = 5,
) -> None:
    """Time a simulated plant-day of cell indicators. It needs 1 GB of temporary files."""
    from pipelines.benchmarks.indicators import measure_indicators
    from pipelines.sandbox import PlantSpec

    spec = PlantSpec(groups, racks, modules, cells)
    with tempfile.TemporaryDirectory(prefix="bess-benchmark-") as folder:
        figures = measure_indicators(spec, Path(folder), repeats)
    if as_json:
        console.print(json.dumps(figures))
        return
    for name, value in figures.items():
        console.print(f"{name:<26}{value}")
