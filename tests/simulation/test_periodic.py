"""Periodic tasks, against SciPy's filters with their state carried over, and against circulant matrices."""

import json

import jax
import numpy as np
import pytest
from scipy import linalg, signal

import jilc
from jilc.learners.registry import BUILT_IN

T = 25  # Odd, so that no harmonic lies at the Nyquist frequency.
ANGLE = 2 * np.pi * np.arange(T + 1) / T
WAVE = 0.2 + np.sin(ANGLE) + 0.3 * np.cos(3 * ANGLE)
NUM, DEN = [0, 0, 0.2, 0.1], [1, -0.85]  # From u(t) to y(t+1). The response outlasts the period.
PLANT = jilc.from_lti(([0.2, 0.1], [1, -0.85, 0], True), delay=2)
G = linalg.circulant(signal.lfilter(NUM, DEN, np.eye(1, 40 * T)[0]).reshape(-1, T).sum(0))


@pytest.fixture
def problem():
    return jilc.Problem(PLANT, WAVE, periodic=True)


class Machine:
    def __init__(self, bend=0.0, noise=0.0):
        self.state, self.last, self.bend, self.noise = np.zeros(3), 0.0, bend, noise
        self.rng = np.random.default_rng(0)

    def __call__(self, u):
        y, self.state = signal.lfilter(NUM, DEN, u + self.bend * np.tanh(u), zi=self.state)
        y, self.last = np.r_[self.last, y], y[-1]
        return y + self.noise * self.rng.normal(size=len(y))


def low_pass(cutoff, order):
    ratio = np.tan(np.pi * np.fft.fftfreq(T)) / np.tan(np.pi * cutoff / 2)
    return linalg.circulant(np.fft.ifft(1 / (1 + ratio ** (2 * order))).real)


def ahead(samples):
    return np.roll(np.eye(T), samples, axis=1)


def least_squares(lam, weights=1.0):
    return np.linalg.solve(G.T * weights @ G + np.diag(lam + np.zeros(T)), G.T * weights)


def laws():
    """Each with the matrices of u ← Q·(u + L·e)."""
    response, lam, eye = signal.lfilter(NUM, DEN, np.eye(1, 200)[0]), np.linspace(0.01, 0.1, T), np.eye(T)
    slope = 0.1 * (ahead(2) + ahead(3)) / 2 + 0.5 * (ahead(3) - ahead(1)) / 2
    return {
        "PD": (jilc.QFilter(jilc.PDILC(0.1, 0.5, lead=0.5), 0.6), low_pass(0.6, 2), slope),
        "gradient": (jilc.GradientILC(response, 0.2), eye, 0.2 * G.T),
        "norm-optimal": (jilc.NormOptimalILC(PLANT, lam), eye, least_squares(lam)),
        "frequency": (jilc.FrequencyILC(PLANT, 0.02, 0.8, 0.7), low_pass(0.7, 4), 0.8 * least_squares(0.02)),
    }


@pytest.mark.parametrize(
    ("name", "options", "settle"),
    [("PD", {}, 0), ("gradient", {"wait": 2}, 0), ("norm-optimal", {"settle": 2}, 2), ("frequency", {}, 1)],
)
def test_the_state_carries_over_and_each_law_is_circulant(name, options, settle):
    (learner, Q, L), machine, u = laws()[name], Machine(), np.zeros(T)
    run = jilc.simulate(jilc.Problem(PLANT, WAVE, periodic=True, **options), learner, 8, history=True)
    for k in range(9):
        y = machine(u)
        np.testing.assert_allclose(run.history.y[k], y, atol=2e-6)
        assert run.rms_error[k] == pytest.approx(np.sqrt(np.mean((WAVE - y)[1:] ** 2)), abs=2e-6)
        for _ in range(options.get("wait", 0)):
            machine(u)
        u = Q @ (u + L @ (WAVE - y)[1:]) if k % (settle + 1) == settle else u


def test_weights_stay_with_their_samples_across_the_delay():
    weights = np.linspace(0, 2, T + 1)
    rig = jilc.Rig(jilc.NormOptimalILC(PLANT, 0.05, delay=2), WAVE, weights=weights, periodic=True, settle=0)
    rig.tell(np.zeros(T + 1))
    np.testing.assert_allclose(rig.ask(), least_squares(0.05, weights[1:]) @ WAVE[1:], atol=1e-6)


@pytest.mark.parametrize("law", [jilc.FrequencyILC, jilc.NormOptimalILC])
def test_an_integrator_learns_all_but_the_mean(law):
    plant = jilc.from_lti(([0.1], [1, -1], True))
    rig, y = jilc.Rig(law(plant, 1e-5), WAVE, periodic=True), np.zeros(1)
    for _ in range(8):
        rig.tell(y := y[-1] + 0.1 * np.cumsum(rig.ask()))
    assert np.std(WAVE[1:] - y) < 1e-5


def test_basis_functions_join_up():
    plant = jilc.from_lti(([0.5], [1, -0.5], True), delay=2)  # u = y + 1.5·Δy, between two samples.
    learner = jilc.BasisILC(plant, ["position", "velocity"])
    run = jilc.simulate(jilc.Problem(plant, WAVE, periodic=True), learner, 5)
    np.testing.assert_allclose(run.coefficients, [1, 1.5], rtol=1e-6)
    assert run.rms_error[-1] < 1e-6


@pytest.mark.parametrize("law", ["P", "frequency"])
def test_two_axes_with_their_own_delays(law):
    plant = jilc.from_lti(
        (np.diag([0.3, 0.4]), np.array([[1, 0.2], [0, 1]]), np.eye(2), 0, 1.0), delay=[0, 2]
    )
    problem = jilc.Problem(plant, np.column_stack([WAVE, np.cos(ANGLE)]), periodic=True)
    learner = jilc.PILC(0.6) if law == "P" else jilc.FrequencyILC(problem, lam=0.01)
    np.testing.assert_allclose(jilc.simulate(problem, learner, 90).y, problem.reference, atol=1e-6)


def test_a_batch_and_a_gradient_agree_with_single_runs(problem):
    noise, learner = jilc.Disturbance(w=0.01, delta=0.1, noise=0.01), laws()["frequency"][0]
    study = jilc.study(problem, learner, trials=6, disturbance=noise, samples=4)
    np.testing.assert_allclose(study.rms_error[3], study.replay(3).rms_error, rtol=1e-6)

    both = jax.jit(jax.value_and_grad(lambda g: jilc.simulate(problem, learner.replace(gain=g), 5).loss))
    np.testing.assert_allclose(both(0.8)[1], (both(0.80001)[0] - both(0.79999)[0]) / 2e-5, rtol=1e-5)


def test_an_anchored_model_gives_the_machines_period():
    feedback = jilc.Feedback.pid(0.3, 0.05, dt=1.0)
    bent = jilc.Delayed(
        jilc.StateSpace(lambda t, x, u, p: 0.8 * x + 0.3 * jax.nn.tanh(u), lambda t, x, p: x[0], [0.0]), 2
    )
    for machine, model in ((bent, PLANT), (PLANT, bent)):
        machine, model = (
            jilc.Problem(x, WAVE / 4, feedback=feedback, periodic=True) for x in (machine, model)
        )
        y = jilc.simulate(machine, jilc.PILC(0.0), 30).y
        np.testing.assert_allclose(
            jilc.simulate(model.anchored(None, y[1:]), jilc.PILC(0.0), 30).y, y, atol=1e-6
        )


@pytest.mark.parametrize(("settle", "wait"), [(1, 0), (0, 1)])
def test_the_convergence_test_has_the_radius_of_input_and_state(settle, wait):
    """This law converges quickly on a machine that has settled. The seam makes it diverge."""
    L, columns = 1.2 * least_squares(1e-4), []
    for point in np.eye(T + 3):
        machine, u = Machine(), point[:T]
        machine.state = point[T:]
        y = [machine(u) for _ in range((settle + 1) * (wait + 1))][settle * (wait + 1)]
        columns.append(np.r_[u - L @ y[1:], machine.state])
    radius = np.abs(np.linalg.eigvals(columns)).max()
    problem = jilc.Problem(PLANT, WAVE, periodic=True, settle=settle, wait=wait)
    found = jilc.certify(problem, jilc.FrequencyILC(PLANT, 1e-4, 1.2), trials=10)
    assert found.test == "periodic" and found.spectral_radius == pytest.approx(radius, rel=1e-4)
    assert found.holds == found.rehearsal.passed == (radius < 1) == bool(settle)
    assert not (found.guaranteed or found.proved or "and guaranteed" in str(found))
    assert not found.holds or (found.verdict == "met, as evidence only" and found.limit_error < 1e-9)


def test_a_tuned_learner_runs_on_a_rig_as_it_was_simulated(problem):
    found = jilc.tune(problem, trials=12, budget=0.05, method="evolution", advise=False)
    assert found.feasible and not found.certificate.guaranteed
    rig, machine = jilc.Rig(found.learner, WAVE, periodic=True), Machine()
    for _ in range(13):
        rig.tell(machine(rig.ask()))
    np.testing.assert_allclose(rig.rms_error, jilc.simulate(problem, found.learner, 12).rms_error, atol=1e-9)
    assert rig.rms_error[-1] < 1e-3


@pytest.mark.long(compiling=True)
def test_auto_learns_a_period_with_a_dead_time_that_it_was_not_told_of():
    rig, machine = jilc.Rig(jilc.AutoILC(0.3), WAVE, periodic=True), Machine(bend=0.3, noise=1e-3)
    for _ in range(24):
        rig.tell(machine(rig.ask()))
    assert rig.rms_error[-4:].max() < 2e-3


def test_other_laws_say_that_they_cannot(problem):
    class Own(jilc.Learner):
        def init(self, u0):
            return ()

        def update(self, state, u, e):
            return state, u + e

    assert sum(law.wraps for law in BUILT_IN) == 7
    others = [jilc.AdaptiveILC(), jilc.AdaptiveNormOptimalILC(), jilc.NonlinearILC(PLANT, 0.1), Own()]
    for learner in (*others, jilc.QFilter(others[0], 0.5), jilc.ConstrainedILC(PLANT, 0.1)):
        with pytest.raises(jilc.InputError, match="cannot learn a periodic task"):
            jilc.simulate(problem, learner)
        with pytest.raises(jilc.InputError, match="cannot learn a periodic task"):
            jilc.Rig(learner, WAVE, periodic=True)


def test_bad_input_is_refused(problem):
    law = jilc.PILC(0.1)
    for call, message in (
        (lambda: problem.replace(reference=WAVE[:-1], u0=0), "end where it begins"),
        (lambda: jilc.Rig(law, WAVE, periodic=True).change_reference(ANGLE), "end where it begins"),
        (lambda: jilc.Problem(PLANT, WAVE, wait=1), "Add periodic=True"),
        (lambda: jilc.Rig(law, WAVE, periodic="no"), "True or False"),
        (lambda: problem.replace(settle=-1), "settle"),
        (lambda: jilc.simulate(problem, law, 3, jilc.Disturbance(short=0.5), 0), "cut short"),
        (lambda: jilc.Rig(law, WAVE, periodic=True).tell(WAVE[:9], short=True), "whole periods"),
    ):
        with pytest.raises(jilc.InputError, match=message):
            call()


def test_the_rate_limit_holds_across_every_seam(tmp_path):
    limits, rng = jilc.Limits(u_min=-2, u_max=2, rate=0.1), np.random.default_rng(0)
    rig, last = jilc.Rig(jilc.PILC(0.5), WAVE, 1.0, limits=limits, growth_limit=None, periodic=True), 0.0
    for _ in range(12):
        u = rig.ask()
        assert np.abs(np.diff(np.r_[last, u, u[0]])).max() <= 0.1
        rig.tell(WAVE - 1 + rng.normal(size=T + 1), accept=True)
        rig.save(tmp_path / "rig.json")
        np.testing.assert_array_equal(jilc.Rig.load(tmp_path / "rig.json").ask(), rig.ask())
        last = u[-1]
    assert u[0] > 0.3  # It is not held to the rest before the first period.


def test_version_7_of_a_rig_opens_whole(fixtures, tmp_path):
    rig = jilc.Rig.load(fixtures / "rig_v7.json")  # y(t+1) = u(t-1), and one period that was sat out.
    assert rig.periodic and rig.summary()["settle"] == 1 and not rig.ask().any()
    rig.tell(np.zeros(5))
    assert rig.ask().tolist() == [0, -0.5, 0, 0.5]
    rig.undo()
    rig.save(tmp_path / "rig.json")
    assert json.loads((tmp_path / "rig.json").read_text())["version"] == 7 and not rig.ask().any()


def test_version_2_of_a_spec_opens_whole(fixtures):
    spec = jilc.load_spec(fixtures / "spec_v2.toml")
    problem = spec.problem
    assert (problem.periodic, problem.settle, problem.wait, problem.learn) == (True, 2, 1, "setpoint")
    assert spec.learner == "FrequencyILC" and problem.replace(periodic=False).wait == 0


def test_the_commands_know_of_periods(cli, problem):
    jilc.signals.write_signals("wave.csv", {"y": WAVE})
    jilc.save("law.json", learner := laws()["frequency"][0].replace(delay=2))
    assert (
        cli("rig", "start", "r", "--reference", "wave.csv", "--learner", "law.json", "--periodic").code == 0
    )
    machine = Machine()
    for _ in range(4):
        jilc.signals.write_signals("log.csv", {"y": machine(jilc.Rig.load("r").ask())})
        told = cli("rig", "tell", "r", "log.csv", "--json", "--repeat")  # At rest, two logs are equal.
        assert told.code == 0, told.err
    np.testing.assert_allclose(told.json["rms_error"], jilc.simulate(problem, learner, 8).rms_error[:4])
    refused = cli("simulate", "paper", "--wait", "1")
    assert refused.code == 2 and "--periodic" in refused.err
