"""Fits of several axes, against the plants that made the data."""

import json
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.signal import lfilter

import jilc
from tests import cases

# Wood and Berry's distillation column: each path's gain, time constant and dead time, in minutes.
GAINS, LAGS, DEAD = (
    np.array([[12.8, -18.9], [6.6, -19.4]]),
    np.array([[16.7, 21], [10.9, 14.4]]),
    [[1, 3], [7, 3]],
)


def record(plant, steps, noise, seed=0):
    rng, (p, m) = np.random.default_rng(seed), plant.channels.counts
    u = np.repeat(rng.normal(size=(steps // 3, m)), 3, axis=0)
    y = np.asarray(jilc.respond(jilc.Problem(plant, np.ones((steps + 1, p))), u))
    return u, y + noise * y.std(axis=0) * rng.normal(size=y.shape)


@pytest.mark.long
def test_a_linear_fit_finds_each_path_s_delay():
    poles = np.exp(-1 / LAGS)
    num = (GAINS * (1 - poles) * [[1], [1e-4]])[..., None]
    den = [[np.r_[1, -poles[i, j], np.zeros(DEAD[i][j])] for j in range(2)] for i in range(2)]
    plant = jilc.from_lti((num, den, 1.0))
    u, y = record(plant, 600, 0.03)
    fit = jilc.fit((u[50:], y[50:] + np.array([300, 0])))
    found = jilc.linearise(jilc.Problem(fit.plant, np.ones((41, 2))))[:, :, 0]
    assert np.argmax(found != 0, axis=0).tolist() == DEAD and not fit.warnings
    wanted = jilc.linearise(jilc.Problem(plant, np.ones((41, 2))))[:, :, 0]
    assert np.all(np.abs(found - wanted).max(axis=0) < 0.05 * np.abs(num[..., 0]))
    np.testing.assert_allclose(fit.validation_rmse / y.std(axis=0), 0.03, rtol=0.3)


@pytest.mark.long
def test_an_own_plant_is_fitted_by_its_precise_output_too(tmp_path):
    def f(t, y, u, p):
        return jnp.array([p["a"] * y[0, 0] + jnp.tanh(u[0, 0]), 1e-6 * (p["b"] * u[0, 1] + y[0, 0])])

    truth, guess = (
        jilc.NARX(f, 0, 0, params=x, inputs=2) for x in ({"a": 0.6, "b": 2.0}, {"a": 0.2, "b": 1.0})
    )
    jilc.save(
        tmp_path / "fit.json",
        jilc.fit([record(truth, 60, np.array([0.2, 1e-3]), k) for k in range(4)], guess),
    )
    fit = jilc.load(tmp_path / "fit.json", guess)
    assert fit.plant.params == pytest.approx({"a": 0.6, "b": 2.0}, rel=1e-3)
    u, y = record(truth, 30, 0, 9)
    assert np.all(np.abs(fit.predict(u) - y).max(axis=0) < 0.01 * y.std(axis=0))


def test_records_that_cannot_be_fitted_are_named():
    u, y = np.random.default_rng(0).normal(size=(2, 60, 2))
    for given, options, cause in (
        ((u * [1, 0], y), {}, "input in column 2 is constant"),
        ((u, y), {"model": "bilinear"}, "linear"),
        ((u, y), {"model": cases.problem().plant}, "records have 2 inputs"),
        ((u, y), {"delay": [0, 1, 2]}, "one for each input"),
        ([(u, y), (u[:, 0], y)], {}, "records differ"),
    ):
        with pytest.raises(jilc.InputError, match=cause):
            jilc.fit(given, **options)


def lag(u, delay=0, pole=0.6):
    return lfilter([*[0] * (delay + 1), 1], [1, -pole], u)


def first_gains(fit):
    """The first response of each path, and its delay."""
    b = fit.plant.params["b"]
    delays = np.argmax(b != 0, axis=1)
    return np.take_along_axis(b, delays[:, None], axis=1)[:, 0], delays


def test_a_drift_is_fitted_as_well_as_by_arx_and_by_a_stable_model(logs):
    u, y = np.split(np.loadtxt(logs / "drift_2x2.csv", delimiter=",", skiprows=1), 2, axis=1)
    fit = jilc.fit((u, y), "linear")
    assert np.all(fit.validation_rmse < [0.666, 0.115])
    assert max(np.abs(np.roots([1, *a])).max() for a in fit.plant.params["a"]) < 1.001


def test_outputs_in_the_row_of_their_inputs(cli, logs, rendered):
    outcome = cli("fit", logs / "same_row_2x2.csv")
    fit = jilc.load("jilc-out/plant.json")
    assert outcome.code == 0 and "in the row of its input" in outcome.err and "linear, order 1" in outcome.out
    assert fit.summary()["delay"] == [0, 0] and np.all(fit.validation_rmse < 0.0125)
    assert Path("jilc-out/fit.png").read_bytes().startswith(b"\x89PNG") and len(fit.plot()) == 2
    assert json.loads(Path("jilc-out/plant.json").read_text())["version"] == 3


@pytest.mark.parametrize(
    ("size", "start", "refitted"),
    [
        (6600, 6100, False),
        (500, 490, True),
        pytest.param(9000, 6100, False, marks=pytest.mark.long),
        pytest.param(80000, 59000, False, marks=pytest.mark.long),
    ],
    ids=["in the last quarter", "at the very end", "past the searched part", "past the fitted part"],
)
def test_an_input_that_is_first_moved_late_gets_its_gain(size, start, refitted):
    rng = np.random.default_rng(0)
    u = rng.normal(size=(size, 2))
    u[:start, 1] = 0
    u[start:, 0] *= 0.3
    fit = jilc.fit((u, lag(u @ [1, 0.5]) + 0.01 * rng.normal(size=size)), "linear", order=1, same_row=False)
    np.testing.assert_allclose(first_gains(fit)[0], [[1, 0.5]], atol=0.02)
    assert ("fitted again" in " ".join(fit.warnings)) == refitted


def test_an_input_without_effect_is_named():
    u, noise = np.split(np.random.default_rng(0).normal(size=(300, 4)), [3], axis=1)
    y = lag(u[:, 0] + 0.5 * u[:, 2]) + 0.01 * noise[:, 0]
    fit = jilc.fit((u, y), "linear", order=1, inputs=["x", "brake", "z"])
    assert not fit.plant.params["b"][..., 1].any()
    assert len(fit.warnings) == 1 and "no effect of brake" in fit.warnings[0]


@pytest.mark.long
@pytest.mark.parametrize("shape", [(3, 2), (2, 3), (3, 1), (8, 8)], ids=str)
def test_any_shape_gets_its_paths_and_the_delays_of_its_problem(shape):
    rng, (p, m) = np.random.default_rng(0), shape
    present = np.subtract.outer(np.arange(p), np.arange(m)) % 4 != 2
    present |= np.eye(p, m, dtype=bool) | (m == 1)
    gains, delays = rng.uniform(0.5, 1, shape) * present, rng.integers(0, 6, shape) * present

    def output(u):
        return np.transpose(
            [sum(gains[i, j] * lag(u[:, j], delays[i, j]) for j in range(m)) for i in range(p)]
        )

    trials = [(u, output(u) + 0.001 * rng.normal(size=(150, p))) for u in rng.normal(size=(4, 150, m))]
    fit, fresh = jilc.fit(trials), rng.normal(size=(40, m))
    np.testing.assert_allclose(first_gains(fit)[0], gains, atol=0.01)
    assert first_gains(fit)[1].tolist() == delays.tolist() and not fit.warnings
    np.testing.assert_allclose(fit.predict(fresh[:-1]), output(fresh), atol=0.01)
    assert fit.summary()["delay"] == list(fit.problem(np.zeros((41, p))).delays)


def bent(u):
    """The second output sees the first input only through its square."""
    late = np.pad(u, [(2, 0), (0, 0)])
    return np.column_stack(
        [lag(np.tanh(u[:, 0]) + 0.3 * late[:-2, 1]), lag(u[:, 1] + 0.4 * late[1:-1, 0] ** 2)]
    )


FRESH = np.random.default_rng(1).uniform(-1.5, 1.5, (60, 2))


@pytest.mark.long
def test_a_nonlinear_plant_gets_nonlinear_models(tmp_path):
    rng = np.random.default_rng(0)
    u = rng.uniform(-2, 2, (500, 2))
    fit = jilc.fit((u, bent(u) + 0.01 * rng.normal(size=u.shape)), order=1)
    assert fit.summary()["output_model"] == ["nonlinear", "polynomial"] and np.all(fit.validation_rmse < 0.02)
    np.testing.assert_allclose(fit.predict(FRESH[:-1]), bent(FRESH), atol=0.05)
    jilc.save(tmp_path / "plant.json", fit)
    loaded = jilc.load(tmp_path / "plant.json")
    assert loaded.summary() == fit.summary()
    np.testing.assert_array_equal(loaded.predict(FRESH), fit.predict(FRESH))
    study = jilc.study(
        loaded.problem(bent(FRESH)[:13] / 2), jilc.PILC(0.5), 30, loaded.disturbance, samples=4
    )
    assert np.all(study.final_rms < 0.15)


def test_version_4_opens_whole(fixtures):
    fit = jilc.load(fixtures / "fit_v4.json")
    assert (fit.summary()["model"], fit.summary()["models"], fit.poor) == ("nonlinear", 16, False)
    np.testing.assert_allclose(fit.predict(FRESH[:-1]), bent(FRESH), atol=0.1)


@pytest.mark.long
def test_a_mass_beside_a_lag():
    u = np.repeat(np.random.default_rng(0).normal(size=(60, 2)), 10, axis=0)
    position, speed = np.zeros(len(u)), 0.0
    for t, force in enumerate(u[:-1] @ [1, 0.3]):
        position[t + 1] = position[t]
        for _ in range(50):
            speed += (force - 0.4 * speed - 0.3 * np.tanh(speed / 0.003)) / 20 / 50
            position[t + 1] += speed / 50
    y = np.column_stack([position + 0.2 * np.random.default_rng(1).normal(size=len(u)), lag(u[:, 1])])
    found = jilc.fit((u, y), order=2, delay=0).summary()
    assert found["output_model"] == ["mass", "linear"]
    assert found["parameters"]["mass"]["value"] == [pytest.approx(20, rel=0.03), None]


@pytest.mark.long
@pytest.mark.filterwarnings("ignore:The reference")
@pytest.mark.parametrize("coupling", [0.0, 0.1])
def test_unstable_axes_in_closed_loop_are_found_or_the_fit_says_that_they_are_not(coupling):
    rng, A = np.random.default_rng(0), np.array([[1.05, coupling], [coupling, 0.9]])
    plant = jilc.from_lti((A, np.array([[0.5, 0.1], [-0.15, 0.4]]), np.eye(2), 0, 0.1), delay=[0, 1])
    pid, target = (
        jilc.Feedback.pid(kp=[0.8, 0.7], ki=[0.3, 0.3], dt=0.1),
        np.repeat(rng.normal(size=(40, 2)), 10, 0),
    )
    added = 0.2 * rng.normal(size=(399, 2))
    y = jilc.respond(jilc.Problem(plant, target, feedback=pid), added) + 0.002 * rng.normal(size=target.shape)
    fit = jilc.fit((added, y), "linear", dt=0.1, feedback=pid, reference=target, feedforward=True)
    follows = np.all(np.abs(jilc.respond(fit.problem(target), added) - y) < 0.02)
    assert follows or (coupling and fit.poor)
    assert follows == (not fit.warnings)
