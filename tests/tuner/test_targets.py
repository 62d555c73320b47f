"""The examples at their full budgets, scored on realizations that the tuner never saw."""

import json
from pathlib import Path

import numpy as np
import pytest

import jilc
from tests import cases


def score(result):
    return jilc.study(result.problem, result.learner, result.trials, cases.NOISE, 1024, seed=99).score().value


@pytest.mark.long
def test_the_main_job(cli):
    outcome = cli("tune", "--anneal")
    assert outcome.code == 0 and "met, and guaranteed. It is proved" in outcome.out
    for text in ("(Table 1)", "annealed", "Yardstick: 0.029", "gradient, because", "came from evolution"):
        assert text in outcome.out
    found = json.loads(Path("jilc-out/summary.json").read_text())["validation"]
    assert found["unannealed"]["score"]["value"] <= 0.045
    learner = jilc.load("jilc-out/learner.json")
    gamma = learner.gamma
    assert gamma[0] + gamma[1] > gamma[2]
    assert learner.lam > (gamma[0] ** 2 + gamma[0] * gamma[1]) * np.sqrt(2) * learner.theta_max
    assert jilc.study(jilc.examples.paper(), learner, 50, cases.NOISE, 4096, seed=99).score().value <= 0.034
    assert learner.anneal.min() == 1 and np.all(learner.anneal[:10] == 1)


# From Table 1 with seed 3, two of the three best points that scouting finds lie where learning is chaotic.
@pytest.mark.long
@pytest.mark.parametrize(("table_1", "seed"), [(False, 0), (True, 3)])
def test_a_schedule_on_smooth_follows_gradients(table_1, seed):
    start = jilc.AdaptiveILC() if table_1 else None
    result = jilc.tune(jilc.examples.smooth(), start, 15, cases.NOISE, schedule=True, seed=seed)
    assert result.method == "gradient" and result.certificate.guaranteed and score(result) <= 0.0095
    learner = result.learner
    assert learner.lam.shape == (50,) and np.ptp(learner.lam) > 0
    assert np.all(learner.lam > learner.gamma[0] * learner.gamma[:2].sum(0) * 1.8 * learner.theta_max)


@pytest.mark.long
def test_the_servo_is_tuned_safe():
    problem = jilc.examples.servo()
    naive = jilc.AdaptiveILC(lam=0.039**2, epsilon=4e-4, theta0=0.039, theta_max=0.039)
    assert jilc.certify(problem, naive).holds and jilc.simulate(problem, naive, 200).status.diverged
    result = jilc.tune(problem, budget=0.1, method="evolution")
    errors = jilc.simulate(problem, result.learner, 200).rms_error
    assert result.certificate.guaranteed and errors[50] < 0.01 * errors[0]
    assert errors.max() == pytest.approx(errors[0], rel=1)
