import numpy as np
import pytest
import scipy

import jilc
from jilc.fitting.data import same_row, selection
from jilc.fitting.data.records import Record


def lag(u, pole=0.8, gain=0.5):
    return scipy.signal.lfilter([0, gain], [1, -pole], u)


def response(fit, size=5):
    return jilc.linearise(jilc.Problem(fit.plant, np.zeros(size + 1), delay=0))[:, 0]


def in_a_loop(pole, kp, size=400, seed=0):
    """y(t+1) = pole·y + 0.5·u under u = kp·(r - y) + added, with a noisy sensor."""
    rng = np.random.default_rng(seed)
    r, added = np.repeat(rng.normal(size=size // 10), 10), 0.1 * rng.normal(size=size)
    x, u, y = 0.0, np.zeros(size), 0.02 * rng.normal(size=size)
    for t in range(size):
        y[t] += x
        u[t] = kp * (r[t] - y[t]) + added[t]
        x = pole * x + 0.5 * u[t]
    return r, u, y, added


def test_a_window_leaves_out_the_rest():
    u = np.random.default_rng(0).normal(size=300)
    y = np.r_[np.full(100, 7.0), lag(u)[100:]]
    fit = jilc.fit((u, y), "linear", dt=0.1, window=(10, None))
    np.testing.assert_allclose(response(fit), 0.5 * 0.8 ** np.arange(5), rtol=1e-6)
    with pytest.raises(jilc.InputError, match=r"from 0 to 29\.9 s"):
        jilc.fit((u, y), dt=0.1, window=(100, 200))


def test_decimation_gives_the_slower_plant_and_keeps_out_a_hum_that_would_alias():
    u = np.repeat(np.random.default_rng(0).normal(size=150), 40)
    hum = 0.5 * np.sin(2 * np.pi * 0.098 * np.arange(len(u)))
    fit = jilc.fit((u, lag(u, 0.98, 0.02) + hum), "linear", dt=0.001, decimate=10, order=1, delay=0)
    pole = 0.98**10
    assert fit.plant.dt == 0.01 and fit.validation_rmse < 0.02
    np.testing.assert_allclose(response(fit), (1 - pole) * pole ** np.arange(5), rtol=0.03)


@pytest.mark.parametrize("feedforward", [False, True])
def test_an_unstable_plant_is_found_from_its_closed_loop(feedforward):
    r, u, y, added = in_a_loop(1.1, 1.0)
    loop = {"feedback": jilc.Feedback(1.0), "reference": r, "feedforward": feedforward}
    fit = jilc.fit((added if feedforward else u, y), "linear", **loop)
    np.testing.assert_allclose(response(fit), 0.5 * 1.1 ** np.arange(5), rtol=0.02)
    assert not fit.warnings and fit.problem(r[:30]).feedback is not None


def test_an_input_that_lacks_the_controllers_action_is_noticed():
    r, _, y, added = in_a_loop(0.8, 1.0)
    fit = jilc.fit((added, y), "linear", order=1, delay=0, feedback=jilc.Feedback(1.0), reference=r)
    assert "--feedforward" in " ".join(fit.warnings)


def test_a_long_log_is_fitted_in_segments_and_checked_whole():
    rng, said = np.random.default_rng(0), []
    u = rng.normal(size=2 * selection.MOST_FITTED)
    y = lag(u) + 0.1 * rng.normal(size=len(u))
    fit = jilc.fit((u, y), "linear", order=1, delay=0, progress=lambda done, text: said.append(done))
    assert fit.summary()["samples"] == len(u) and said == sorted(said) and said[-1] == 1
    assert fit.validation_rmse == pytest.approx(0.1, rel=0.03)
    assert response(fit)[0] == pytest.approx(0.5, abs=0.003)


@pytest.mark.parametrize("seed", range(3))
def test_a_plain_arx_model_does_not_beat_the_fit(seed):
    """Noise that enters the state is the kind that ARX is best for."""
    u, noise = np.random.default_rng(seed).normal(size=(2, 400))
    y = scipy.signal.lfilter([0, 1, 0.5], [1, -1.6, 0.8], u) + scipy.signal.lfilter(
        [0.3], [1, -1.6, 0.8], noise
    )
    t = np.arange(2, 300)
    a1, a2, b1, b2 = np.linalg.lstsq(np.c_[y[t - 1], y[t - 2], u[t - 1], u[t - 2]], y[t])[0]
    arx = (y - scipy.signal.lfilter([0, b1, b2], [1, -a1, -a2], u))[300:]
    assert jilc.fit((u, y), "linear").validation_rmse < 1.05 * np.sqrt(np.mean(arx**2))


def test_version_2_opens_whole(fixtures):
    fit = jilc.load(fixtures / "fit_v2.json")
    found = fit.summary()
    assert (found["model"], found["closed_loop"], found["models"]) == ("mass", True, 16)
    assert found["parameters"]["mass"]["value"] == pytest.approx(95, rel=0.03)
    assert np.abs(jilc.respond(fit.problem(np.full(200, 0.01)), np.zeros(199))[-1] - 0.01) < 2e-3


@pytest.mark.parametrize("gains", [[[1.0]], [[1.0, 0.2], [0.3, 1.0]]], ids=["one axis", "two axes"])
def test_trials_that_respond_in_their_row_keep_their_state_of_rest(gains):
    inputs = np.random.default_rng(0).normal(size=(4, 30, len(gains)))
    inputs[:, 0] = 1
    trials = [Record(u[:-1], 5 + scipy.signal.lfilter([1], [1, -0.6], u @ gains, axis=0)) for u in inputs]
    for (_, y), (_, logged) in zip(same_row.shifted(trials), trials, strict=True):
        np.testing.assert_allclose(y, np.vstack([np.full(len(gains), 5), logged[:-1]]))
