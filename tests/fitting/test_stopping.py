"""A search that is cut short keeps its best model, and a model that runs away is not saved."""

import contextlib
import signal
from pathlib import Path

import numpy as np
import pytest
from scipy.signal import lfilter

import jilc
from jilc.signals import write_signals

U = np.random.default_rng(0).uniform(-1, 1, 300)
Y = lfilter([0, 0.4], [1, -0.6], U + 0.3 * U**2) + 0.005 * np.random.default_rng(1).normal(size=300)


def pressing(at, times=1):
    """A `progress` that presses Ctrl-C."""
    left = [times]

    def progress(_, text):
        while at in text and left[0]:
            left[0] -= 1
            signal.raise_signal(signal.SIGINT)

    return progress


def test_at_its_time_limit_a_fit_says_so_and_still_has_a_model_of_each_output():
    with pytest.warns(UserWarning, match="time limit"):
        fit = jilc.fit((U, np.c_[Y, -Y]), time_limit=1e-9)
    assert "another computer" in fit.warnings[0] and not fit.interrupted
    assert fit.summary()["output_model"] == ["linear"] * 2 and not fit.poor
    with pytest.raises(jilc.InputError, match="time_limit"):
        jilc.fit((U, Y), time_limit=0)


def test_ctrl_c_keeps_the_best_so_far_and_a_second_one_ends_it_all():
    with pytest.warns(UserWarning, match="interrupted"):
        fit = jilc.fit((U, Y), order=1, progress=pressing("polynomial"))
    assert fit.interrupted and fit.summary()["model"] == "polynomial" and fit.validation_rmse < 0.007
    with pytest.raises(KeyboardInterrupt):
        jilc.fit((U, Y), order=1, progress=pressing("linear", 2))
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


@pytest.mark.filterwarnings("default")
def test_an_interrupted_command_writes_its_model_and_exits_with_130(cli, monkeypatch):
    monkeypatch.setattr("jilc.cli.fit.progress_bar", lambda: contextlib.nullcontext(pressing("linear")))
    write_signals("log.csv", {"u": U, "y": Y})
    outcome = cli("fit", "log.csv", "--order", 1)
    assert outcome.code == 130 and outcome.err.count("interrupted") == 1
    assert jilc.load("jilc-out/plant.json").interrupted


UNSTABLE = """import jax.numpy as jnp
import jilc
plant = jilc.NARX(lambda t, y, u, p: 1.1 * y[0] + u[0] + 1e-3 * jnp.tanh(p["c"]), 0, 0, params={"c": 0.1})
"""


def test_a_model_that_runs_away_is_saved_only_by_force(cli):
    Path("own.py").write_text(UNSTABLE)
    write_signals("log.csv", {"u": U[:100], "y": Y[:100]})
    job = ("fit", "log.csv", "--plant", "own.py:plant")
    refused = cli(*job)
    assert refused.code == 1 and "runs away" in refused.err and "--force" in refused.err
    assert not Path("jilc-out/plant.json").exists()
    assert cli(*job, "--force").code == 1
    exec(Path("own.py").read_text(), names := {})
    fit = jilc.load("jilc-out/plant.json", names["plant"])
    assert fit.runs_away and fit.poor
    with pytest.raises(jilc.InputError, match="force=True"):
        jilc.save("again.json", fit)
    jilc.save("again.json", fit, force=True)
    assert jilc.load("again.json", names["plant"]).runs_away


def test_the_limit_bounds_the_plausible_models_too(monkeypatch):
    monkeypatch.setattr("jilc.fitting.validation.uncertainty._GRACE", 0.0)
    u, noise = np.random.default_rng(0).normal(size=(2, 200))
    with pytest.warns(UserWarning, match="time limit"):
        fit = jilc.fit((u, np.append(0, u[:-1]) + 0.01 * noise), "linear", time_limit=1e-9)
    assert fit.summary()["models"] == 4
