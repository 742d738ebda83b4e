"""Settings of lead-acid banks."""

from datetime import date
from typing import Annotated, Literal

from pydantic import AfterValidator, Field

from pipelines.assets import Asset
from pipelines.site.section import Section


def _string_id(text: str) -> str:
    asset = Asset.parse(text)
    if not asset.rack or asset.module:
        raise ValueError(f"{text!r} is not a string, such as G01-R02")
    return str(asset)


class LeadAcid(Section):
    method: Literal["pso-perturbed", "pso", "cuckoo"] = "pso-perturbed"
    reference_days: int = Field(31, ge=14, le=366)
    reference_from: date | None = None
    use_charger_soc: bool = True
    upper_tier_t2: float = Field(403.0, gt=0)
    flooded: bool = False
    electrolyte_low: tuple[Annotated[str, AfterValidator(_string_id)], ...] = ()
