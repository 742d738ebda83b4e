"""`bess benchmark job`: the speed of the whole daily job."""

import json
import os
import tempfile
from contextlib import ExitStack
from pathlib import Path
from typing import Annotated, Any, Literal

import typer

from pipelines.cli.app import benchmark, console


@benchmark.command()
def job(
    as_json: Annotated[bool, typer.Option("--json", help="Print one JSON object.")] = False,
    only: Annotated[
        Literal["parquet", "plain_parquet", "csv"] | None,
        typer.Option(help="Time one kind of input."),
    ] = None,
    groups: Annotated[int, typer.Option(help="Groups in Parquet; the CSV plant has one.")] = 12,
    racks: Annotated[int, typer.Option(help="Racks per group.")] = 19,
    modules: Annotated[int, typer.Option(help="Modules per rack.")] = 12,
    cells: Annotated[int, typer.Option(help="Cells per module.")] = 22,
    repeats: Annotated[int, typer.Option(min=1, max=100, help="The median ratio counts.")] = 1,
    keep: Annotated[
        Path | None,
        typer.Option(metavar="FOLDER", help="Keep the input and the stored days, and reuse them."),
    ] = None,
) -> None:
    """Time `bess run` on a simulated plant's next day. It needs 12 GB of temporary files."""
    from pipelines.benchmarks.job import Form, measure_job
    from pipelines.sandbox import PlantSpec

    specs: dict[Form, PlantSpec] = {
        "parquet": PlantSpec(groups, racks, modules, cells),
        "plain_parquet": PlantSpec(groups, racks, modules, cells),
        "csv": PlantSpec(1, racks, modules, cells),
    }
    figures: dict[str, Any] = {"data": "simulated", "cores": os.cpu_count()}
    for form in [only] if only else specs:
        with ExitStack() as stack:
            root = keep or stack.enter_context(
                tempfile.TemporaryDirectory(prefix="bess-benchmark-")
            )
            figures[form] = measure_job(specs[form], form, Path(root).resolve() / form, repeats)
    if as_json:
        console.print(json.dumps(figures))
        return
    for name, value in figures.items():
        lines = value if isinstance(value, dict) else {"": value}
        for part, figure in lines.items():
            console.print(f"{f'{name} {part}':<32}{figure}")
