"""A drift is taken out of a log, and slow dynamics are not."""

import numpy as np
import pytest
from scipy.signal import lfilter

import jilc

SIZE, NOISE = 500, 0.02
TIME = np.linspace(0, 1, SIZE)
U, FRESH = np.repeat(np.random.default_rng(0).uniform(-1, 1, (2, SIZE // 2)), 2, axis=1)


def lag(u, pole=0.6):
    return lfilter([0, 1 - pole], [1, -pole], u)


def noisy(y):
    return y + NOISE * np.random.default_rng(1).normal(size=len(y))


def drifts(fit):
    return any("drifts by" in warning for warning in fit.warnings)


@pytest.mark.parametrize(
    "drift",
    [2 * TIME, 1 - np.exp(-4 * TIME), 0.5 * np.sin(7 * TIME)],
    ids=["a ramp", "warming up", "to and fro"],
)
def test_the_plant_is_found_beside_a_drift(drift):
    fit = jilc.fit((U, noisy(lag(U) + drift)))
    assert drifts(fit) and fit.summary()["order"] == 1 and fit.validation_rmse < 1.5 * NOISE
    np.testing.assert_allclose(fit.predict(FRESH[:-1]), lag(FRESH), atol=0.04)


def test_a_bent_plant_is_too_and_a_separate_record_may_have_drifted_on():
    def plant(u):
        return lag(u + 0.3 * u**2)

    later = (FRESH, noisy(plant(FRESH) + 1 + TIME))
    fit = jilc.fit((U, noisy(plant(U) + TIME)), validation=later, order=1, delay=0)
    assert drifts(fit) and fit.summary()["model"] == "polynomial" and fit.validation_rmse < 1.2 * NOISE
    np.testing.assert_allclose(fit.predict(FRESH[:-1])[10:], plant(FRESH)[10:], atol=0.02)


@pytest.mark.parametrize("slow", [lambda u: 6 * lag(u, 0.995), lambda u: 0.02 * np.cumsum(lag(u, 0))])
def test_a_slow_response_to_the_input_is_kept(slow):
    fit = jilc.fit((U + 0.2, noisy(lag(U + 0.2) + slow(U + 0.2))), "linear")
    assert not drifts(fit)
    np.testing.assert_allclose(fit.predict(FRESH[:-1]), lag(FRESH) + slow(FRESH), atol=0.1)


def test_it_can_be_left_in():
    assert not drifts(jilc.fit((U, noisy(lag(U) + TIME)), "linear", order=1, delay=0, drift=False))
