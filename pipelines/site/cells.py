"""Settings of the cell findings and alarms."""

from pipelines.site.section import Section


class Cells(Section):
    pass
