"""The site file: one plant's layout, data sources and settings."""

from pipelines.site.load import load_site
from pipelines.site.schema import Site

__all__ = ["Site", "load_site"]
