"""Rankings that do not come from the lithium-ion model: other chemistries, or no model yet."""

from collections.abc import Mapping
from datetime import date
from typing import Any

import polars as pl

from pipelines.site import Site
from pipelines.stages.rank.rack_days import each_rack
from pipelines.stages.rank.ranking import (
    HISTORY,
    STATE_NUMBERS,
    Assessment,
    latest_state,
    rank_racks,
    shaped,
    sum_up,
)

ESTIMATES = ("estimates/lead_acid", "estimates/impedance")
"""Tables of daily SOH that other stages store. On a day that both cover, the last one counts."""


def assess_estimates(
    site: Site,
    tables: list[pl.DataFrame],
    as_of: date,
    otherwise: str | Mapping[str, list[str]],
    tested: Mapping[str, dict[str, Any]] | None = None,
) -> Assessment:
    """Rank by the given tables. A rack that none of them covers gets `otherwise` as its status.

    `otherwise` may give each rack its own notes, and `tested` each rack's last test.
    """
    history = pl.concat([HISTORY.to_frame(), *tables], how="diagonal_relaxed")
    history = history.filter(pl.col("date") <= as_of).unique(["date", "rack_id"], keep="last")
    history = history.sort("date", "rack_id")
    states = {rack: latest_state(site, days) for rack, days in each_rack(history, STATE_NUMBERS)}
    if isinstance(otherwise, str):
        otherwise = {str(rack): [otherwise] for rack in site.plant.racks}
    notes = dict(otherwise)
    for rack_id, state in states.items():
        if state["soh_pct"] is not None:
            notes[rack_id] = [state["status"]] if state.get("status") else []
    for rack_id, test in (tested or {}).items():
        states[rack_id] = states.get(rack_id, {}) | test
    ranked = rank_racks(site, states, notes, as_of)
    return Assessment(ranked, shaped(history, HISTORY), *sum_up(ranked, {}, as_of))
