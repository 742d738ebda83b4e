"""The fitted model, as the JSON document that the registry stores."""

from collections.abc import Sequence
from datetime import date
from typing import Literal

import numpy as np
from pydantic import BaseModel, ConfigDict

from models.indicators.freed_windows import LOWS_MV
from models.soh.dsr_index import Signature
from models.soh.electrodes import Electrodes, Scatter
from models.soh.landmarks import Graphite
from models.soh.spare_lithium import Spare
from models.soh.tracking import Noise

Kind = Literal["electrode", "landmarks", "window", "bms_soc", "dsr", "learned"]
Method = Literal[Kind, "calendar"]

# A rack's first test can stand for its 100 % this long after its start or its group's first test.
_FIRST_ROUND_DAYS = 90

_Day = date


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
    since: _Day | None = None
    """For a test of one rack, the day on which that rack replaced another."""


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
    scatter: Scatter = ()

    def arrays(self) -> Electrodes:
        lists = (self.positive_v, self.negative_v, self.centre)
        positive, negative, centre = map(np.array, lists)
        return Electrodes(positive, negative, centre, self.seen_v, self.scatter)


class StoredGraphite(_Stored):
    c_rate: float
    """Of the steady charges that it was learned from; 0 for curves freed of resistance."""
    voltage_v: list[float]
    seen: tuple[float, float]
    misfit_v: float
    rise_v: float

    @classmethod
    def of(cls, fitted: Graphite, c_rate: float) -> "StoredGraphite":
        plain = {name: np.asarray(value).tolist() for name, value in vars(fitted).items()}
        return cls(c_rate=c_rate, **plain)

    def arrays(self) -> Graphite:
        volts = np.array(self.voltage_v)
        return Graphite(volts, self.seen, self.misfit_v, self.c_rate > 0, self.rise_v)


class StoredSignature(_Stored):
    freed: bool
    """Whether its windows are those freed of resistance, or those of the measured voltage."""
    lows_mv: list[int]
    weight: list[float]
    rise: list[float]
    flat: bool

    @classmethod
    def of(cls, fitted: Signature, freed: bool) -> "StoredSignature":
        lows_mv, weight = LOWS_MV[fitted.columns].tolist(), fitted.weight.tolist()
        rise = fitted.rise.tolist()
        return cls(freed=freed, lows_mv=lows_mv, weight=weight, rise=rise, flat=fitted.flat)

    def arrays(self) -> Signature:
        columns = np.searchsorted(LOWS_MV, self.lows_mv)
        return Signature(columns, np.array(self.weight), np.array(self.rise), self.flat)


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


class Source(_Stored):
    """One kind of evidence on one set of curves, such as the charges at one current."""

    kind: Kind
    noise: Noise = Noise()
    bands: Bands | None = None
    graphite: StoredGraphite | None = None
    signature: StoredSignature | None = None
    spare: Spare | None = None
    """Of electrodes: the spare lithium that the tests suggest, or None if none has been asked."""

    @property
    def under_load(self) -> bool:
        """Whether it reads terminal voltages, which hold the cell's polarisation."""
        return bool(self.bands and self.bands.steady_c_rate) or bool(
            self.graphite and self.graphite.c_rate
        )


class HealthModel(_Stored):
    format_version: Literal[1] = 1
    method: Method
    """The kind of evidence with the most weight."""
    asked_for: Literal["auto", "dsr"] = "auto"
    """The site's `model.method` at training."""
    why_no_curves: str = ""
    commissioned: date
    groups_commissioned: dict[int, date] = {}
    data_start: date
    data_end: date
    labels: tuple[Label, ...] = ()
    """The tests known at training. The ranking uses those known when it is made."""
    sources: tuple[Source, ...] = ()
    overruled: tuple[Kind, ...] = ()
    """Sources that the data allowed and the tests did not bear out."""
    electrodes: StoredElectrodes | None = None
    bands: Bands | None = None
    learned: Learned | None = None
    noise: Noise = Noise()
    """Of the one source of a document that lists none, as those of release 0.1 do."""
    resistance_per_degree: float = 0.0
    """Change of log resistance."""

    @property
    def reads_raw_windows(self) -> bool:
        return any(each.signature and not each.signature.freed for each in self.sources)

    @property
    def evidence(self) -> tuple[Source, ...]:
        if self.sources or self.method == "calendar":
            return self.sources
        bands = None if self.method == "electrode" else self.bands
        return (Source(kind=self.method, noise=self.noise, bands=bands),)


def first_labels(labels: tuple[Label, ...]) -> dict[str, Label]:
    """Each asset's first test."""
    return {label.asset_id: label for label in sorted(labels, key=lambda x: x.date, reverse=True)}


def baselines(labels: Sequence[Label]) -> dict[Label, Label | None]:
    """For each test, the one that is its 100 %: the earliest that covered the same hardware.

    That is the test itself if it is the first. A rack that is first tested long after it was
    fitted, or long after its group, has no such test. A group keeps its first test when some of
    its racks are replaced.
    """
    covering: dict[str, list[Label]] = {}
    group_tested: dict[str, date] = {}
    found: dict[Label, Label | None] = {}
    for label in sorted(labels, key=lambda x: (x.date, len(x.racks))):
        for rack in label.racks:
            covering.setdefault(rack, []).append(label)
            group_tested.setdefault(rack.split("-")[0], label.date)
        rack = label.racks[0]
        if "-" in label.asset_id or label.since:
            first = next(x for x in covering[rack] if x.date >= (label.since or date.min))
            start = label.since or group_tested[rack.split("-")[0]]
            late = first is label and (label.date - start).days > _FIRST_ROUND_DAYS
            found[label] = None if late else first
        else:
            whole = (x for x in found if x.asset_id in (label.asset_id, "plant"))
            found[label] = next((x for x in whole if set(x.racks) & set(label.racks)), label)
    return found


def tested_soh(labels: Sequence[Label]) -> dict[Label, float | None]:
    """The SOH that each test measured; None where there is nothing to measure it against."""
    return {
        label: 100 * label.rack_kwh / first.rack_kwh if first else None
        for label, first in baselines(labels).items()
    }


def later_labels(labels: tuple[Label, ...]) -> dict[Label, float]:
    """The tests that say something about fade, each with the SOH that it measured."""
    return {
        label: 100 * label.rack_kwh / first.rack_kwh
        for label, first in baselines(labels).items()
        if first and label.date > first.date
    }
