"""Options of the commands that work on single files."""

import math
from pathlib import Path
from typing import Annotated, Literal

import typer


def positive(value: float | None) -> float | None:
    if value is not None and not 0 < value < math.inf:
        raise typer.BadParameter("must be a number above zero")
    return value


def warn(message: str) -> None:
    typer.echo(f"Warning: {message}", err=True)


Out = Annotated[Path, typer.Option("--out", "-o", help="The file to write.")]
Plot = Annotated[Path | None, typer.Option(metavar="PLOT.html", help="Also write a plot.")]
Seed = Annotated[int, typer.Option(min=0, help="Seed of the random numbers.")]
DischargePositive = Annotated[
    bool, typer.Option("--discharge-positive", help="The file's current is positive on discharge.")
]
DateOrder = Annotated[
    Literal["dmy", "mdy"] | None, typer.Option(help="How to read a date such as 03/04/2024.")
]
