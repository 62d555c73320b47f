"""`AutoILC` takes seconds to compile, so its machines share one length of trial."""

import itertools
import warnings
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, signal

import jilc
from jilc import Phase
from jilc.learners.auto.memory import Memory
from jilc.learners.auto.model import bank
from jilc.learners.auto.probe import probing
from jilc.numerics.cholesky import inverse_root
from jilc.signals import write_signals
from tests import cases

T = 50
BUMP = np.sin(np.pi * np.arange(T + 1) / T) ** 2
NOISE = 1e-3
long = pytest.mark.long


def lag(drive=lambda u, k: u, num=(0.4,), den=(1, -0.6), noise=NOISE):
    rng, trials = np.random.default_rng(0), itertools.count()

    def machine(u):
        y = signal.lfilter(num, den, drive(u, next(trials)))
        return np.r_[0, y] + noise * rng.normal(size=len(u) + 1)

    return machine


def run(machine, trials, rig=None, **options):
    rig = rig or jilc.Rig(jilc.AutoILC(0.2), BUMP)
    for _ in range(trials):
        rig.tell(machine(rig.ask()), **options)
    return rig


@pytest.mark.parametrize("size", [5, 40])
def test_the_inverse_root_is_numpy_s(size):
    a = np.random.default_rng(0).normal(size=(size, 2 * size))
    np.testing.assert_allclose(inverse_root(a @ a.T), np.linalg.inv(np.linalg.cholesky(a @ a.T)), atol=1e-12)


@pytest.mark.parametrize("size", [12, 20_000])
def test_the_filters_are_orthonormal(size):
    F, g = bank(size)
    np.testing.assert_allclose(F @ F.T + np.outer(g, g), np.eye(len(g)), atol=1e-12)


@pytest.mark.parametrize("size", [50, 100, 2000])
def test_the_probe_is_smooth_and_leaves_a_free_mass_at_rest(size):
    probe = probing(size, 2)
    np.testing.assert_allclose(np.mean(probe**2, 0), 1)
    np.testing.assert_allclose([probe.sum(0), probe.cumsum(0).sum(0) / size], 0, atol=1e-9)
    assert np.mean(np.diff(probe, axis=0) ** 2) < 0.4 * 2  # White noise has 2.
    assert abs(np.corrcoef(probe.T)[0, 1]) < 0.8 and np.abs(probe[[0, -1]]).max() < 0.3


def test_a_full_memory_averages_the_trials_that_are_alike_and_keeps_the_bold():
    memory, add = Memory.empty(7, 4, 1, 1), jax.jit(Memory.with_trial)
    for k, level in enumerate([0.0, 1.0, 3.0, *[5.0] * 9]):
        signals = (jnp.full((4, 1), x) for x in (level, float(k), 0.0))
        memory = add(memory, Memory(*signals, *jnp.array([1.0, k, 0, 4])))
    assert set(memory.u[:, 0, 0].tolist()) == {0, 1, 3, 5} and memory.repeats.sum() == 12
    np.testing.assert_allclose(memory.y[:, 0, 0], memory.when)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [({"probe": 0}, "positive"), ({"probe": 1, "growth": 0.5}, "at least 1"), ({"probe": [1, 2]}, "input")],
)
def test_bad_arguments_are_refused(arguments, cause):
    with pytest.raises(jilc.InputError, match=cause):
        jilc.simulate(cases.problem(), jilc.AutoILC(**arguments), 1)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ((), "Give --probe X"),
        (("--learner", "autoilc"), "needs --probe"),
        (("--learner", "PILC"), "needs a value for kp"),
        (("--learner", "AdaptiveILC", "--probe", 1), "has no probe"),
        (("--probe", "-1"), "positive"),
    ],
)
def test_a_rig_says_what_its_law_lacks(cli, options, cause):
    write_signals("wanted.csv", {"y": BUMP})
    refused = cli("rig", "start", "rig", "--reference", "wanted.csv", *options)
    assert refused.code == 2 and cause in " ".join(refused.err.split()) and not Path("rig").exists()


def test_a_rig_takes_the_name_of_a_law(cli):
    write_signals("wanted.csv", {"y": cases.REFERENCE})
    started = cli("rig", "start", "rig", "--reference", "wanted.csv", "--learner", "AdaptiveILC", "--json")
    assert started.json["outlook"] is None and isinstance(jilc.Rig.load("rig").learner, jilc.AdaptiveILC)
    assert "at least two trials" in cli("rig", "fit", "rig").err


@long
def test_the_paper_s_plant_is_learned_in_ten_trials():
    problem, noise = jilc.examples.paper(), jilc.examples.disturbance("paper")
    found = jilc.study(problem, jilc.AutoILC(1.0), 10, noise, samples=4)
    assert found.rms_error.max() < 2 * found.rms_error[0, 0]
    assert np.exp(np.log(found.rms_error[:, -2:]).mean()) < 0.05  # The exact input has 0.029.


MACHINES = {
    "negative gain": {"num": (-0.4,)},
    "an unstable zero": {"num": (-0.4, 0.8)},
    "a dead time that it is not told": {"num": (0,) * 6 + (0.4,)},
    "a dead band": {"drive": lambda u, k: u - np.clip(u, -0.2, 0.2)},
    "smooth, and of fourth order": {
        "num": 0.002 * np.poly([-0.3, -1]),
        "den": np.poly([0.7] * 4),
        "noise": 0,
    },
}


@long
@pytest.mark.parametrize("name", MACHINES)
def test_it_learns_an_unknown_machine(name):
    late = np.r_[np.zeros(10), np.sin(np.linspace(0, np.pi, T - 9)) ** 4]
    rig = run(lag(**MACHINES[name]), 9, jilc.Rig(jilc.AutoILC(0.3), late))
    assert rig.rms_error[-1] < 0.02 * rig.rms_error[0] and rig.rms_error.max() < 2 * rig.rms_error[0]


@long
def test_at_the_noise_floor_it_averages_and_says_so():
    machine = lag()
    rig = run(machine, 1)
    assert rig.outlook.phase == Phase.PROBING and "probe" in str(rig.outlook)
    expected = run(machine, 1, rig).outlook
    assert expected.worthwhile and run(machine, 1, rig).rms_error[-1] == pytest.approx(
        expected.expected, rel=0.3
    )
    outlook = run(machine, 17, rig).outlook
    assert outlook.phase == Phase.SETTLED and not outlook.worthwhile
    assert outlook.noise_floor == pytest.approx(NOISE, rel=0.3)
    # A law that copied each trial's noise would leave all of it in the true output.
    assert np.std(lag(noise=0)(rig.ask()) - BUMP) < 0.4 * NOISE


@long
def test_it_follows_a_drift():
    rig = run(lag(lambda u, k: u * (1 - 0.005 * k)), 24)
    assert rig.rms_error[10:].max() < 3 * 0.005 * rig.rms_error[0]  # Three trials' drift.


@long
def test_a_dead_sensor_ends_in_a_message_and_the_first_input():
    machine = lag(lambda u, k: 0 * u)
    rig = run(machine, 4)
    with pytest.raises(jilc.InputError, match="has not responded"):
        run(machine, 1, rig)
    with pytest.warns(UserWarning, match="does not respond"):
        run(machine, 3, rig, accept=True)
    assert rig.outlook.phase == Phase.SILENT and not rig.ask().any()
    assert max(np.std(trial.u) for trial in rig.trials) == pytest.approx(4 * 0.2)


@long
def test_a_reference_out_of_reach_ends_in_a_message_and_a_held_input():
    with pytest.warns(UserWarning, match="stopped falling"):
        rig = run(lag(lambda u, k: np.clip(u, -0.6, 0.6)), 14)
    assert rig.outlook.phase == Phase.STUCK and np.abs(rig.ask()).max() < 5
    np.testing.assert_array_equal(rig.ask(), rig.trials[-3].u)
    assert rig.rms_error[-1] < 1.05 * np.sqrt(np.mean(np.maximum(BUMP[1:] - 0.6, 0) ** 2))


@long
def test_on_files_it_needs_only_a_probe_and_hands_over_a_fit(cli):
    write_signals("wanted.csv", {"y": BUMP})
    assert cli("rig", "start", "rig", "--reference", "wanted.csv", "--probe", 0.2).code == 0
    machine, inputs = lag(), []
    for _ in range(4):
        inputs.append(np.loadtxt("rig/input.csv", skiprows=1))
        write_signals("log.csv", {"y": machine(inputs[-1])})
        told = cli("rig", "tell", "rig", "log.csv")
    assert (
        "noise floor" in told.out and cli("rig", "status", "rig", "--json").json["outlook"]["expected"] < 0.01
    )
    np.testing.assert_allclose(inputs, [trial.u for trial in run(lag(), 4).trials], atol=1e-9)
    following = Path("rig/input.csv").read_bytes()
    cli("rig", "undo", "rig")
    assert cli("rig", "tell", "rig", "log.csv").code == 0 and Path("rig/input.csv").read_bytes() == following

    assert cli("rig", "fit", "rig", "--model", "linear").code == 0
    fitted = jilc.Problem(jilc.load("jilc-out/plant.json").plant, BUMP)
    np.testing.assert_allclose(jilc.linearise(fitted)[:6, 0], 0.4 * 0.6 ** np.arange(6), atol=0.005)


@long
def test_under_feedback_the_fit_is_of_the_closed_loop():
    problem = jilc.Problem(cases.problem().plant, BUMP, feedback=jilc.Feedback.pid(0.5, 0.3, dt=1.0))
    rng = np.random.default_rng(0)
    rig = run(
        lambda u: jilc.respond(problem, u) + 1e-5 * rng.normal(size=T + 1),
        4,
        jilc.Rig(jilc.AutoILC(0.05), BUMP),
    )
    fitted = jilc.Problem(rig.fit(model="linear").plant, BUMP)
    np.testing.assert_allclose(jilc.linearise(fitted), jilc.linearise(problem), atol=0.01)


@long
def test_it_keeps_what_it_knows_through_short_trials_and_a_new_reference():
    machine = lag(lambda u, k: u + 0.3 * np.tanh(u))
    rig = run(machine, 2)
    rig.tell(machine(rig.ask())[:31], short=True)
    assert run(machine, 4, rig).rms_error[-1] < 3 * NOISE
    rig.change_reference(0.9 * BUMP**3)
    assert rig.outlook is None and run(machine, 2, rig).rms_error[-1] < 5 * NOISE


@long
def test_on_axes_in_single_precision_it_keeps_weights_and_limits():
    weights = np.ones((cases.T + 1, 2))
    weights[:6, 1] = 0
    problem = cases.axes(2, 3, weights=weights, limits=jilc.Limits(-0.6, 0.6))
    counted = weights[1:].ravel() > 0
    least = optimize.lsq_linear(
        cases.blocks(cases.axes(2, 3))[counted], problem.reference[1:].ravel()[counted], (-0.6, 0.6)
    )
    with jax.enable_x64(False), warnings.catch_warnings(action="ignore"):
        found = jilc.simulate(problem.replace(scales=[1, 1]), jilc.AutoILC([0.2, 0.1, 0.2]), 10)
    assert found.rms_error.dtype == jnp.float32 and np.abs(found.u).max() <= 0.6 + 1e-6
    assert found.rms_error[-1] == pytest.approx(np.sqrt(np.mean(least.fun**2)), rel=0.02)
    assert found.outlook.phase == Phase.STUCK
