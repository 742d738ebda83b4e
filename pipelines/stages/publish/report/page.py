"""Assembling report.html. Text is rendered here; the browser draws only maps and charts."""

import base64
import gzip
import hashlib
import json
from concurrent.futures import Executor, ThreadPoolExecutor
from datetime import date
from functools import cache
from importlib.resources import files
from typing import Any

import msgspec
import polars as pl
from jinja2 import Environment, PackageLoader, StrictUndefined
from markupsafe import Markup

from pipelines.site import Site
from pipelines.stages.plan.evidence import Row, rows_of
from pipelines.stages.plan.task import MAKE_SAFE, rack_of
from pipelines.stages.publish.report import summary
from pipelines.stages.publish.report.charts import chart_data
from pipelines.stages.publish.report.sections import further_sections
from pipelines.stages.publish.results import Results, planned_day, weakest_cell_costs, worst_parts
from pipelines.stages.publish.wording import PRIORITIES

MAX_ROWS = 500
_WORST = 50
_SCRIPTS = ("tables.js", "plots.js", "plant.js", "rack.js", "windows.js", "start.js")
_UNKNOWN = "\N{EN DASH}"


def render_report(site: Site, results: Results, release: str) -> bytes:
    # Compressing needs no GIL, so it goes on beside the rest.
    with ThreadPoolExecutor(1) as pool:
        return _render(site, results, release, pool)


def _render(site: Site, results: Results, release: str, pool: Executor) -> bytes:
    plotly = pool.submit(_plotly)
    as_of, sections = planned_day(results), further_sections(site, results)
    tasks, week = rows_of(results["tasks"]), summary.this_week(results, as_of)
    figures = [json.loads(figure.to_json()) for section in sections for figure in section.figures]
    for figure in figures:
        figure["layout"].pop("template", None)
    data = chart_data(site, results) | {"figures": figures, "as_of": as_of}
    text = msgspec.json.encode(data, enc_hook=str)
    packed, script = pool.submit(_pack, text), "\n".join(map(_static, _SCRIPTS))
    for name in _environment().list_templates():
        _environment().get_template(name)
    library, library_hash = plotly.result()
    rack_tasks: dict[str | None, list[Row]] = {}
    for task in tasks:
        rack_tasks.setdefault(rack_of(task["asset_id"]), []).append(task)
    page = (
        _environment()
        .get_template("report.html")
        .render(
            site=site,
            as_of=as_of,
            release=release,
            results=results,
            plant=next(iter(rows_of(results.get("plant"))), Row()),
            totals=rows_of(results["plan_summary"])[0],
            racks=sorted(rows_of(results["racks"]), key=lambda r: (r["rank"] is None, r["rank"])),
            tasks=tasks,
            hazards=[task for task in tasks if task["action"] == MAKE_SAFE],
            rack_tasks=rack_tasks,
            week=week,
            week_end=as_of + summary.WEEK,
            week_visits=rows_of(results["visits"].filter(pl.col("date") <= as_of + summary.WEEK)),
            changes=summary.changes(results, as_of),
            movement=summary.soh_movement(results, as_of),
            fresh_racks=summary.fresh_racks(results),
            set_aside=summary.reasons_set_aside(results),
            day_use=summary.day_use(results),
            calendar=summary.calendar_lines(results),
            plant_rows=summary.plant_rows(site),
            worst_cells=rows_of(worst_parts(results, "cells", _WORST)),
            worst_modules=rows_of(worst_parts(results, "modules", _WORST)),
            cell_costs=rows_of(weakest_cell_costs(results)),
            sections=sections,
            style=Markup(_static("report.css")),
            script=Markup(script),
            script_hashes=(_hash(script.encode()), library_hash),
            library=library,
            data=packed.result(),
        )
    )
    return page.encode()


@cache
def _environment() -> Environment:
    environment = Environment(
        loader=PackageLoader("pipelines.stages.publish.report"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {"number": _number, "day": _day, "rows": rows_of, "rack": rack_of}
    environment.globals |= {"PRIORITIES": PRIORITIES, "MAX_ROWS": MAX_ROWS}
    return environment


def _number(value: Any, decimals: int = 1, signed: bool = False) -> str:
    if value is None:
        return _UNKNOWN
    return f"{value:{'+' if signed else ''}z,.{decimals}f}".replace("-", "\N{MINUS SIGN}")


def _day(value: date | None, form: str = "{0.day} {0:%b %Y}") -> str:
    return form.format(value).replace(" ", "\N{NO-BREAK SPACE}") if value else _UNKNOWN


def _static(name: str) -> str:
    return (files("pipelines.stages.publish.report") / "static" / name).read_text("utf-8")


@cache
def _plotly() -> tuple[Markup, str]:
    source = (files("plotly") / "package_data" / "plotly.min.js").read_bytes()
    return _pack(source), _hash(source)


def _pack(content: bytes) -> Markup:
    """Gzip in base64, which also leaves no way for text to close its element."""
    return Markup(base64.b64encode(gzip.compress(content, 4, mtime=0)).decode())


def _hash(script: bytes) -> str:
    return base64.b64encode(hashlib.sha256(script).digest()).decode()
