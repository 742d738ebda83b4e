"""The fitted model, as the JSON document that the registry stores."""

from datetime import date
from typing import Literal

import numpy as np
from pydantic import BaseModel, ConfigDict

from models.soh.electrodes import Electrodes
from models.soh.tracking import Noise

Method = Literal["electrode", "window", "learned", "calendar"]


class _Stored(BaseModel):
    model_config = ConfigDict(frozen=True)


class Label(_Stored):
    """A capacity test, with the racks that took part."""

    date: date
    asset_id: str
    """A group, a rack, or `plant`."""
    racks: tuple[str, ...]
    value: float
    unit: str
    rack_kwh: float
    """The mean over its racks; ampere-hours are converted at the nominal voltage."""


class Change(_Stored):
    """A repair that breaks a rack's history."""

    date: date
    rack_id: str
    event: str


class StoredElectrodes(_Stored):
    positive_v: list[float]
    negative_v: list[float]
    centre: list[float]
    seen_v: tuple[float, float]

    def arrays(self) -> Electrodes:
        lists = (self.positive_v, self.negative_v, self.centre)
        positive, negative, centre = map(np.array, lists)
        return Electrodes(positive, negative, centre, self.seen_v)


class Bands(_Stored):
    """Which curves are compared, and between which voltages."""

    steady_c_rate: float | None
    """None for the curves freed of resistance."""
    edges_v: list[float]
    covered: float
    """The share of the nominal capacity that lies between the outer edges."""


class Learned(_Stored):
    """A learner is stored as its training table; fitting it again is quick and needs no pickle."""

    name: str
    features: list[list[float]]
    loss_pct: list[float]
    held_out_error: float


class HealthModel(_Stored):
    format_version: Literal[1] = 1
    method: Method
    why_no_curves: str = ""
    commissioned: date
    data_start: date
    data_end: date
    labels: tuple[Label, ...] = ()
    electrodes: StoredElectrodes | None = None
    bands: Bands | None = None
    learned: Learned | None = None
    noise: Noise = Noise()
    resistance_per_degree: float = 0.0
    """Change of log resistance."""


def first_labels(labels: tuple[Label, ...]) -> dict[str, Label]:
    """Each asset's first test, which defines its 100 %."""
    return {label.asset_id: label for label in sorted(labels, key=lambda x: x.date, reverse=True)}


def later_labels(labels: tuple[Label, ...]) -> dict[Label, float]:
    """The tests that say something about fade, each with the SOH that it measured."""
    first = first_labels(labels)
    return {
        label: 100 * label.rack_kwh / first[label.asset_id].rack_kwh
        for label in labels
        if label.date > first[label.asset_id].date
    }
