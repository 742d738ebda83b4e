"""Settings of impedance spectra."""

from typing import Annotated, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from pipelines.site.section import Section, SitePath

Maker = Literal["narada", "vision", "enersys", "yuasa"]


class Charger(Section):
    setpoint_v: float = Field(gt=0)
    resistance_ohm: float = Field(gt=0)


class Impedance(Section):
    path: SitePath
    readings: SitePath | None = None
    date_order: Literal["dmy", "mdy"] | None = None
    assume_conditions: bool = False
    diffusion: bool | None = None
    maker: Annotated[Maker, BeforeValidator(lambda text: str(text).strip().lower())] | None = None
    new_z32_mohm: float | None = Field(None, gt=0)
    design_life_years: float | None = Field(None, gt=0)
    rated_cycles: float | None = Field(None, gt=0)
    reference_c: float = Field(25.0, ge=0, le=60)
    float_cell_v: float = Field(2.27, ge=2, le=2.5)
    float_v_per_c: float = Field(-0.003, ge=-0.01, le=0)
    load_a: float | None = Field(None, gt=0)
    required_autonomy_h: float | None = Field(None, gt=0)
    chargers: tuple[Charger, ...] = ()

    @model_validator(mode="after")
    def _complete(self) -> Self:
        if (self.design_life_years is None) != (self.rated_cycles is None):
            raise ValueError("give design_life_years and rated_cycles together")
        if (self.chargers or self.required_autonomy_h) and not self.load_a:
            raise ValueError("chargers and required_autonomy_h need load_a")
        return self
