"""Settings of the state-of-charge stage."""

from datetime import date

from pydantic import Field

from pipelines.site.section import Section, SitePath


class Soc(Section):
    model: SitePath | None = None
    fit_from: date | None = None
    power_kw: float | None = Field(None, gt=0)
    cut_off_v: float | None = Field(None, gt=0)
    max_c_rate: float = Field(1.0, gt=0)
    days: int = Field(3, ge=1, le=31)
    drift_pct: float = Field(8.0, gt=0, lt=100)
    particles: int = Field(60, ge=10, le=5_000)
