import numpy as np
import pytest

import jilc

LAG = jilc.Problem(jilc.from_lti(([1.0], [1, -0.5], 0.01)), np.sin(np.linspace(0, np.pi, 121)) ** 2)


@pytest.mark.parametrize("kp", [0.5, 1.2])
def test_the_curve_is_the_closed_form(kp):
    found = jilc.certify(LAG, jilc.PILC(kp), test="frequency")
    z = np.exp(2j * np.pi * 0.01 * found.curve.frequencies)
    gains = np.abs(1 - kp * z / (z - 0.5))
    np.testing.assert_allclose(found.curve.gains, gains, atol=1e-8)
    assert found.holds == (kp < 1) and not found.guaranteed
    over = found.curve.frequencies[gains > 1]
    assert found.failing_bands == (() if kp < 1 else ((over[0], over[-1]),))
    assert len(found.plot().patches) == len(found.failing_bands)


@pytest.mark.long
def test_it_finds_the_mode_that_a_model_misplaces():
    stage, model = jilc.examples.stage(), jilc.examples.stage(mode=100.0)
    bold = jilc.certify(stage, jilc.FrequencyILC(model, lam=1e-14))
    assert bold.test == "frequency" and not bold.holds and 95 < bold.worst_frequency < 125
    assert jilc.simulate(stage, jilc.FrequencyILC(model, lam=1e-14), 30).rms_error[-1] > 1e-2
    assert jilc.certify(stage, jilc.FrequencyILC(model, lam=1e-11, cutoff=0.08)).holds


def test_only_that_test_has_a_plot():
    with pytest.raises(jilc.InputError, match="frequency"):
        jilc.certify(LAG, jilc.PILC(0.5)).plot()
