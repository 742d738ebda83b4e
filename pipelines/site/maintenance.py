"""Rules, crews, calendar plans, warranty and exports."""

from pipelines.site.section import Section


class Maintenance(Section):
    pass
