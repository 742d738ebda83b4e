"""Limits that a rack-day must keep to be used."""

from pipelines.site.section import Section


class Validation(Section):
    pass
