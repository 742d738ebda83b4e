"""`bess run`, and one command for each of its steps."""

from collections.abc import Sequence
from datetime import datetime
from typing import Annotated

import typer

from pipelines.cli.app import DEFAULT_WORKDIR, SiteFile, WorkdirOption, app, open_site
from pipelines.cli.summary import StepPrinter, print_results
from pipelines.errors import InputError
from pipelines.scope import Scope

_STEPS = {
    "ingest": "Store new or changed days from the historian.",
    "validate": "Screen each rack-day, and set aside those that fail.",
    "indicators": "Compute DSR windows, curves and cell indicators on Dask.",
    "train": "Fit and register a new model version, if one is due.",
    "rank": "Score the racks with the champion model, and judge the cells.",
    "plan": "Turn the findings into maintenance tasks.",
    "publish": "Write the ranking, the plan and the report.",
}
_DAY = ["%Y-%m-%d"]
Start = Annotated[
    datetime | None, typer.Option(formats=_DAY, metavar="DAY", help="First UTC day to take in.")
]
End = Annotated[
    datetime | None,
    typer.Option(formats=_DAY, metavar="DAY", help="Last UTC day; results are as of this day."),
]


def _register(name: str, summary: str, steps: Sequence[str], panel: str | None) -> None:
    @app.command(name, help=summary, rich_help_panel=panel)
    def command(
        site_file: SiteFile,
        workdir: WorkdirOption = DEFAULT_WORKDIR,
        start: Start = None,
        end: End = None,
    ) -> None:
        from pipelines.job import run_job

        if start and end and end < start:
            raise InputError(f"--end {end:%Y-%m-%d} is before --start {start:%Y-%m-%d}.")
        site, work = open_site(site_file, workdir, create="ingest" in steps)
        scope = Scope(start.date() if start else None, end.date() if end else None)
        run_job(site, work, scope, steps, StepPrinter())
        if "rank" in steps:
            print_results(site, work)


_register("run", "Run every step on whatever is new, and publish.", tuple(_STEPS), None)
for _step, _summary in _STEPS.items():
    _register(_step, _summary, [_step], "Single steps")
