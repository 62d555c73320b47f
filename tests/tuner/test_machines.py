"""Tuning for a machine that the model gets wrong: on a measured trial, on a doubtful fit, and with effort."""

import json
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import signal

import jilc
from jilc.signals import write_signals
from jilc.simulation.analysis.lifted import plant_input
from tests import cases

QUICK = {"method": "evolution", "budget": 0.05, "advise": False}
LOOP = jilc.Feedback.pid(0.3, 0.1, dt=1.0)


@pytest.mark.parametrize(
    "problem",
    [
        cases.problem(cases.bent),
        cases.problem(a=1.1, feedback=LOOP, limits=jilc.Limits(-0.3, 0.4)),
        cases.axes(2, 3, delay=[0, 1, 1]),
    ],
    ids=["nonlinear", "unstable, in a limited loop", "2x3"],
)
def test_every_anchored_plant_gives_what_was_measured(problem):
    rng = np.random.default_rng(0)
    u, y = 0.2 * rng.normal(size=problem.u0.shape), 0.5 * rng.normal(size=problem.reference.shape)
    anchored = problem.replace(u0=u).anchored(None, -y).anchored(u, y)
    other = anchored.with_plant(
        anchored.plant.with_params(jax.tree.map(lambda x: 0.9 * x, problem.plant.params))
    )
    for each in (anchored, other):
        np.testing.assert_allclose(jilc.respond(each, u), y, atol=1e-12)
    assert anchored.delays == problem.delays
    np.testing.assert_allclose(jilc.respond(problem.anchored(u, y[1:]), u)[1:], y[1:], atol=1e-12)


def test_anchoring_keeps_the_slopes_and_finds_the_controller_s_action():
    problem, y = cases.problem(feedback=jilc.Feedback.pid(0.3, dt=1.0)), 0.5 * cases.REFERENCE
    anchored = problem.anchored(None, y)
    np.testing.assert_allclose(jilc.linearise(anchored), jilc.linearise(problem), atol=1e-12)
    np.testing.assert_allclose(
        plant_input(anchored, problem.u0), 0.3 * (cases.REFERENCE - y)[:-1], atol=1e-12
    )
    with pytest.raises(jilc.InputError, match="anchored to a trial of 12 steps"):
        anchored.replace(reference=np.ones(5), u0=0)
    with pytest.raises(jilc.InputError, match="whole trial"):
        problem.anchored(None, y[:5])
    with pytest.warns(UserWarning, match="Check its unit"):
        problem.anchored(None, 1e3 * y)


def test_a_log_anchors_from_the_command_and_from_a_spec(cli):
    u, y = np.linspace(0, 1, cases.T), 0.5 * cases.REFERENCE
    write_signals("log.csv", {"u": u, "y [mm]": y})
    Path("job.toml").write_text(
        f"plant = {{num = [1], den = [1, -0.5], discrete = true}}\n"
        f"reference.values = {cases.REFERENCE.tolist()}\n"
        'trial.file = "log.csv"'
    )
    np.testing.assert_allclose(jilc.respond(jilc.load_spec("job.toml").problem, u), y, atol=1e-12)
    asked = ("simulate", "job.toml", "--learner", "PILC", "--trials", 1, "--trial", "log.csv")
    found = cli(*asked, "--trial-input", "none", "--json").json
    assert found["rms_error"][0] == pytest.approx(np.sqrt(np.mean(y[1:] ** 2)))
    write_signals("wanted.csv", {"y [m]": cases.REFERENCE})
    refused = cli(*asked, "--reference", "wanted.csv")
    assert refused.code == 2 and "in mm, but the reference is in m" in refused.err


@pytest.mark.long
def test_a_large_input_must_buy_more_than_a_small_gain():
    """The plant all but blocks the highest frequency, at which the reference has a faint ripple."""
    reference = np.sin(np.linspace(0, np.pi, 41)) ** 2 + 0.002 * (-1) ** np.arange(41)
    problem = jilc.Problem(jilc.from_lti(([0.02, 0.04, 0.02], [1, -0.92, 0, 0], 1.0)), reference)
    counted, free = (
        jilc.tune(problem, "NormOptimalILC", 5, jilc.Disturbance(w=0.002), peak_input=limit, **QUICK)
        for limit in (None, 1e6)
    )
    counted, free = counted.validation.tuned, free.validation.tuned
    assert counted.peak_input < free.peak_input / 10 and counted.effort < 2.5
    assert counted.final_rms < 1.5 * free.final_rms


def valve(u, rng):
    """A dead band, a spool's lag, and a flow that goes with the root of the pressure that is left."""
    spool, y = 0.0, np.zeros(len(u) + 1)
    for t, opening in enumerate(u - np.clip(u, -0.05, 0.05)):
        spool = 0.4 * spool + 0.6 * opening
        y[t + 1] = 0.85 * y[t] + 0.3 * spool * np.sqrt(1 - y[t] / 2)
    return y + rng.normal(0, 0.002, len(y))


@pytest.mark.long
@pytest.mark.filterwarnings("ignore")
def test_the_gain_is_taken_along_the_task_and_not_in_a_dead_band(fixtures):
    fit, reference = jilc.load(fixtures / "machines/valve_fit.json"), np.sin(np.linspace(0, np.pi, 61)) ** 2
    problem = fit.problem(reference, limits=jilc.Limits(-3, 3))
    assert jilc.linearise(problem)[30, 30] < 0
    result, rng = jilc.tune(problem, "PDILC", 19, fit.disturbance, **QUICK), np.random.default_rng(0)
    rig = jilc.Rig(result.learner, reference, limits=problem.limits)
    for _ in range(20):
        rig.tell(valve(rig.ask(), rng))
    assert result.feasible and result.learner.kp > 0 and rig.rms_error[-1] < 0.005


def ramp(begin, length):
    share = np.clip((np.arange(121) - begin) / length, 0, 1)
    return 3 * share**2 - 2 * share**3


RECIPE = 25 + 45 * ramp(3, 47) - 15 * ramp(85, 33)


def reactor(u, batch):
    """An exothermic batch in a heated jacket, with two samples of dead time. The wall fouls."""
    rng, heat = np.random.default_rng(batch), np.r_[0, 0, u[:-2] / 100]
    state, y = np.array([25.0, 25.0, 1.0]), [25.0]
    for drive in 25 + 95 * heat * (0.7 + 0.3 * heat):
        for _ in range(6):
            inside, jacket, left = state
            rate = 0.022 * left * np.exp(5000 / 343 - 5000 / (inside + 273))
            wall = (1 - 0.004 * batch) * (jacket - inside) / 10
            state = state + np.array([wall + 45 * rate, (drive - jacket) / 2.5, -rate]) / 6
        y.append(state[0])
    return y + rng.normal(0, 0.05, len(y))


@pytest.mark.long
@pytest.mark.filterwarnings("ignore")
def test_a_fit_of_one_batch_vouches_only_for_what_holds(fixtures):
    fit, limits = jilc.load(fixtures / "machines/reactor_fit.json"), jilc.Limits(0, 100)
    problem = fit.problem(RECIPE, 0.9 * (RECIPE[1:] - 25), limits=limits)
    doubted = jilc.tune(problem, None, 10, fit.disturbance, **QUICK | {"budget": 0.02})
    assert not doubted.feasible and "faster changes" in str(doubted) and "trust_model" in str(doubted)
    rig = jilc.Rig(doubted.learner, RECIPE, problem.u0, limits=limits)
    with pytest.raises(jilc.RigStopped, match="climbed back"):
        for batch in range(20):
            rig.tell(reactor(rig.ask(), batch))
    held = jilc.tune(problem, "NormOptimalILC", 10, fit.disturbance, **QUICK)
    rig = jilc.Rig(held.learner, RECIPE, problem.u0, limits=limits)
    for batch in range(20):
        rig.tell(reactor(rig.ask(), batch))
    assert held.feasible and rig.rms_error[8:].max() < 0.25


@pytest.mark.long
@pytest.mark.filterwarnings("ignore")
def test_a_fit_brings_its_plausible_models_and_its_warnings():
    rng = np.random.default_rng(0)
    u = rng.normal(size=60)
    y = signal.lfilter([0, 1], [1, -0.5], u) + rng.normal(size=60)
    fit = jilc.fit((u, y), "linear", order=1, delay=0)
    doubted, trusted = (
        jilc.tune(fit.problem(cases.REFERENCE), "PILC", 6, trust_model=trust, **QUICK)
        for trust in (False, True)
    )
    assert fit.poor and not doubted.feasible and "misses its own data" in doubted.causes[0]
    assert doubted.validation.samples > 1 and trusted.validation.samples == 1 and trusted.feasible


def axis():
    """A linear motor of 5 kg at 2 kHz, with a mode at 140 Hz, dry friction and cogging, under a lead-PID."""
    w, crossover = 2 * np.pi * 140, 2 * np.pi * 20
    A = np.array([[0, 1, 0, 0], [0, -1.6, 0, 0], [0, 0, 0, 1], [0, 0, -(w**2), -0.06 * w]])
    A, B, *_ = signal.cont2discrete((A, np.array([[0], [0.2], [0], [0.2]]), np.eye(1, 4), 0), 5e-4)

    def update(t, x, u, p):
        return A @ x + B[:, 0] * (u - jnp.tanh(100 * x[1]) + 0.5 * jnp.sin(2 * np.pi * x[0] / 0.024))

    num = 5 * crossover**2 / 3 * np.polymul([3 / crossover, 1], [1, crossover / 8])
    den = np.polymul([1 / (3 * crossover), 1, 0], [1 / (8 * crossover), 1])
    share = np.clip((np.linspace(0, 1, 2001)[:, None] - np.array([[0.05, 0.55]])) / 0.3, 0, 1)
    move = np.polyval([-20, 70, -84, 35, 0, 0, 0, 0], share) @ [0.05, -0.05]
    plant = jilc.Delayed(jilc.StateSpace(update, lambda t, x, p: x[0] - 0.4 * x[2], np.zeros(4)), 1)
    return jilc.Problem(plant, move, feedback=jilc.Feedback((num, den), 5e-4, method="tustin")), num, den


@pytest.mark.long
@pytest.mark.filterwarnings("error:The machine has left")
def test_the_motion_recipe_on_an_axis_whose_response_is_off_at_low_frequencies(cli, fixtures):
    (machine, num, den), rng = axis(), np.random.default_rng(0)

    def run(u):
        return (
            jilc.simulate(machine.replace(u0=u), jilc.PILC(0.0), 0, upsets := noise()).y[1:] + upsets.noise[0]
        )

    def noise():
        return jilc.Realization(noise=rng.normal(0, 5e-8, (1, 2000)))

    write_signals("first.csv", {"y": run(machine.u0)})
    Path("axis.toml").write_text(
        f"plant = {{frf = {json.dumps(str(fixtures / 'machines/axis_frf.csv'))}, dt = 5e-4, loop = 'closed', "
        f"uncertainty = 0.2}}\nfeedback = {{num = {num.tolist()}, den = {den.tolist()}, method = 'tustin'}}\n"
        f"reference.values = {machine.reference.tolist()}\ndisturbance = {{noise = 5e-8, kind = 'gaussian'}}"
    )
    options = "--learner FrequencyILC --trials 10 --budget 0.2 --method evolution --trial first.csv"
    assert cli("tune", "axis.toml", *options.split()).code == 0
    rig = jilc.Rig(jilc.load("jilc-out/learner.json"), machine.reference)
    for _ in range(11):
        rig.tell(run(rig.ask()))
    assert rig.rms_error[10] <= 0.12e-6 and max(np.abs(trial.u).max() for trial in rig.trials) <= 50
