import dataclasses
import json

import jax
import numpy as np
import pytest
from scipy.signal import lfilter

import jilc
from jilc.signals import write_signals
from tests import cases

NUM, DEN, NOISE = [0, 0, 0, 40.0, 20.0], [1, -1.5, 0.7], 2.0


def record(seed, size=300):
    rng = np.random.default_rng(seed)
    u = rng.normal(size=size)
    return u, 500 + lfilter(NUM, DEN, u) + NOISE * rng.normal(size=size)


@pytest.fixture(scope="module")
def linear():
    return jilc.fit([record(0), record(1)], "linear", dt=0.1)


def test_a_linear_plant_is_recovered_with_its_delay_and_noise(linear):
    found = linear.summary()
    assert (found["order"], found["delay"], linear.warnings) == (2, 2, ())
    response = jilc.linearise(linear.problem(np.full(31, 500.0)))[:, 0]
    np.testing.assert_allclose(response, lfilter(NUM, DEN, np.eye(1, 31)[0])[1:], atol=0.5)
    assert linear.validation_rmse == pytest.approx(NOISE, rel=0.2)
    assert linear.disturbance.w == pytest.approx(NOISE, rel=0.1)


def test_the_spread_of_models_covers_the_truth(linear):
    def gain(i):
        plant = linear.plant.with_params(jax.tree.map(lambda leaf: leaf[i], linear.disturbance.models))
        return jilc.linearise(jilc.Problem(plant, np.zeros(31), delay=2))[2, 0]

    gains = np.array([gain(i) for i in range(linear.summary()["models"])])
    assert abs(gains.mean() - 40) < 4 * gains.std() < 2


def test_a_prediction_reads_only_the_first_outputs(linear):
    u, y = record(2)
    run = linear.predict(u[:-1], y)
    np.testing.assert_array_equal(run, linear.predict(u[:-1], np.r_[y[:7], 0 * y[7:]]))
    assert np.std((run - y)[30:]) < 1.2 * NOISE


def test_a_reference_outside_the_data_is_warned_of(linear):
    with pytest.warns(UserWarning, match="outside the range of the data"):
        linear.problem(np.full(31, 5000.0))


def test_it_saves_and_loads_whole(linear, tmp_path):
    jilc.save(tmp_path / "plant.json", linear)
    loaded = jilc.load(tmp_path / "plant.json")
    assert loaded.summary() == linear.summary()
    for pair in zip(*(jax.tree.leaves((f.plant, f.disturbance)) for f in (loaded, linear)), strict=True):
        np.testing.assert_array_equal(*pair)


def test_version_1_opens_whole(fixtures):
    fit = jilc.load(fixtures / "fit_v1.json")
    np.testing.assert_allclose(jilc.linearise(fit.problem(cases.REFERENCE)), cases.lifted(), atol=0.01)
    assert (fit.plant.dt, fit.summary()["models"], fit.poor) == (0.1, 16, False)


def test_damage_is_named(fixtures, tmp_path):
    document = json.loads((fixtures / "fit_v1.json").read_text())
    del document["plant"]["params"]["B"]
    (tmp_path / "plant.json").write_text(json.dumps(document))
    with pytest.raises(jilc.InputError, match="'B' is missing"):
        jilc.load(tmp_path / "plant.json")


def test_a_nonlinear_plant_gets_a_nonlinear_model():
    def output(u):
        y = [0.0]
        for value in u:
            y.append(0.5 * y[-1] + np.tanh(2 * value))
        return np.array(y)

    rng = np.random.default_rng(0)
    u, fresh = rng.uniform(-2, 2, (2, 300))
    fit = jilc.fit((u, output(u) + 0.01 * rng.normal(size=301)), order=1, delay=0)
    assert fit.summary()["model"] == "nonlinear"
    assert np.std(fit.predict(fresh) - output(fresh)) < 0.03


def test_the_parameters_of_ones_own_plant(tmp_path):
    rng, guess = np.random.default_rng(0), cases.problem(cases.bent, a=0.2, b=2.0).plant
    truth, inputs = cases.problem(cases.bent, a=0.7, b=1.3), rng.normal(size=(8, cases.T))
    records = [(u, jilc.respond(truth, u) + 0.001 * rng.normal(size=cases.T + 1)) for u in inputs]
    jilc.save(tmp_path / "plant.json", jilc.fit(records, guess))
    assert jilc.load(tmp_path / "plant.json", guess).plant.params == pytest.approx(
        {"a": 0.7, "b": 1.3}, abs=2e-3
    )
    with pytest.raises(jilc.InputError, match="Give the plant again"):
        jilc.load(tmp_path / "plant.json")


def test_a_poor_fit_is_called_poor(cli):
    u, y = np.random.default_rng(0).normal(size=(2, 300))
    write_signals("log.csv", {"u": u, "y": y})
    outcome = cli("fit", "log.csv", "--model", "linear", "--json")
    assert outcome.code == 1 and outcome.json["poor"] and "warning" in outcome.err


@pytest.mark.parametrize(
    ("records", "cause"),
    [
        ((np.ones(50), np.ones(40)), "samples"),
        ((np.arange(50.0), np.ones(50)), "output"),
        ((np.r_[np.nan, np.ones(49)], np.arange(50.0)), "Row 1"),
    ],
)
def test_bad_records_are_named(records, cause):
    with pytest.raises(jilc.InputError, match=cause):
        jilc.fit(records)


def test_tune_and_certify_repeat_a_fits_doubts(linear, tmp_path):
    jilc.save(tmp_path / "plant.json", dataclasses.replace(linear, warnings=("The gain is unsure.",)))
    with pytest.warns(UserWarning, match="reference"):
        problem = jilc.load(tmp_path / "plant.json").problem(np.linspace(500, 5000, 13))
    learner = jilc.NormOptimalILC(jilc.linearise(problem), lam=1.0)
    for call in (
        lambda: jilc.certify(problem, learner),
        lambda: jilc.tune(problem, learner, 6, method="evolution", look_ahead=1, budget=0.03).certificate,
    ):
        with pytest.warns(UserWarning) as warned:
            certificate = call()
        said = " ".join(str(warning.message) for warning in warned)
        assert "The gain is unsure." in said and "outside the range of the data" in said
        assert "the true plant" in certificate.unmet and not certificate.guaranteed
