"""A periodic estimate has the excited lines and no others, and is as good as it says despite distortion."""

import numpy as np
import pytest
import scipy

import jilc

PERIOD, BAND = 1000, np.arange(11, 101)
DESIGNS = {
    "band": (BAND, np.ones(90)),
    "odd": (BAND[::2], np.ones(45)),
    "odd, with lines left out": (np.delete(np.arange(1, 200, 2), np.arange(2, 100, 4)), np.ones(75)),
    "logarithmic": (np.unique(np.geomspace(3, 200, 25).astype(int)), 1),
    "falling": (BAND, (11 / BAND) ** 0.5),
    "two levels": (BAND, np.where(BAND < 50, 1, 0.4)),
}
PLANTS = {"lag": ([0, 0.1], [1, -0.9]), "resonance with dead time": ([0] * 9 + [0.05], [1, -1.9, 0.985])}


def experiment(design, plant, seed, of_input=0.0, of_plant=0.0):
    """The drive's distortion shows in the logged input, and the plant's does not."""
    rng, (lines, sizes), spectrum = np.random.default_rng(seed), design, np.zeros(PERIOD // 2 + 1, complex)
    spectrum[lines] = sizes * np.exp(2j * np.pi * rng.random(len(lines)))
    r = np.fft.irfft(spectrum)
    r = np.tile(r / r.std(), 6)
    u = r + of_input * (r**2 + 0.5 * r**3)
    y = scipy.signal.lfilter(*plant, u + of_plant * (u**3 - 3 * u))
    u, y = (x + 1e-4 * rng.normal(size=len(x)) for x in (u, y))
    found = jilc.estimate_frf(u[PERIOD:], y[PERIOD:], 1 / PERIOD, period=PERIOD)
    return found, np.abs(scipy.signal.freqz(*plant, found.hertz, fs=PERIOD)[1] / found.response - 1)


@pytest.mark.parametrize("design", DESIGNS)
@pytest.mark.parametrize("plant", PLANTS)
def test_lines_and_uncertainty(design, plant):
    within, ratios = [], []
    for seed in range(8):
        found, misses = experiment(DESIGNS[design], PLANTS[plant], seed, 0.03, 0.02)
        lines, sizes = DESIGNS[design]
        assert set(found.hertz.round()) <= set(lines), seed
        # A weak line is left out if distortion makes it uncertain by half.
        assert len(found.hertz) >= len(lines) * (1 if np.ptp(sizes) == 0 else 0.8), seed
        within += list(misses < found.uncertainty)
        ratios.append(np.median(found.uncertainty) / np.median(misses))
    assert np.mean(within) > 0.85 and np.median(ratios) < 4


@pytest.mark.parametrize("design", [*DESIGNS.values(), (np.arange(1, 300), 1 / np.arange(1, 300))])
@pytest.mark.parametrize("plant", PLANTS)
def test_a_linear_machine_is_not_said_to_distort(design, plant):
    found, misses = experiment(design, PLANTS[plant], 0)
    assert found.hertz.round().tolist() == design[0].tolist()
    assert np.median(found.uncertainty) < 5 * np.median(misses)
