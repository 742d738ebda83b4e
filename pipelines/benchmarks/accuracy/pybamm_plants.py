"""Plants whose cells PyBaMM simulates, as site folders with their truth.

Each rack has a converter of its own and follows the plant's demand, so racks share no voltage.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from datetime import datetime, time
from functools import partial
from pathlib import Path

import numpy as np
import polars as pl

from models.series import Floats
from pipelines.assets import Asset
from pipelines.benchmarks.accuracy.pybamm_cells import PybammCell, Wear
from pipelines.sandbox import PlantSpec, site_toml, tag_templates
from pipelines.sandbox.duty import demand
from pipelines.sandbox.electrodes import VOLTAGES
from pipelines.sandbox.spec import DAY_S, Chemistry, Duty

_VISITS = (0, 182, 364, 546, 728)
_TESTS = (0, 364)
# The solver starts anew at each bend of the demand, so volatile duty gets one day and few bends.
_DAYS_A_VISIT = {"trading": 2, "frequency_response": 1}
_SAMPLE_S, _BLOCK_S, _BEND_S = 20, 120, 300
_KNEE_RACK, _RESISTANCE_RACK = 1, 6


@dataclass(frozen=True)
class PybammPlant:
    parameter_set: str
    chemistry: Chemistry
    duty: Duty
    seed: int
    unseen: bool = False
    """True if it had no part in choosing the estimator's form and priors."""

    @property
    def name(self) -> str:
        return f"{self.parameter_set}-{self.duty}-{self.seed}"


PLANTS = (
    PybammPlant("Chen2020", "nmc", "trading", 1),
    PybammPlant("Prada2013", "lfp", "trading", 2),
    PybammPlant("Mohtat2020", "nmc", "frequency_response", 3),
    PybammPlant("Ai2020", "lco", "trading", 4),
    PybammPlant("Ecker2015", "nmc", "trading", 6),
    PybammPlant("NCA_Kim2011", "nca", "trading", 7),
    PybammPlant("OKane2022", "nmc", "frequency_response", 8),
    PybammPlant("Prada2013", "lfp", "trading", 9),
    PybammPlant("Mohtat2020", "nmc", "trading", 10),
    PybammPlant("OKane2022", "nmc", "trading", 11),
    PybammPlant("Ecker2015", "nmc", "trading", 101),
    PybammPlant("NCA_Kim2011", "nca", "trading", 102),
    PybammPlant("OKane2022", "nmc", "frequency_response", 103),
    PybammPlant("Mohtat2020", "nmc", "frequency_response", 104),
    PybammPlant("ORegan2022", "nmc", "trading", 105),
    PybammPlant("ORegan2022", "nmc", "frequency_response", 106),
    PybammPlant("Ai2020", "lco", "trading", 107),
    PybammPlant("Prada2013", "lfp", "trading", 108),
    PybammPlant("Ecker2015", "nmc", "trading", 201),
    PybammPlant("NCA_Kim2011", "nca", "trading", 202),
    PybammPlant("OKane2022", "nmc", "frequency_response", 203),
    PybammPlant("Mohtat2020", "nmc", "frequency_response", 204),
    PybammPlant("ORegan2022", "nmc", "trading", 205),
    PybammPlant("ORegan2022", "nmc", "frequency_response", 206),
    PybammPlant("Ai2020", "lco", "trading", 207),
    PybammPlant("Prada2013", "lfp", "trading", 208),
    PybammPlant("Ecker2015", "nmc", "trading", 501, unseen=True),
    PybammPlant("NCA_Kim2011", "nca", "trading", 502, unseen=True),
    PybammPlant("OKane2022", "nmc", "frequency_response", 503, unseen=True),
    PybammPlant("Mohtat2020", "nmc", "frequency_response", 504, unseen=True),
    PybammPlant("ORegan2022", "nmc", "trading", 505, unseen=True),
    PybammPlant("ORegan2022", "nmc", "frequency_response", 506, unseen=True),
    PybammPlant("Ai2020", "lco", "trading", 507, unseen=True),
    PybammPlant("Prada2013", "lfp", "trading", 508, unseen=True),
    PybammPlant("Ecker2015", "nmc", "frequency_response", 509, unseen=True),
)


def write_pybamm_site(plant: PybammPlant, folder: Path) -> Path:
    """Write the site, unless `folder` already holds it, and return its site file."""
    site_file = folder / "site.toml"
    if site_file.exists():
        return site_file
    spec = PlantSpec(
        seed=plant.seed, chemistry=plant.chemistry, duty=plant.duty, days=_VISITS, name=plant.name
    )
    min_v, _, max_v = VOLTAGES[plant.chemistry]
    cell = PybammCell(plant.parameter_set, min_v, max_v)
    (folder / "historian").mkdir(parents=True, exist_ok=True)
    rows = []
    time_s = np.arange(0.0, DAY_S * _DAYS_A_VISIT[plant.duty], _SAMPLE_S)
    asked, depths = zip(*(_demand(spec, visit, time_s) for visit in _VISITS), strict=True)
    for visit, duty, depth in zip(_VISITS, cell.follow(time_s, list(asked)), depths, strict=True):
        wear = list(_wear(spec, visit / 365))
        run = partial(cell.run, duty, time_s, depth=depth)
        tags = _record(spec, visit, time_s, run, wear)
        tags.write_parquet(folder / "historian" / f"{visit}.parquet")
        for rack, worn in zip(spec.racks, wear, strict=True):
            kwh = cell.tested_wh(worn) * spec.capacity_ah * spec.cells_per_rack / 1000
            days = (spec.date_of(visit + n) for n in range(_DAYS_A_VISIT[plant.duty]))
            rows += [(day, rack.group, str(rack), kwh) for day in days]
    energy = pl.col("energy_kwh")
    truth = pl.DataFrame(rows, ["date", "group", "rack_id", "energy_kwh"], orient="row")
    truth = truth.with_columns(soh_pct=100 * energy / energy.first().over("rack_id"))
    truth.write_csv(folder / "truth.csv", float_precision=3)
    tests = truth.filter(pl.col("date").is_in([spec.date_of(day) for day in _TESTS]))
    tests = tests.group_by("date", "group", maintain_order=True).agg(energy.sum())
    metering = pl.Series(spec.random("metering").normal(1, spec.sensors.test_noise, len(tests)))
    tests = tests.with_columns(energy * metering)
    tests.write_csv(folder / "capacity_tests.csv", float_precision=2)
    site_file.write_text(site_toml(spec), "utf-8")
    return site_file


def _wear(spec: PlantSpec, years: float) -> Iterator[Wear]:
    """Lithium goes partly as a root of time and material steadily, at a new pace each year.

    In the second year one rack passes a knee, and another gains resistance alone.
    """
    plant = spec.random("wear")
    usual = plant.uniform([0.025, 0.004, 0.004, 0.003], [0.05, 0.03, 0.03, 0.012])
    root_share, late = plant.uniform(0.2, 0.7), max(0.0, years - 1)
    for n, rack in enumerate(spec.racks):
        group, own = spec.random("wear", rack.group), spec.random("wear", rack.group, n)
        rates = usual * np.exp(0.13 * (group.normal() + own.normal()) + 0.12 * own.normal(size=4))
        age = years + late * (group.uniform(-0.4, 0.4) + own.uniform(-0.15, 0.15))
        lost = rates * [root_share * age**0.5 + (1 - root_share) * age, age, age, age]
        lost += (n == _KNEE_RACK) * late**2 * np.array([0.06, 0.05, 0.02, 0.01])
        lost[3] += (n == _RESISTANCE_RACK) * late * 0.05
        left = (1 - lost[:3]) * (1 + 0.004 * own.normal() + 0.002 * own.normal(size=3))
        yield Wear(left[0], left[1], left[2], 0.02 + lost[3])


def _demand(spec: PlantSpec, visit: int, time_s: Floats) -> tuple[Floats, float]:
    """The C-rate asked for during a visit, and the depth below full at which it starts."""
    step_s = _BLOCK_S if spec.duty == "trading" else _BEND_S
    dates = (spec.date_of(visit + n) for n in range(_DAYS_A_VISIT[spec.duty]))
    days = [demand(spec, 1, day, step_s) for day in dates]
    steps = np.concatenate([rate for rate, _ in days])
    asked = np.repeat(steps, step_s // _SAMPLE_S)
    if spec.duty != "trading":
        asked = np.interp(time_s, step_s * np.arange(len(steps)), steps)
    # The plan is kept within what the most worn rack holds, and its top meets the BMS's taper.
    return 0.8 * asked, 0.8 * (1 - days[0][1]) - 0.02


def _record(
    spec: PlantSpec,
    visit: int,
    time_s: Floats,
    run: Callable[..., tuple[Floats, Floats]],
    wear: list[Wear],
) -> pl.DataFrame:
    """One visit's tags as a wide table, with the sandbox's errors of the sensors."""
    first, sensors = spec.date_of(visit), spec.sensors
    midnight = np.datetime64(datetime.combine(first, time()), "ms")
    table: dict[str, np.ndarray] = {"timestamp": midnight + time_s.astype("timedelta64[s]")}
    room_c = 23 + 2.5 * np.cos(2 * np.pi * (first.timetuple().tm_yday - 205) / 365)
    for n, (rack, worn) in enumerate(zip(spec.racks, wear, strict=True)):
        gain, offset, place = spec.random("sensors", n).normal(size=3)
        voltage, rate = run(worn, temperature_c=room_c + 0.5 * place)
        noise = spec.random("noise", n, visit).normal(size=(3, len(time_s)))
        current = rate * spec.capacity_ah * (1 + sensors.current_gain * gain)
        current += sensors.current_offset_a * offset + sensors.current_noise_a * noise[1]
        signals = (
            np.round(voltage + sensors.voltage_noise_v * noise[0], 3),
            np.round(current, 1),
            np.round(room_c + 0.5 * place + sensors.temperature_noise_c * noise[2], 1),
        )
        table |= dict(_tagged(spec, rack, signals))
    return pl.DataFrame(table)


def _tagged(
    spec: PlantSpec, rack: Asset, signals: tuple[Floats, ...]
) -> Iterator[tuple[str, Floats]]:
    for template, values in zip(tag_templates(spec).values(), signals, strict=True):
        yield template.format(group=rack.group, rack=rack.rack), values
