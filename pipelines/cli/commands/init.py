"""`bess init`."""

from importlib.resources import files
from pathlib import Path
from typing import Annotated

import typer

from pipelines.atomic import write_atomically
from pipelines.cli.app import app, console
from pipelines.errors import InputError


@app.command()
def init(
    target: Annotated[Path, typer.Argument(help="A .toml file to write, or a folder.")] = Path(),
) -> None:
    """Write a commented site file to fill in."""
    path = target if target.suffix.lower() == ".toml" else target / "site.toml"
    if path.exists():
        raise InputError(f"{path} exists already, and was left as it is.")
    write_atomically(path, files("pipelines.cli").joinpath("site_template.toml").read_bytes())
    console.print(f"Wrote {path}. Fill it in, then try `bess check {path}`.")
