"""The command tree, and the arguments that commands share."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer
from rich.console import Console

if TYPE_CHECKING:
    from pipelines.site import Site
    from pipelines.workdir import Workdir

app = typer.Typer(
    help="State of health, degradation ranking and maintenance tasks for grid battery plants.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
)
benchmark = typer.Typer(help="Measure accuracy and speed.", no_args_is_help=True)
app.add_typer(benchmark, name="benchmark")

# Users' text stays text: square brackets in a name are not Rich markup.
console = Console(markup=False, highlight=False, emoji=False, soft_wrap=True)

SiteFile = Annotated[Path, typer.Argument(metavar="SITE.toml", help="The site file.")]
WorkdirOption = Annotated[
    Path,
    typer.Option("--workdir", "-w", envvar="BESS_WORKDIR", help="Where everything is stored."),
]
DEFAULT_WORKDIR = Path("bess-work")


def open_site(site_file: Path, root: Path, *, create: bool = True) -> tuple["Site", "Workdir"]:
    from pipelines.site import load_site
    from pipelines.workdir import Workdir

    site = load_site(site_file)
    return site, Workdir.open(site, root, create=create)
