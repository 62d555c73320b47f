"""The tuner learns where a simple law does. Where it does not, it says so, why, and what to try."""

import jax.numpy as jnp
import numpy as np
import pytest

import jilc
from jilc.tuner.explain.diagnosis import causes
from jilc.tuner.options import Options
from jilc.tuner.procedure import tune_law
from jilc.tuner.request import Request
from tests import cases

QUICK = {"trials": cases.TRIALS, "method": "evolution", "look_ahead": 1, "budget": 0.03}
RAMP = np.linspace(0, 1, 31)


def unstable_zero():
    return jilc.Problem(jilc.from_lti(([1.0, -2.0], [1, -0.5, 0], 1.0)), np.sin(np.pi * RAMP) ** 2)


def first(t, x, p):
    return x[0]


def reactor(t, x, u, p):
    temperature, concentration = x
    rate = 7.2e10 * jnp.exp(-1e4 / temperature) * concentration
    return jnp.array([310 - temperature + 200 * rate + 0.042 * u, 0.5 - concentration - rate])


def bouc_wen(t, x, u, p):
    y, h, before = x
    h += (u - before) * (0.4 - 0.03 * jnp.abs(h)) - 0.06 * jnp.abs(u - before) * h
    return jnp.array([0.6 * y + 0.4 * (1.1 * u - h), h, u])


@pytest.mark.long
@pytest.mark.parametrize("bounds", [None, jilc.Bounds(3e-4, 8e-4)])
def test_a_reactor_that_runs_away_off_its_task_is_tuned(bounds):
    plant, wanted = jilc.ODE(reactor, first, [310.0, 0.5], dt=0.01), np.repeat([310.0, 370, 350], [1, 30, 30])
    result = jilc.tune(jilc.Problem(plant, wanted, 890.0, bounds=bounds), trials=20, budget=0.2, advise=False)
    found, region = result.validation.tuned, result.certificate.region
    assert result.feasible and found.final_rms < 1e-3 * found.first_rms
    assert 4e-4 < result.certificate.beta_f <= 8e-4 and 280 < region.y_min < 350 and 370 <= region.y_max < 400


@pytest.mark.long
def test_hysteresis_that_is_stepped_explicitly_is_tuned():
    triangle = 40 * (1 - abs(np.linspace(0, 4, 101) % 2 - 1))
    plant = jilc.StateSpace(bouc_wen, first, np.zeros(3))
    problem = jilc.Problem(plant, triangle, limits=jilc.Limits(0, 100))
    result = jilc.tune(problem, None, 10, jilc.Disturbance(noise=0.005), budget=0.2, advise=False)
    assert result.validation.tuned.final_rms < 1.5 * jilc.simulate(problem, jilc.PILC(1.0), 10).rms_error[-1]


@pytest.mark.long(compiling=True)
def test_a_tank_that_starts_empty_is_tuned():
    """Its outflow has an infinite slope there, which makes every derivative after it NaN."""
    plant = jilc.ODE(lambda t, x, u, p: u - 0.5 * jnp.sqrt(jnp.maximum(x, 0)), first, [0.0], dt=0.2)
    problem = jilc.Problem(plant, np.linspace(0, 1, cases.T + 1) ** 2)
    result = jilc.tune(problem, advise=False, **QUICK | {"method": "auto"})
    found = result.validation.tuned
    assert found.final_rms < 0.05 * found.first_rms and "a differentiable plant" in result.certificate.unmet


@pytest.mark.long(compiling=True)
def test_a_quantised_input_is_tuned_to_its_resolution():
    problem = cases.problem(lambda t, y, u, p: 0.5 * y[0] + jnp.round(200 * u[0]) / 200)
    with pytest.warns(UserWarning, match="gain vanishes"):
        result = jilc.tune(problem, advise=False, **QUICK)
    assert result.validation.tuned.final_rms < 1 / 200 and not result.certificate.holds


@pytest.mark.long(compiling=True)
def test_an_unstable_integration_is_not_taken_for_the_plant():
    """A Runge-Kutta step is stable up to 2.79 time constants, and this sample holds ten."""

    def lag(substeps):
        plant = jilc.ODE(lambda t, x, u, p: 10 * (u - x), first, [0.0], dt=1.0, substeps=substeps)
        return jilc.Problem(plant, cases.REFERENCE)

    with pytest.raises(jilc.InputError, match=r"integration .*substeps") as refusal:
        jilc.tune(lag(1), **QUICK)
    assert "sign" not in str(refusal.value)
    assert jilc.certify(lag(16), jilc.AdaptiveILC()).beta_f == pytest.approx(1 - np.exp(-10), rel=1e-3)


@pytest.mark.long(compiling=True)
def test_not_learning_is_a_failure_with_advice_that_works():
    with pytest.warns(UserWarning, match="does not learn.*unstable zero, near z = 2"):
        result = jilc.tune(unstable_zero(), **QUICK)
    assert not result.feasible and result.advice[0].changes == {"learner": "NormOptimalILC"}
    followed = jilc.tune(unstable_zero(), **QUICK | result.advice[0].changes)
    assert followed.feasible and followed.validation.tuned.final_rms < 0.1 * result.validation.tuned.final_rms


@pytest.mark.long(compiling=True)
def test_the_command_exits_with_1_if_nothing_is_learned(cli, tmp_path):
    (tmp_path / "job.py").write_text("from tests.tuner.test_verdicts import *\nproblem = unstable_zero()")
    outcome = cli("tune", "job.py:problem", *(f"--{k.replace('_', '-')}={v}" for k, v in QUICK.items()))
    assert outcome.code == 1 and "--learner NormOptimalILC" in outcome.out and "unstable zero" in outcome.out
    assert not (tmp_path / "jilc-out/learner.json").exists()


@pytest.mark.long
def test_a_start_at_the_noise_floor_is_no_failure():
    exact = np.linalg.solve(cases.lifted(), cases.REFERENCE[1:])
    asked = QUICK | {"problem": cases.problem(u0=exact), "disturbance": cases.NOISE}
    # In twelve samples of pure noise, one trial's error is often twice another's.
    with pytest.warns(UserWarning, match="noise floor already. Chance alone"):
        wider = jilc.tune(**asked).advice[0].changes
    result = jilc.tune(**asked | wider)
    assert result.feasible and "noise floor" in result.causes[0]


def test_the_price_of_19_is_named():
    result = jilc.tune(cases.problem(bounds=jilc.Bounds(0.5, 8)), **QUICK)
    assert result.feasible and "(19) costs a factor" in result.causes[0] and "8 times" in result.causes[-1]
    assert {"constraint": "none"} in [advice.changes for advice in result.advice]


@pytest.mark.long(compiling=True)
@pytest.mark.parametrize(
    ("problem", "cause"),
    [
        (cases.problem, None),
        (
            lambda: cases.problem(a=1.6).replace(reference=RAMP, u0=0),
            "unstable on this task: a change grows 1.6-fold",
        ),
        (lambda: cases.problem(lambda t, y, u, p: (1 + t) * u[0]), "varies widely, from 1 to 12"),
        (lambda: cases.problem(limits=jilc.Limits(-0.2, 0.2)), "at its limits"),
        (lambda: jilc.Problem(jilc.from_lti(([1], [1, 2, 1]), 0.05), RAMP**2), "relative degree, about 2"),
    ],
)
def test_the_cause_is_the_plants(problem, cause):
    found = causes(Request.of(problem(), None, Options()), True)
    assert (cause in " ".join(found)) if cause else not found


def test_a_gain_that_only_the_tuned_trials_meet_still_counts():
    unprovable = cases.problem(lambda t, y, u, p: cases.lag(t, y, u, p) - 1e-9 * y[0] ** 3)
    request, start = Request.of(unprovable, None, Options(**QUICK))._replace(beta_f=0.2), jilc.AdaptiveILC()
    result = tune_law(request, [start], request.budget_for(start), None)
    assert result.certificate.holds and result.certificate.beta_f == 1
