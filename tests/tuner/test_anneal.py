import numpy as np
import pytest

import jilc
from jilc.tuner.stages.racing import has_converged
from jilc.tuner.stages.state import Fitness
from tests import cases

pytestmark = pytest.mark.long
QUICK = {"trials": 12, "look_ahead": 2, "advise": False, "anneal": True}


@pytest.mark.parametrize("method", ["auto", "evolution"])
def test_it_nears_the_known_optimum_of_averaging(method):
    # With y = u + w, the gains 1, 1/2, 1/3, ... average the trials, and no law does better.
    problem, noise = cases.problem(a=0.0), jilc.Disturbance(w=0.01, kind="gaussian")
    result = jilc.tune(
        problem, jilc.PILC(0.5), disturbance=noise, free=["kp"], method=method, budget=0.3, **QUICK
    )
    found = result.validation
    assert found.yardstick.value == pytest.approx(0.01, rel=0.07)
    best = found.yardstick.value * np.sqrt(1 + 1 / 12)
    assert 0.98 * best < found.tuned.score.value < found.unannealed.score.value
    assert method == "evolution" or found.tuned.score.value < 1.02 * best
    assert ("the first trial" in result.reason) == (method == "auto")
    assert [each.name for each in result.milestones] == ["start", "tuned", "annealed"]


@pytest.mark.long(compiling=True)
def test_with_a_schedule_it_keeps_the_limit_and_condition_19():
    problem = cases.problem(cases.bent, bounds=jilc.Bounds(0.9, 1.1))
    result = jilc.tune(
        problem,
        jilc.AdaptiveILC(),
        disturbance=jilc.Disturbance(w=1e-5),
        schedule=True,
        anneal_limit=3,
        budget=0.1,
        **QUICK,
    )
    learner, found = result.learner, result.validation
    assert learner.lam.shape == (cases.T,) and 1 <= learner.anneal.min() < learner.anneal.max() <= 3
    assert np.all(learner.lam > learner.gamma[0] * learner.gamma[:2].sum(0) * 1.1 * learner.theta_max)
    assert result.certificate.guaranteed and found.tuned.score.value < found.unannealed.score.value


@pytest.mark.long(compiling=True)
def test_without_noise_the_constants_are_kept(cli):
    options = ["--nominal", "--learner", "PILC", "--trials", 5, "--budget", 0.05, "--no-advise"]
    outcome = cli("tune", "smooth", "--anneal", "--anneal-limit", 1.001, *options)
    assert outcome.code == 0 and "gained nothing" in outcome.out and "Yardstick" not in outcome.out
    assert jilc.load("jilc-out/learner.json").anneal is None


def test_a_law_that_cannot_anneal_is_refused_at_once():
    class Fixed(jilc.Learner):
        def init(self, u0):
            return ()

        def update(self, state, u, e):
            return state, u + e

    with pytest.raises(jilc.InputError, match="Fixed has no field anneal"):
        jilc.tune(cases.problem(), Fixed(), anneal=True)


def test_a_search_has_converged_only_when_flat_and_within_the_limits():
    falling = [Fitness(0.0, 0.99**step) for step in range(20)]
    assert not has_converged(falling, 10) and has_converged([Fitness(0.0, 1.0)] * 20, 10)
    assert not has_converged([Fitness(0.1, 1.0)] * 20, 10)
