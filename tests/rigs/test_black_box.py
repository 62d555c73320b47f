"""Tuning against a machine that can only be run. `AutoILC` shares its program with its own tests."""

import json
from pathlib import Path

import numpy as np
import pytest
from scipy.signal import lfilter

import jilc
from jilc.rigs.box_check import with_check
from jilc.signals import write_signals

T = 50
BUMP = np.sin(np.pi * np.arange(T + 1) / T) ** 2
# A dead band, a square-root flow, saturation, drift, noise and quantisation. A file makes it fail once.
VALVE = """
import os
import numpy as np

def run(u):
    k = len(open("ran").read())
    if os.path.exists(f"fail-{k}"):
        os.remove(f"fail-{k}")
        raise OSError("no pressure")
    v, y = 0.0, [0.0]
    for x in np.clip(u, -3, 3):
        v += 0.6 * (np.sign(x) * max(abs(x) - 0.05, 0) - v)
        y.append(0.85 * y[-1] + 0.3 * (1 - 0.001 * min(k, 30)) * v * np.sqrt(max(2 - y[-1], 0) / 2))
    open("ran", "a").write(".")
    return np.round(y + np.random.default_rng(k).normal(0, 0.002, len(y)), 3)
"""


@pytest.fixture
def valve(cli):
    Path("box.py").write_text(VALVE), Path("ran").touch()
    write_signals("reference.csv", {"y": BUMP})
    return ["box.py:run", "--reference", "reference.csv"]


@pytest.mark.long
def test_compare_goes_on_after_a_crash_and_reports_the_score_of_the_box(cli, valve, monkeypatch):
    """A linear model is quick to fit, and is not the valve. So the two scores differ."""
    command = ["compare", *valve, "--probe", 0.3, "--laws", "PDILC", "--budget", 0.05, "--model", "linear"]
    command += ["--trust-model", "--look-ahead", 1]
    compared = []
    monkeypatch.setattr(
        "jilc.rigs.black_box.with_check", lambda *both: compared.append(both[0]) or with_check(*both)
    )
    Path("fail-3").touch()
    failed = cli(*command)
    assert failed.code == 1 and "no pressure" in failed.err
    done = cli(*command)
    assert done.code == 0 and "on the model, and" in done.out and "from 3 earlier" in done.err
    found = json.loads(Path("jilc-out/comparison.json").read_text())["on_box"]
    assert found["runs"] == len(Path("ran").read_text()) <= 40
    assert found["predicted"] != found["measured"] == jilc.Rig.load("jilc-out/box/check.json").rms_error[27]
    assert found["measured"] < found["rms_error"][0] / 50 and not Path("jilc-out/box/unfinished").exists()
    rig = jilc.Rig(jilc.load("jilc-out/PDILC.json"), BUMP)
    rig.run("box.py:run", 28, settle=False)
    assert rig.rms_error[-1] == pytest.approx(found["measured"], rel=0.5)

    # The same winner, on a machine that is wired the other way round.
    rng = np.random.default_rng(0)
    reversed_lag = jilc.BlackBox(
        lambda u: np.r_[0, lfilter([-0.4], [1, -0.6], u)] + 1e-3 * rng.normal(size=T + 1),
        BUMP,
        probe=0.2,
        model="linear",
        accept=True,
    )
    with pytest.warns(UserWarning, match="Do not run it"):
        bad = reversed_lag.through(lambda *_, **__: compared[0].best)
    assert not bad.feasible and bad.on_box.measured is None and "stopped on the box" in repr(bad)


@pytest.mark.parametrize(
    ("arguments", "said"),
    [
        ([], "needs a probe"),
        (["--probe", 1, "--trials", 50], "Give more runs"),
        (["--probe", 1, "--learner", "PDIL"], "Did you mean"),
        (["--probe", 1, "--learner", "none.json"], "none.json"),
        (["--probe", 1, "--method", "guess"], "guess"),
        (["--probe", 1, "--noise", 0.1], "--noise does not go with a machine"),
    ],
)
def test_bad_input_costs_no_run(cli, valve, arguments, said):
    refused = cli("tune", *valve, *arguments)
    assert refused.code == 2 and said in refused.err and not Path("ran").read_text()


def test_tune_and_compare_take_a_box_in_python():
    box = jilc.BlackBox(lambda u: 1 / 0, BUMP, probe=0.2)
    for job in (jilc.tune, jilc.compare):
        with pytest.raises(jilc.MachineError, match="ZeroDivisionError"):
            job(box)


def test_the_options_of_a_box_need_a_machine(cli):
    refused = cli("tune", "smooth", "--runs", 20)
    assert refused.code == 2 and "--runs goes with --machine" in refused.err
