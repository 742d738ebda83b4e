"""Settings of lead-acid banks."""

from pipelines.site.section import Section


class LeadAcid(Section):
    pass
