"""Fits of several axes, against the plants that made the data."""

import jax.numpy as jnp
import numpy as np
import pytest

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
    u, y = record(cases.axes(2, 2).plant, 60, 0)
    for given, options, cause in (
        ((u * [1, 0], y), {}, "input in column 2 is constant"),
        ((u, y), {"model": "bilinear"}, "linear"),
        ((u, y), {"model": cases.problem().plant}, "records have 2 inputs"),
        ([(u, y), (u[:, 0], y)], {}, "records differ"),
    ):
        with pytest.raises(jilc.InputError, match=cause):
            jilc.fit(given, **options)
