"""The product's candidates on measured cells, each from the other two of its kind.

A kind of cell is a plant and a cycle is a day. The cell left out gives its first test, which
defines its 100 %, and no other. Errors are RMSE in points of nominal capacity.
"""

from collections.abc import Iterator, Sequence
from datetime import date, timedelta

import numpy as np
import polars as pl

from models.indicators.dsr import cross_windows
from models.series import RackSeries
from models.soh.learners import NAMES, fit_learner
from pipelines.assets import Asset
from pipelines.benchmarks.accuracy.cells import SETS, LabCell
from pipelines.benchmarks.accuracy.laboratory import rmse
from pipelines.health.curve_sets import learner_features
from pipelines.health.history import daily_health
from pipelines.health.inputs import to_labels
from pipelines.records.files import CapacityTest
from pipelines.site import Site
from pipelines.stages.indicators.curves import curve_row, curve_table
from pipelines.stages.train.compare import ESTIMATOR
from pipelines.stages.train.fit import fit_course

# The part of each charge that the candidates may see.
SEEN_V = (3.78, 4.12)
TESTS_PER_CELL = 24

_LEARNER_ROWS = 300
_DAY_ZERO = date(2000, 1, 1)


def candidates_left_out(
    cells: list[LabCell], learners: Sequence[str] = NAMES
) -> dict[str, dict[str, float]]:
    """Errors by candidate and cell. Learners get the other cells' capacity at many cycles."""
    found: dict[str, dict[str, float]] = {name: {} for name in (ESTIMATOR, *learners)}
    for source, *_ in SETS:
        kind = [cell for cell in cells if cell.source == source]
        site, curves = _as_site(kind), pl.concat(_curves(kind))
        for group, cell in enumerate(kind, 1):
            tests = [test for test in _tests(kind) if test.group != group or test.line == 0]
            labels = to_labels(site, tests, [])
            course = fit_course(site, curves, labels, [])
            true = _true_soh(kind, course.rows)
            own = (course.points.group == group) & np.isfinite(true)
            soh = daily_health(course, labels, course.calibrate(labels))["soh_pct"].to_numpy()
            estimates = {ESTIMATOR: soh[own]}
            assert course.model.bands
            usable, table = learner_features(course.rows, course.model.bands, labels)
            others = np.flatnonzero(usable & (course.points.group != group))
            others = others[:: -(-len(others) // _LEARNER_ROWS)]
            for name in learners:
                estimates[name] = fit_learner(name, table[others], true[others])(table[own])
            to_nominal = cell.capacity_ah[0] / cell.nominal_ah / 100
            for name, estimate in estimates.items():
                found[name][cell.name] = rmse((estimate - true[own]) * to_nominal)
    return found


def _true_soh(cells: list[LabCell], rows: pl.DataFrame) -> np.ndarray:
    true = {
        (group, _day(cell, n)): 100 * cell.capacity_ah[n] / cell.capacity_ah[0]
        for group, cell in enumerate(cells, 1)
        for n in np.flatnonzero(cell.in_service).tolist()
    }
    return np.array([true.get(key, np.nan) for key in rows.select("group", "date").rows()])


def _day(cell: LabCell, index: int) -> date:
    return _DAY_ZERO + timedelta(cell.cycles[index])


def _tests(cells: list[LabCell]) -> Iterator[CapacityTest]:
    for group, cell in enumerate(cells, 1):
        served = np.flatnonzero(cell.in_service)
        for n in served[np.linspace(0, len(served) - 1, TESTS_PER_CELL).astype(int)]:
            yield CapacityTest(_day(cell, n), group, None, cell.capacity_ah[n], "Ah", line=int(n))


def _curves(cells: list[LabCell]) -> Iterator[pl.DataFrame]:
    for group, cell in enumerate(cells, 1):
        for n in np.flatnonzero(cell.in_service).tolist():
            whole = cell.charges[n]
            seen = (whole.voltage_v >= SEEN_V[0]) & (whole.voltage_v <= SEEN_V[1])
            charge = RackSeries(*(column[seen] for column in vars(whole).values()))
            row = curve_row(charge, cross_windows(charge, cell.nominal_ah), cell.nominal_ah)
            yield pl.DataFrame(curve_table(_day(cell, n), {str(Asset(group, 1)): row}))


def _as_site(cells: list[LabCell]) -> Site:
    single = dict.fromkeys(("racks_per_group", "modules_per_rack", "cells_per_module"), 1)
    volts = {"nominal_v": 3.7, "min_v": 2.2, "max_v": 4.2}
    return Site.model_validate(
        {
            "name": cells[0].source,
            "timezone": "UTC",
            "plant": {"commissioned": _DAY_ZERO, "groups": len(cells), **single},
            "cell": {"chemistry": "lco", "capacity_ah": cells[0].nominal_ah, **volts},
            "historian": {
                "path": ".",
                "tags": {"rack_current_a": "I{group}", "rack_voltage_v": "V{group}"},
            },
        }
    )
