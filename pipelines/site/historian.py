"""Where the signals come from, and what their tags are called."""

from typing import Literal

from pipelines.site.section import Section, SitePath


class Tags(Section):
    rack_current_a: str
    rack_mean_cell_voltage_v: str | None = None
    rack_voltage_v: str | None = None
    rack_temperature_c: str | None = None
    rack_soc_pct: str | None = None
    cell_voltage_v: str | None = None


class Historian(Section):
    kind: Literal["files"] = "files"
    path: SitePath
    charge_current: Literal["positive", "negative"] = "positive"
    tags: Tags
