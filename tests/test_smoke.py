"""One pass through every dependency. CI runs it on the oldest versions allowed too."""

import json

import numpy as np
import pytest
import scipy.signal

SPEC = """
plant = {num = [1], den = [1, -0.5], dt = 1, discrete = true}
reference = {times = [0, 6, 12], values = [0, 1, 0], between = "smooth"}
disturbance = {noise = 0.001}
tuning = {trials = 6, look_ahead = 1, budget = 0.03, advise = false}
"""


@pytest.mark.long
def test_from_a_log_to_a_rig(cli, tmp_path):
    def jilc(line, code=0):
        outcome = cli(*line.split())
        assert outcome.code == code, outcome.err
        return outcome.out

    def log(u):
        y = scipy.signal.lfilter([0, 1], [1, -0.5], u)
        np.savetxt(tmp_path / "log.csv", np.c_[u, y], delimiter=",", header="u,y", comments="")
        return y

    (tmp_path / "job.toml").write_text(SPEC)
    assert "--budget" in jilc("tune --help")
    jilc("tune --trails 3", code=2)
    log(np.random.default_rng(0).normal(size=100))
    assert json.loads(jilc("fit log.csv --model linear --order 1 --json"))["validation_rmse"] < 1e-3
    for method in ("gradient", "evolution"):
        assert f"Method: {method}" in jilc(f"tune job.toml --method {method}")
    np.savetxt(tmp_path / "wanted.csv", np.linspace(0, 1, 13))
    jilc("rig start rig --learner jilc-out/learner.json --reference wanted.csv")
    for _ in range(2):
        log(np.r_[np.loadtxt(tmp_path / "rig/input.csv", skiprows=1), 0])
        errors = json.loads(jilc("rig tell rig log.csv --json"))["rms_error"]
    assert errors[1] < errors[0]
