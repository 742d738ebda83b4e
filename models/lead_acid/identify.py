"""Fitting the model to logged data: a swarm finds the valley, and least squares its floor.

The least-squares step, the pull to a reference and their constants are this project's own.
"""

from dataclasses import dataclass
from functools import partial
from operator import itemgetter

import numpy as np
from numba import njit
from scipy.optimize import least_squares

from models.lead_acid.copetti import (
    COPETTI,
    LOWER,
    NAMES,
    PER_MODE,
    SOC_CEILING,
    UPPER,
    Duty,
    Response,
    String,
    capacity_ah,
    mode_weights,
    resistance_ohm,
    run,
    simulate,
)
from models.lead_acid.log import Log as Log
from models.lead_acid.swarms import Search, minimise
from models.series import Floats

_COUNT = len(NAMES)
_SEARCH_ROWS = 1_200
_REFINE_ROWS = 5_000
_TYPICAL_ERROR = 0.003
_LOOSE = UPPER - LOWER
# A rough line from a cell's voltage to its SOC, for restarts where none is logged.
_EMPTY_V, _SPAN_V = 1.9, 0.24
# How far one day may move each parameter. Ageing scales the capacity (kc10) and adds resistance
# (P1, P3, P5); exponents, temperature terms and the acid's own voltage hardly change.
DAILY_FREEDOM = np.tile(
    [0.002, 0.002, 1.0, 0.005, 0.03, 0.01, 0.15, 2e-4, 0.01, 0.01, 0.01, 2e-4, 0.1], 2
)


@dataclass(frozen=True)
class StringFit:
    parameters: Floats
    start_soc: float
    history: Floats
    """The swarm's lowest cost by iteration, as a fraction."""
    identified: tuple[bool, bool]
    """Whether the log held charge, and discharge. A mode without data keeps its start values."""


def drive(log: Log, string: String, start_soc: float) -> Duty:
    """Make a log's duty. After a hole SOC restarts as logged or, failing that, by voltage.

    Parameters
    ----------
    log
        Measurements of the string.
    string
        Number and rating of the cells.
    start_soc
        At the first row, from 0 to 1, unless one is logged.

    Returns
    -------
    duty
        What `copetti.simulate` takes.
    """
    cell_v = log.voltage_v / string.cells
    by_voltage = np.nan_to_num((cell_v - _EMPTY_V) / _SPAN_V, nan=0.5).clip(0.05, 1)
    by_voltage[0] = start_soc
    restart = np.where(np.isfinite(log.soc), log.soc, by_voltage)
    return Duty(log.hours, log.current_a, log.temperature_c, np.where(log.joined, np.nan, restart))


def predict(fit: StringFit, string: String, log: Log) -> Response:
    """Run a fitted model on a log's current and temperature.

    Parameters
    ----------
    fit
        From `identify`.
    string
        Number and rating of the cells.
    log
        Measurements of the string.

    Returns
    -------
    response
        Voltage, SOC and zone at each row.
    """
    return simulate(fit.parameters, string, drive(log, string, fit.start_soc))


def error_pct(measured: Floats, modelled: Floats) -> float:
    """Mean absolute relative error.

    Parameters
    ----------
    measured, modelled
        In one unit. Only measurements above zero count.

    Returns
    -------
    error_pct
        NaN if none counts [%].

    References
    ----------
    Banguero Palacios (2020), equations 19-22, without the split by mode.
    """
    known = measured > 0
    return (
        100 * float(np.mean(np.abs(modelled[known] / measured[known] - 1)))
        if known.any()
        else np.nan
    )


def identify(
    log: Log,
    string: String,
    search: Search,
    rng: np.random.Generator,
    reference: Floats | None = None,
    refine: bool = True,
) -> StringFit:
    """Fit the 26 parameters, and the first SOC if none is logged.

    With a `reference`, the fit starts there and is pulled towards it, so that the scatter of the
    optimiser cannot pass for ageing.

    Parameters
    ----------
    log
        Measurements of the string.
    string
        Number and rating of the cells.
    search
        The swarm and its size.
    rng
        Source of random numbers.
    reference
        The string's 26 parameters when healthy; Copetti's by default.
    refine
        Follow the swarm with least squares.

    Returns
    -------
    fit
        The parameters, and the course of the search.

    References
    ----------
    Banguero Palacios (2020), equations 19-26.
    """
    centre = COPETTI if reference is None else reference
    freedom = _LOOSE if reference is None else DAILY_FREEDOM
    active = np.abs(log.current_a) >= string.transition_a
    identified = bool((log.current_a[active] > 0).any()), bool((log.current_a[active] < 0).any())
    free = np.append(np.repeat(identified, PER_MODE), np.isnan(log.soc[0]))
    start = np.append(centre, 0.9)
    lower, upper = np.where(free, [np.append(LOWER, 0.02), np.append(UPPER, SOC_CEILING)], start)
    pull = np.r_[_TYPICAL_ERROR / freedom, 0] / (10 if reference is not None else 30)

    coarse = _problem(log.thinned(_SEARCH_ROWS), string)

    def costs(candidates: Floats) -> Floats:
        penalty = np.sum(((candidates - start) * pull) ** 2, axis=1) / (2 * _TYPICAL_ERROR)
        return _costs(candidates, string, *coarse) + penalty

    found = minimise(costs, start, lower, upper, search, rng)
    best = found.best
    if refine and free.any():
        scale = np.r_[freedom, 0.1]
        settle = partial(_settle, string, start, pull, scale, (lower, upper))
        # Least squares from the published values sometimes finds a deeper valley than the swarm.
        rivals = [best, *(_other_starts(start) if reference is None else [start])]
        best = min((settle(coarse, np.clip(x, lower, upper)) for x in rivals), key=itemgetter(0))[1]
        if len(log.hours) > _SEARCH_ROWS:
            best = settle(_problem(log.thinned(_REFINE_ROWS), string), best)[1]
    return StringFit(best[:_COUNT], float(best[_COUNT]), found.history, identified)


def _other_starts(start: Floats) -> list[Floats]:
    """The published values; and those with little rate effect, at two capacities and charges."""
    starts = [start]
    for ctcoef, soc in ((1.1, 0.99), (1.5, 0.99), (1.3, 0.5)):
        other = start.copy()
        other[[8, 21]], other[[9, 22]], other[[4, 17]], other[_COUNT] = ctcoef, 0.1, 0.1, soc
        starts.append(other)
    return starts


def _settle(
    string: String,
    centre: Floats,
    pull: Floats,
    scale: Floats,
    bounds: tuple[Floats, Floats],
    problem: tuple[Duty, Floats, Floats, bool],
    start: Floats,
) -> tuple[float, Floats]:
    """The nearest minimum and its cost."""
    duty, measured, weights, free_start = problem
    free, counted, point = bounds[0] < bounds[1], weights > 0, start.copy()
    root = np.sqrt(weights[counted])

    def residuals(values: Floats) -> Floats:
        point[free] = values
        errors = np.nan_to_num(_errors(point, string, duty, measured, free_start)[counted], nan=1.0)
        # Squared, this grows like the absolute error that the swarm minimised.
        softened = errors / (1 + (errors / _TYPICAL_ERROR) ** 2) ** 0.25
        return np.r_[root * softened, (point - centre) * pull]

    limits = bounds[0][free], bounds[1][free]
    found = least_squares(
        residuals,
        start[free],
        bounds=limits,
        x_scale=scale[free],
        max_nfev=60,
        ftol=1e-5,
        gtol=None,
    )
    point[free] = found.x
    return float(found.cost), point


def usable_capacity_ah(
    parameters: Floats, string: String, discharge_a: float, temperature_c: float
) -> float:
    """The capacity that a fit implies on discharge.

    Parameters
    ----------
    parameters
        The 26 of `NAMES`.
    string
        Number and rating of the cells.
    discharge_a
        A current that the data held [A]; extrapolated to C/10 the result is badly determined.
    temperature_c
        Of the cells [C].

    Returns
    -------
    capacity_ah
        From full to empty [Ah].

    References
    ----------
    Banguero Palacios (2020), equations 9 and 10.
    """
    return capacity_ah(parameters[PER_MODE:], string, discharge_a, temperature_c) / string.soc_gain


def discharge_ohm(
    parameters: Floats, string: String, discharge_a: float, temperature_c: float, soc: float = 0.8
) -> float:
    """The resistance that a fit implies on discharge.

    Parameters
    ----------
    parameters
        The 26 of `NAMES`.
    string
        Number and rating of the cells.
    discharge_a
        Discharge current, positive [A].
    temperature_c
        Of the cells [C].
    soc
        State of charge, from 0 to 1.

    Returns
    -------
    resistance_ohm
        Of the whole string [ohm].

    References
    ----------
    Banguero Palacios (2020), equation 17.
    """
    return resistance_ohm(parameters[PER_MODE:], string, -abs(discharge_a), soc, temperature_c)


def _problem(log: Log, string: String) -> tuple[Duty, Floats, Floats, bool]:
    """The duty; voltage and SOC end to end, with their weights; whether the first SOC is free."""
    measured = np.r_[log.voltage_v, log.soc]
    weights = np.r_[
        mode_weights(log.current_a, log.voltage_v > 0), mode_weights(log.current_a, log.soc > 0.05)
    ]
    duty, known = drive(log, string, 0.9), np.where(weights > 0, measured, 1.0)
    return duty, known, weights / weights.sum(), bool(np.isnan(log.soc[0]))


@njit(cache=True, nogil=True)
def _errors(
    candidate: Floats, string: String, duty: Duty, measured: Floats, free_start: bool
) -> Floats:
    if free_start:
        duty.restart_soc[0] = candidate[_COUNT]
    voltage_v, soc, _ = run(candidate[:_COUNT], string, duty)
    return np.concatenate((voltage_v, soc)) / measured - 1


@njit(cache=True, nogil=True)
def _costs(
    candidates: Floats,
    string: String,
    duty: Duty,
    measured: Floats,
    weights: Floats,
    free_start: bool,
) -> Floats:
    costs = np.empty(len(candidates))
    for i in range(len(candidates)):
        cost = np.dot(weights, np.abs(_errors(candidates[i], string, duty, measured, free_start)))
        costs[i] = cost if np.isfinite(cost) else np.inf
    return costs
