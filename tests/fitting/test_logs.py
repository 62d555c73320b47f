"""The commands on the logs in fixtures/logs. Each stands for a kind of fault that measured data have."""

import numpy as np
import pytest

import jilc
from jilc.signals import read_signal


@pytest.mark.long
def test_the_saved_oscillator_comes_to_rest_and_is_the_one_that_was_scored(cli, logs):
    found = cli("fit", logs / "duffing.csv", "--json").json
    fit, (u, y) = jilc.load("jilc-out/plant.json"), (read_signal(logs / "duffing.csv", c) for c in "uy")
    assert np.std(fit.predict(np.r_[u[:500], np.zeros(1500)])[-200:]) < 1e-3 * y.std()
    error = (fit.predict(u[:-1]) - y)[2250:]
    assert np.sqrt(np.mean(error**2)) == pytest.approx(found["validation_rmse"], rel=0.05)
    assert found["validation_rmse"] < 0.03 * y.std()
    assert all("past the fitted range" in warning for warning in found["warnings"])


def test_a_slow_heater_warms_and_its_gain_is_called_open(cli, logs):
    fitted = cli("fit", logs / "heater.csv", "--model", "linear", "--json")
    assert fitted.json["input_gain"]["typical"] > 0
    assert "leave the input gain open" in fitted.err and "NormOptimalILC" in fitted.err


@pytest.mark.long
def test_tuning_on_the_heater_succeeds_only_if_it_learns(cli, logs):
    assert cli("fit", logs / "heater.csv", "--json").json["input_gain"]["typical"] > 0
    job = ("tune", "jilc-out/plant.json", "--reference", logs / "ref_heat.csv", "--budget", 0.03, "--json")
    job += ("--method", "evolution", "--trust-model", "--no-advise", "--trials", 20, "--look-ahead", 2)
    tuned = cli(*job)
    assert tuned.code == 0 and tuned.json["validation"]["tuned"]["final_rms"] < 0.5
    assert "leave the input gain open" in tuned.err
    switched_off = cli(*job, "--learner", "PILC", "--u-min", -0.001, "--u-max", 0.001, "--nominal")
    assert switched_off.code == 1 and not switched_off.json["feasible"]


def test_an_output_in_the_row_of_its_input(cli, logs):
    outcome = cli("fit", logs / "same_row.csv", "--json")
    assert (outcome.code, outcome.json["delay"], outcome.json["same_row"]) == (0, 0, True)
    assert "in the row of its input" in outcome.err
    fit = jilc.load("jilc-out/plant.json")
    response = jilc.linearise(fit.problem(np.zeros(6)))[:, 0]
    np.testing.assert_allclose(response, 0.6 ** np.arange(5), atol=0.005)
    u, y = (read_signal(logs / "same_row.csv", column) for column in "uy")
    assert np.std((fit.predict(u)[:-1] - y)[20:]) < 0.015


def test_a_stage_in_closed_loop_is_a_mass_with_friction(cli, logs):
    outcome = cli("fit", logs / "stage.csv", "--feedback", "2e4,0,1.5e3", "--model", "mass", "--json")
    assert outcome.code == 0 and "controller's action" not in outcome.err
    assert outcome.json["parameters"]["mass"]["value"] == pytest.approx(95, rel=0.03)
    assert 1e-7 < outcome.json["input_gain"]["typical"] < 3e-7


@pytest.mark.long
def test_the_stages_gain_is_found_with_its_controller_and_doubted_without(cli, logs):
    found = cli("fit", logs / "stage.csv", "--feedback", "2e4,0,1.5e3", "--order", 2, "--json").json
    assert found["input_gain"]["typical"] == pytest.approx(2.63e-7, rel=0.02)
    assert "--feedback" in cli("fit", logs / "stage.csv", "--model", "linear").err


@pytest.mark.parametrize(
    "arguments",
    [("keysight.csv", "-u", "name=1", "-y", "name=2"), ("ch_out.csv", "--input-file", "ch_in.csv")],
    ids=["channels named by numbers", "two files"],
)
def test_the_right_columns_are_fitted(cli, logs, arguments):
    paths = [logs / word if word.endswith(".csv") else word for word in arguments]
    found = cli("fit", *paths, "--model", "linear", "--json").json
    assert found["dt"] == pytest.approx(0.001)
    assert found["input_gain"]["typical"] == pytest.approx(0.5, abs=0.01)


def test_a_number_that_is_also_a_name_means_the_channel_and_says_so(cli, logs):
    outcome = cli("fit", logs / "keysight.csv", "-u", 1, "-y", 2, "--model", "linear", "--json")
    assert outcome.json["input_gain"]["typical"] == pytest.approx(0.5, abs=0.01) and "column=1" in outcome.err


def test_a_reference_at_the_nominal_rate_of_a_slow_clock_is_accepted(cli, logs):
    cli("fit", logs / "pc_clock.csv", "--model", "linear")
    jilc.save("law.json", jilc.PILC(0.1))
    job = ("--reference", logs / "ref_1s.csv", "--learner", "law.json", "--trials", 5)
    outcome = cli("simulate", "jilc-out/plant.json", *job)
    assert outcome.code == 0 and "1.002" in outcome.err
