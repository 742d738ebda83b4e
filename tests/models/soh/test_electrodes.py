from dataclasses import replace

import numpy as np
import pytest

from models.indicators.curve import POINTS, charge_axis
from models.soh.electrode_fit import fit_electrodes
from models.soh.electrodes import Curves, place_curves


def aged_curves(loss, material_share, rng):
    span, start = rng.uniform(0.3, 0.4, len(loss)), rng.uniform(-0.05, 0.05, (len(loss), 1))
    u = start + charge_axis(span) * np.exp(material_share * loss)[:, None]
    w = u - 0.02 - ((1 - material_share) * loss)[:, None]
    voltage = 3.8 + 0.65 * u + 0.6 * u**2 + 0.015 * np.tanh(w / 0.025)
    noise = rng.normal(0, 1e-4, voltage.shape)
    return Curves(span, voltage + noise, np.full((len(loss), POINTS), 2000.0), span * 0 + 2e-4)


def read_unseen_curves(material_share):
    """The planted loss, and the balance of curves that have aged further than any in the fit."""
    rng = np.random.default_rng(0)
    electrodes = fit_electrodes(aged_curves(rng.uniform(0, 0.08, 40), material_share, rng))
    loss = np.linspace(0, 0.14, 15)
    return 100 * loss, place_curves(electrodes, aged_curves(loss, material_share, rng))


@pytest.mark.parametrize("material_share", [0.15, 0.4, 0.65, 0.9])
def test_planted_loss_and_its_modes_are_recovered_however_they_mix(material_share):
    loss_pct, balance = read_unseen_curves(material_share)
    error = balance.ageing_pct - loss_pct
    assert np.all(np.abs(error - np.median(error)) < 2 * balance.ageing_sd_pct)
    assert np.polyfit(loss_pct, balance.ageing_pct, 1)[0] == pytest.approx(1, abs=0.12)
    material = np.polyfit(loss_pct, balance.material_loss_pct, 1)[0]
    assert material == pytest.approx(material_share, abs=0.12)


def test_voltages_at_which_the_curves_do_not_repeat_count_for_less():
    rng = np.random.default_rng(0)
    curves = aged_curves(rng.uniform(0, 0.08, 40), 0.4, rng)
    smeared = rng.normal(0, 0.003, (40, POINTS)) * (curves.voltage_v > 3.9)
    scatter = fit_electrodes(replace(curves, voltage_v=curves.voltage_v + smeared)).scatter
    low, high = np.interp([3.74, 3.93], *np.transpose(scatter))
    assert high > 3 * low
