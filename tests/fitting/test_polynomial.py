"""Polynomial models, against the plants that made the data."""

import json

import numpy as np
import pytest
from scipy.signal import butter, lfilter

import jilc
from jilc.fitting.data.paths import Path
from jilc.fitting.data.records import Record, Units
from jilc.fitting.nonlinear.simulated import Data
from jilc.fitting.polynomial.objective import PolynomialObjective
from jilc.fitting.polynomial.regression import Regression
from jilc.plants.linear.systems import Matrices


def spring(force):
    """A hardening spring in continuous time, behind a hold."""
    x = v = 0.0
    positions = []
    for push in force:
        positions.append(x)
        for _ in range(20):
            v += 0.02 * (push - x - 0.3 * x**3 - 0.25 * v)
            x += 0.02 * v
    return np.array(positions)


def bilinear(u):
    y = np.zeros(len(u))
    for t in range(1, len(u) - 1):
        y[t + 1] = 0.9 * y[t] - 0.3 * y[t - 1] + 0.5 * u[t] + 0.15 * y[t - 1] * u[t]
    return y


def miss(fit, plant, u):
    return np.sqrt(np.mean((fit.predict(u[:-1]) - plant(u))[30:] ** 2)) / plant(u).std()


def test_a_hardening_spring_holds_on_inputs_half_as_large_again():
    rng = np.random.default_rng(0)
    u, fresh = lfilter(*butter(3, 0.3), 0.7 * rng.normal(size=(2, 1300)))
    fit = jilc.fit((u, spring(u) + 0.003 * rng.normal(size=len(u))))
    assert (fit.summary()["model"], fit.summary()["order"]) == ("polynomial", 2)
    assert miss(fit, spring, fresh) < 0.01 and miss(fit, spring, 1.5 * fresh) < 0.03
    assert np.isfinite(fit.predict(100 * fresh)).all()


def test_a_noisy_plant_with_dead_time_in_large_units():
    """At this noise, least squares alone would be far off."""

    def plant(u):
        x = (u - 50) / 0.01
        return 3e5 + 2e3 * lfilter([0] * 5 + [0.12, 0.08], [1, -1.5, 0.7], x + 0.4 * x**2)

    rng = np.random.default_rng(0)
    u, fresh = 50 + 0.01 * np.repeat(rng.uniform(-1, 1, (2, 250)), 2, axis=1)
    fit = jilc.fit((u, plant(u) + 0.05 * plant(u).std() * rng.normal(size=500)), "polynomial")
    assert (fit.summary()["model"], fit.summary()["delay"]) == ("polynomial", 4)
    assert miss(fit, plant, fresh) < 0.02


def test_an_unstable_bent_plant_is_found_from_its_closed_loop():
    rng = np.random.default_rng(0)
    r, added = np.repeat(rng.uniform(-1, 1, 40), 10), 0.1 * rng.normal(size=400)
    x, u, y = 0.0, np.zeros(400), 0.002 * rng.normal(size=400)
    for t in range(400):
        y[t] += x
        u[t] = r[t] - y[t] + added[t]
        x = 1.1 * x - 0.1 * x**3 + 0.5 * u[t]
    fit = jilc.fit((u, y), "polynomial", order=1, feedback=jilc.Feedback(1.0), reference=r)
    run = fit.predict(np.full(60, 0.1))
    np.testing.assert_allclose(run[1:], 1.1 * run[:-1] - 0.1 * run[:-1] ** 3 + 0.05, atol=0.003)


@pytest.mark.parametrize("closed", [False, True], ids=["open loop", "under a PI controller"])
def test_the_banded_slopes_are_those_of_the_plant(closed):
    inputs = np.random.default_rng(0).uniform(-1, 1, (2, 80, 2))
    records = [Record(u[:-1], bilinear(u[:, 0] + 0.3 * np.roll(u[:, 1], 2)) + 0.01 * u[:, 0]) for u in inputs]
    loop = Matrices(*map(np.array, ([[1.0]], [[1.0]], [[0.02], [0.01]], [[0.2], [0.1]]))) if closed else None
    regression = Regression(records, 2, (Path(0, 0), Path(1, 2)), loop)
    model = regression.fitted(None)
    objective = PolynomialObjective(
        Data(records, Units.of(records), False, None, None, loop), regression, model
    )
    z = objective.initial(np.random.default_rng(0))
    assert model.products
    np.testing.assert_allclose(objective.outputs(z), model.run, atol=1e-6)
    step = 1e-6 * objective.width * np.random.default_rng(1).normal(size=len(z))
    moved = (objective.outputs(z + step) - objective.outputs(z - step)) / 2
    np.testing.assert_allclose(objective.jacobian(z) @ step, moved, atol=1e-11)


FRESH = np.random.default_rng(1).uniform(-1, 1, (60, 2))


def test_version_5_opens_whole_and_is_saved_as_it_was(fixtures, tmp_path):
    for name, u, y in (
        ("fit_v5.json", FRESH[:, 0], bilinear(FRESH[:, 0])),
        ("fit_v5_axes.json", FRESH, np.c_[bilinear(FRESH[:, 0]), lfilter([0, 1], [1, -0.5], FRESH[:, 1])]),
    ):
        fit = jilc.load(fixtures / name)
        assert (fit.summary()["model"], fit.summary()["models"], fit.poor) == ("polynomial", 16, False)
        np.testing.assert_allclose(fit.predict(u[:-1]), y, atol=0.02)
        jilc.save(tmp_path / name, fit)
        assert json.loads((tmp_path / name).read_text()) == json.loads((fixtures / name).read_text())


def test_as_a_law_s_model_it_leads_the_machine_to_its_reference(fixtures):
    reference = bilinear(np.r_[0, 0.5 * np.sin(np.arange(12) / 2)])
    problem = jilc.load(fixtures / "fit_v5.json").problem(reference)
    rig = jilc.Rig(jilc.NormOptimalILC(jilc.linearise(problem), 1e-3), reference)
    for _ in range(5):
        rig.tell(bilinear(np.r_[0, rig.ask(), 0])[1:])
    assert rig.rms_error[-1] < 0.01 * rig.rms_error[0]
