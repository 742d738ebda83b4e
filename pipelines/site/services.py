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
    """The address of a running scheduler. `BESS_DASK_SCHEDULER` overrides it. Without it, each run
    uses threads or starts a local cluster."""
    workers: int | None = Field(None, ge=1, le=256)
    """The number of local threads or processes. By default, one a core, up to 8."""
    processes: bool | None = None
    """`true` for processes and `false` for threads. By default the amount of work decides."""
    timeout_s: float = Field(30.0, gt=0)
    """How long to wait for the scheduler, or for a first or a replacement worker."""


class StoreLocation(Section):
    url: str | None = None
    """A folder, or any fsspec URL whose driver is installed. By default, `store` in the work
    directory."""

    @field_validator("url")
    @classmethod
    def _resolve(cls, url: str | None, info: ValidationInfo) -> str | None:
        if url and "://" not in url and info.context:
            return str(info.context["folder"] / url)
        return refuse_password(url)
