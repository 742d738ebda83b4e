"""Where the work runs and where its tables are kept."""

from urllib.parse import urlsplit

from pydantic import Field, ValidationInfo, field_validator

from pipelines.site.section import Section


def refuse_password(url: str | None) -> str | None:
    """Addresses appear in messages and artifacts, so they may hold no secret."""
    if url and urlsplit(url).password:
        raise ValueError("the address holds a password; give credentials through the environment")
    return url


class Dask(Section):
    scheduler: str | None = None
    workers: int | None = Field(None, ge=1, le=256)
    processes: bool | None = None
    timeout_s: float = Field(30.0, gt=0)


class StoreLocation(Section):
    url: str | None = None

    @field_validator("url")
    @classmethod
    def _resolve(cls, url: str | None, info: ValidationInfo) -> str | None:
        if url and "://" not in url and info.context:
            return str(info.context["folder"] / url)
        return refuse_password(url)
