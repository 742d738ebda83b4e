"""A simulated plant and a stand-in historian, for the demo, the tests and the benchmarks."""

from pipelines.sandbox.plant import GroupDay, simulate_group
from pipelines.sandbox.site_folder import (
    cell_tags,
    rack_tags,
    site_toml,
    tag_templates,
    write_day,
    write_site,
)
from pipelines.sandbox.spec import IDEAL_SENSORS, Fault, PlantSpec, Sensors
from pipelines.sandbox.truth import capacity_tests, planted_faults, rack_truth

__all__ = [
    "IDEAL_SENSORS",
    "Fault",
    "GroupDay",
    "PlantSpec",
    "Sensors",
    "capacity_tests",
    "cell_tags",
    "planted_faults",
    "rack_tags",
    "rack_truth",
    "simulate_group",
    "site_toml",
    "tag_templates",
    "write_day",
    "write_site",
]
