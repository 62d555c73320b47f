"""No verdict is favourable unless long, disturbed runs bear it out; and none against a learner is untrue."""

import re

import jax.numpy as jnp
import numpy as np
import pytest

import jilc
from jilc.tuner import budget, procedure
from jilc.tuner.explain import advice
from tests import cases


def bump(steps, power=2):
    return np.sin(np.linspace(0, np.pi, steps + 1)) ** power


def narx(f, reference, **more):
    return jilc.Problem(jilc.NARX(f, 0, 0, **more), reference, bounds=jilc.Bounds(1, 1))


NOISE, PLAIN = jilc.Disturbance(noise=1e-3), jilc.AdaptiveILC(lam=1.0, theta_max=1.0)
GAIN = 0.13476037919348674


def servo():
    return jilc.Problem(
        jilc.from_lti(([900], [1, 42, 900]), 0.02),
        bump(100, 4),
        bounds=jilc.Bounds(0.999 * GAIN, 1.001 * GAIN),
    )


def resonance():
    return jilc.Problem(jilc.from_lti(([900], [1, 12, 900]), 0.01), bump(100, 4))


QUICK = {"trials": 10, "budget": 0.1, "method": "evolution", "advise": False}


@pytest.mark.parametrize("kp", [0.3, 1.5])
def test_the_amplification_of_noise_has_its_closed_form(kp):
    """On y = u, the measured error settles at the variance 2/(2 - kp) times the noise's."""
    problem = cases.problem(a=0.0)
    for disturbance in (cases.NOISE, None):
        found = jilc.certify(problem, jilc.PILC(kp), disturbance=disturbance).rehearsal
        assert found.passed and found.trials == 2000
        assert found.amplification == pytest.approx((2 / (2 - kp)) ** 0.5, rel=0.12 if disturbance else 0.4)
    assert "2,000 trials" in str(found) and found.summary()["amplification"] == found.amplification


@pytest.mark.long
@pytest.mark.parametrize(
    "learner",
    [jilc.PILC(1.5), jilc.AdaptiveILC(3 * GAIN**2, epsilon=GAIN / 100, theta0=GAIN, theta_max=GAIN)],
    ids=["P", "Algorithm 1"],
)
def test_amplifying_noise_beyond_use_earns_no_guarantee(learner):
    found = jilc.certify(servo(), learner, disturbance=NOISE)
    assert found.holds and not (found.applies or found.guaranteed) and "fails in rehearsal" in found.verdict
    assert found.rehearsal.amplification > 1e3


@pytest.mark.long
def test_the_verdict_covers_the_drawn_plants(cli, tmp_path):
    (tmp_path / "job.py").write_text(
        "from tests.certificate.test_rehearsal import *\n"
        "problem = narx(lambda t, y, u, p: p['a'] * y[0] + u[0], bump(60), params={'a': 0.95})"
    )
    asked = ("certify", "job.py:problem", "--learner", "job.py:PLAIN", "--disturb")
    wide, narrow = cli(*asked, "plant.a=0.2"), cli(*asked, "plant.a=0.01")
    assert wide.code == 1 and "fails in rehearsal" in wide.out and "diverged in" in wide.out
    assert narrow.code == 0 and "met, and guaranteed" in narrow.out


@pytest.mark.long
def test_a_run_that_tracks_refutes_a_linearisation():
    wanted = np.sin(np.linspace(0, 2 * np.pi, 51)) ** 3
    found = jilc.certify(
        narx(lambda t, y, u, p: 0.8 * y[0] + u[0] - 0.05 * jnp.tanh(y[0] / 0.01), wanted), PLAIN
    )
    assert found.holds and found.applies and "never" not in str(found)


@pytest.mark.long
def test_no_learner_is_approved_on_a_plant_that_noise_throws_off_its_task():
    """Even one so slow that it has not got there by the end of the rehearsal."""
    cubic = narx(lambda t, y, u, p: 0.8 * y[0] - 0.8 * y[0] ** 3 + u[0], bump(60))
    with pytest.warns(UserWarning, match="fails in rehearsal .it diverged"):
        result = jilc.tune(cubic, None, disturbance=jilc.Disturbance(w=0.02), **QUICK)
    assert not (result.feasible or result.certificate.guaranteed) and result.learner.forecast is None


@pytest.mark.long
def test_the_tuner_keeps_the_lifted_test_unless_told_not_to():
    with pytest.warns(UserWarning, match="fails the lifted test"):
        assert not jilc.tune(resonance(), "PILC", disturbance=NOISE, **QUICK).feasible
    with pytest.warns(UserWarning, match=r"good for \d+ trials only"):
        brief = jilc.tune(resonance(), "PILC", disturbance=NOISE, constraint="none", **QUICK)
    errors = jilc.study(resonance(), brief.learner, 2000, NOISE, 8).rms_error
    assert (
        brief.feasible and not brief.certificate.holds and brief.learner.forecast.good_for == brief.good_for
    )
    assert errors[:, brief.good_for].max() < 20 * errors[:, 10].max() < errors[:, 5 * brief.good_for].min()


@pytest.mark.long
def test_a_second_search_finds_what_passes():
    """The first choice, like that of `constraint="none"`, learns fastest and amplifies the resonance."""
    result = jilc.tune(resonance(), "PDILC+Q", disturbance=jilc.Disturbance(noise=1e-6), **QUICK)
    assert result.feasible and result.certificate.holds and result.good_for is None
    assert result.validation.tuned.final_rms < 0.01 * result.validation.tuned.first_rms


@pytest.mark.long
@pytest.mark.filterwarnings("ignore:No feasible learner")
def test_candidates_are_rehearsed_only_within_the_budget_and_the_advice_names_one_that_suffices(monkeypatch):
    """The cap is lowered, so that a short trial stands in for a long one with a costly law."""
    searches, optimise = [], procedure.optimise

    def briefly(request, starts, allowed, progress):
        searches.append(request)
        return optimise(request, starts, budget.Budget(20, 8, 8, 32), progress)

    monkeypatch.setattr(procedure, "optimise", briefly)
    monkeypatch.setattr(budget, "_MOST_HURDLE_WORK", 2e9)
    monkeypatch.setattr(advice, "_short_run", lambda *_, **__: None)
    result = jilc.tune(resonance(), "PILC", disturbance=NOISE, **QUICK | {"advise": True})
    assert not result.feasible and not any(request.hurdles.runs for request in searches)
    needed = int(re.search(r"--budget (\d+)", " ".join(result.causes))[1])
    jilc.tune(resonance(), "PILC", disturbance=NOISE, **QUICK | {"budget": needed})
    assert searches[-1].hurdles.runs
