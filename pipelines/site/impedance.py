"""Settings of impedance spectra."""

from pipelines.site.section import Section


class Impedance(Section):
    pass
