"""Settings of the state-of-charge stage."""

from pipelines.site.section import Section


class Soc(Section):
    pass
