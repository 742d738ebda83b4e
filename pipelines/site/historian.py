"""Where the signals come from, and what their tags are called."""

from datetime import date
from string import Formatter
from typing import Annotated, Any, Literal, Self
from urllib.parse import urlsplit

from pydantic import BeforeValidator, Field, ValidationInfo, field_validator, model_validator

from pipelines.site.section import Section, SitePath, ZoneName

Signal = Literal[
    "rack_current_a",
    "rack_mean_cell_voltage_v",
    "rack_voltage_v",
    "rack_temperature_c",
    "rack_soc_pct",
    "cell_voltage_v",
]


def _word(text: Any) -> Any:
    return text.strip().lower() if isinstance(text, str) else text


_AnyCase = BeforeValidator(_word)
_VariableName = Annotated[str, Field(pattern=r"^[A-Za-z_][A-Za-z0-9_]*$")]


class Tags(Section):
    """Templates of tag names, with the fields {group}, {rack}, {module} and {cell}."""

    rack_current_a: str
    rack_mean_cell_voltage_v: str | None = None
    rack_voltage_v: str | None = None
    rack_temperature_c: str | None = None
    rack_soc_pct: str | None = None
    cell_voltage_v: str | None = None

    @field_validator("*")
    @classmethod
    def _is_template(cls, template: str | None, info: ValidationInfo) -> str | None:
        if template is None:
            return None
        allowed = ["group", "rack"]
        if info.field_name == "cell_voltage_v":
            allowed += ["module", "cell"]
        try:
            parts = list(Formatter().parse(template))
            for _, name, spec, _ in parts:
                if name is not None and (name not in allowed or len(spec or "") > 3):
                    raise KeyError(name)
            template.format(**dict.fromkeys(allowed, 1))
        except (KeyError, ValueError):
            fields = ", ".join(f"{{{name}}}" for name in allowed)
            raise ValueError(
                f"{template!r} is not a tag template. It may hold {fields}; {{rack:02}} pads to "
                "two digits"
            ) from None
        if not template.strip():
            raise ValueError("the tag template is empty")
        return template.strip()

    @model_validator(mode="after")
    def _has_a_voltage(self) -> Self:
        if not (self.rack_mean_cell_voltage_v or self.rack_voltage_v):
            raise ValueError("give rack_mean_cell_voltage_v or rack_voltage_v")
        return self


class Units(Section):
    """Units of the stored values. Unset means the PI point's own unit, or the key's suffix."""

    rack_current_a: Literal["A", "mA", "kA"] | None = None
    rack_mean_cell_voltage_v: Literal["V", "mV"] | None = None
    rack_voltage_v: Literal["V", "mV", "kV"] | None = None
    rack_temperature_c: Literal["C", "F", "K"] | None = None
    rack_soc_pct: Literal["%", "fraction"] | None = None
    cell_voltage_v: Literal["V", "mV"] | None = None


class Historian(Section):
    kind: Annotated[Literal["files", "pi_web_api"], _AnyCase] = "files"
    charge_current: Annotated[Literal["positive", "negative"], _AnyCase] = "positive"
    tags: Tags
    units: Units = Units()
    step: tuple[Signal, ...] = ()

    path: SitePath | None = None
    timezone: ZoneName | None = None
    date_order: Annotated[Literal["dmy", "mdy"] | None, _AnyCase] = None
    decimal: Literal[".", ","] | None = None

    url: str | None = None
    server: str | None = None
    auth: Annotated[Literal["basic", "bearer", "kerberos", "none"], _AnyCase] = "basic"
    username_env: _VariableName = "BESS_PI_USERNAME"
    password_env: _VariableName = "BESS_PI_PASSWORD"
    token_env: _VariableName = "BESS_PI_TOKEN"
    ca_bundle: SitePath | None = None
    start: date | None = None
    overlap_days: int = Field(2, ge=0, le=366)
    concurrency: int = Field(4, ge=1, le=32)
    max_items: int = Field(150_000, ge=100, le=1_500_000)
    timeout_s: float = Field(60.0, gt=0)
    retries: int = Field(6, ge=0, le=20)
    retry_wait_s: float = Field(1.0, ge=0, le=60)

    @field_validator("url")
    @classmethod
    def _is_address(cls, url: str) -> str:
        parts = urlsplit(url.strip())
        if "@" in parts.netloc or parts.query:
            raise ValueError("the address may hold no credentials; they come from the environment")
        if parts.scheme not in ("http", "https") or not parts.hostname or parts.port == 0:
            raise ValueError("give an address such as https://pi.example.com/piwebapi")
        return url.strip().rstrip("/")

    @model_validator(mode="after")
    def _has_a_source(self) -> Self:
        needed = "path" if self.kind == "files" else "url"
        if getattr(self, needed) is None:
            raise ValueError(f'the key historian.{needed} is missing; kind "{self.kind}" needs it')
        return self
