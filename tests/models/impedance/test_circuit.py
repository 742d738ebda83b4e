"""Two synthetic blocks, A healthy and B aged, with values worked out by hand."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from models.impedance import circuit
from models.impedance.circuit import Box, fit_error_pct, impedance
from models.impedance.fitting import CircuitFit, fit_circuit, fit_spectra, needs_diffusion
from models.impedance.neural import train_start
from models.impedance.spectrum import Spectrum, why_not_fit, why_not_health

A = np.array([0.0035, 0.010, 0.21606, 0.60, 20.6, 0.70, 150, 1e-7])
B = np.array([0.004, 0.015, 0.066692, 0.90, 10.6, 0.50, 60, 1e-7])
HZ = np.logspace(4, -2, 121)


def measured(parameters, noise=0.0, hz=HZ):
    z_ohm = impedance(parameters, hz)
    jitter = np.random.default_rng(0).standard_normal((len(hz), 2)) @ [1, 1j]
    return Spectrum(hz, z_ohm + noise * np.abs(z_ohm) * jitter)


def test_forward_model():
    expected = {
        0.01: (38.1836 - 33.5347j, 52.2535 - 14.0067j),
        0.1: (16.9456 - 8.9469j, 32.5187 - 11.1070j),
        32: (4.8185 - 1.4006j, 4.9948 - 1.5632j),
        1000: (3.6586 + 0.4148j, 4.1544 + 0.4448j),
    }
    found = 1000 * np.array([impedance(p, list(expected)) for p in (A, B)]).T
    assert found == pytest.approx(np.array(list(expected.values())), abs=1e-4)
    assert circuit.time_constants_s(A) == pytest.approx((0.07185, 143.91), rel=1e-4)
    assert circuit.time_constants_s(B) == pytest.approx((0.12962, 16.012), rel=1e-4)
    assert 1000 * measured(A).modulus_ohm(32) == pytest.approx(5.018, abs=1e-3)
    assert measured(B).phase_deg(0.01) == pytest.approx(-15.01, abs=0.01)
    assert np.isnan(measured(A).modulus_ohm(0.001))


def test_cost():
    assert fit_error_pct(B, measured(A)) == pytest.approx(38.256, abs=1e-3)
    assert fit_error_pct(A * [1.1, *7 * [1]], measured(A)) == pytest.approx(5.275, abs=1e-3)


@pytest.mark.parametrize("block", [A, B])
def test_a_block_is_identified(block):
    rng = np.random.default_rng(0)
    for box in (Box.vrla_100_ah(), Box.around(measured(block), diffusion=False)):
        exact = fit_circuit(measured(block), box, rng)
        assert exact.error_pct < 0.01
        assert exact.parameters == pytest.approx(block, rel=0.01)
    noisy = fit_circuit(measured(block, 0.005), box, rng)
    assert 0.5 < noisy.error_pct < 0.7
    assert noisy.error_pct == pytest.approx(fit_error_pct(noisy.parameters, measured(block, 0.005)))


@pytest.mark.parametrize("scale", [0.02, 3000])
def test_the_size_of_a_cell_does_not_matter(scale):
    spectrum = Spectrum(HZ, scale * measured(B).z_ohm)
    fit = fit_circuit(spectrum, Box.around(spectrum, False), np.random.default_rng(0))
    assert fit.parameters[:3] == pytest.approx(scale * B[:3], rel=0.01)


def test_evolution_alone_is_coarse():
    fit = next(fit_spectra([measured(A)], False, "evolution", np.random.default_rng(0)))
    assert 2 < fit.error_pct < 25
    assert not fit.good


def test_diffusion_is_added_only_where_it_is_needed():
    lithium = np.array([0.25, 0.5, 0.6, 0.6, 0.01, 0.8, 0.1, 5e-7, 0.7, 10])
    rng = np.random.default_rng(0)
    assert needs_diffusion([measured(lithium, 0.003, HZ[::3])], rng)
    assert not needs_diffusion([measured(A, 0.003, HZ[::3])], rng)


def test_the_neural_start_lands_near_an_unseen_block():
    box, rng = Box.vrla_100_ah(), np.random.default_rng(0)
    references = [A * (B / A) ** share for share in np.linspace(0, 1, 6)]
    networks = train_start(references, box, (0.01, 1e4), rng, circuits=600, epochs=150)
    unseen = measured(A * (B / A) ** 0.5)
    guess = networks.guess(unseen)
    assert np.median(networks.held_out_r2) > 0.85
    assert fit_error_pct(guess, unseen) < 5
    fit = fit_circuit(unseen, box, rng, CircuitFit(guess, 0.0, "neural"))
    assert (fit.route, fit.error_pct < 0.01) == ("neural + nelder-mead", True)


@given(st.lists(st.floats(0, 1), min_size=10, max_size=10))
def test_swapping_arcs_and_scaling_change_nothing(unit):
    box = Box.around(measured(A), diffusion=True)
    parameters = circuit.from_unit(np.array(unit), box)
    ordered = circuit.fast_arc_first(parameters)
    assert box.to_unit(parameters) == pytest.approx(unit, abs=1e-9)
    assert impedance(ordered, HZ) == pytest.approx(impedance(parameters, HZ))
    assert np.diff(circuit.time_constants_s(ordered)) >= 0


@pytest.mark.parametrize(
    ("spectrum", "reason"),
    [
        (Spectrum(HZ, np.where(HZ > 5000, np.nan, measured(A).z_ohm)), "missing"),
        (Spectrum(HZ, -measured(A).z_ohm), "not above zero"),
        (Spectrum(HZ, measured(A).z_ohm.conj()), "-Im(Z)"),
        (measured(A, hz=HZ[::8]), "16 distinct"),
        (measured(A, hz=HZ[:70]), "must cover"),
    ],
)
def test_admission_of_a_spectrum(spectrum, reason):
    assert reason in why_not_fit(spectrum)


def test_admission_for_health():
    assert why_not_health(True, 100, 29) is None
    assert why_not_health(True, 100, 35, baseline_c=33) is None
    assert "35 C" in why_not_health(True, 100, 35, baseline_c=25)
    assert "below 95" in why_not_health(True, 90, 25)
    assert "unknown" in why_not_health(True, np.nan, 25)
    assert "isolated" in why_not_health(False, 100, 25)
