"""Learning on the setpoint, and both it and a periodic task on a linear motor."""

import numpy as np
import pytest
from scipy import signal

import jilc

BUMP = np.sin(np.linspace(0, np.pi, 31)) ** 2
PLANT = jilc.from_lti(([0.3], [1, -0.8], True))


def test_the_controller_gets_the_input_and_the_limits_bound_its_action():
    u, limits = np.random.default_rng(0).normal(size=30), jilc.Limits(u_min=-1, u_max=1)
    feedback = jilc.Feedback.pid(1.0, 0.2, dt=1.0)
    problem = jilc.Problem(PLANT, BUMP, u, feedback=feedback, limits=limits, learn="setpoint")
    y, total = [0.0], 0.0
    for setpoint in BUMP[:-1] + u:
        total += setpoint - y[-1]
        y.append(0.8 * y[-1] + 0.3 * np.clip(setpoint - y[-1] + 0.2 * total, -1, 1))
    run = jilc.simulate(problem, jilc.PILC(0.0), 0)
    np.testing.assert_allclose(run.y, y, atol=1e-12)
    assert run.max_input[0] == 1 and np.array_equal(run.u, u)


def test_the_delay_the_model_and_the_test_are_those_of_the_closed_loop():
    late = jilc.Feedback(([0.5], [1, -0.2], True))  # It acts a sample after its error.
    problem = jilc.Problem(PLANT, BUMP, feedback=late).replace(learn="setpoint")
    response = signal.lfilter([0, 0.15], np.polyadd(np.polymul([1, -0.8], [1, -0.2]), [0.15]), np.eye(30)[0])
    np.testing.assert_allclose(jilc.linearise(problem)[:, 0], response, atol=1e-12)
    found = jilc.certify(problem, jilc.NormOptimalILC(problem, 1e-6), trials=5)
    assert problem.delay == 1 and found.guaranteed and found.limit_error < 1e-9
    theorem = jilc.certify(problem, jilc.AdaptiveILC(), trials=5)
    assert theorem.beta_f == pytest.approx(0.15) and not theorem.applies


def test_what_cannot_learn_there_is_refused():
    problem = jilc.Problem(PLANT, BUMP, feedback=jilc.Feedback(1.0), learn="setpoint")
    for call, message in (
        (lambda: problem.replace(feedback=None), "needs feedback"),
        (lambda: problem.replace(learn="reference"), "feedforward"),
        (lambda: problem.replace(bounds=jilc.Bounds(0.1, 1)), "Leave them out"),
        (lambda: jilc.simulate(problem, jilc.NonlinearILC(problem, 0.1)), "cannot learn on the setpoint"),
        (lambda: jilc.simulate(problem, jilc.ConstrainedILC(problem, 0.1)), "cannot learn on the setpoint"),
    ):
        with pytest.raises(jilc.InputError, match=message):
            call()


class Motor:
    """5 kg at 2 kHz under a lead-PID, with a mode, friction, cogging, a drift and a 20 nm encoder."""

    MODE, CROSSOVER = 2 * np.pi * 140, 2 * np.pi * 20
    NUM = 5 * CROSSOVER**2 / 3 * np.polymul([3 / CROSSOVER, 1], [1, CROSSOVER / 8])
    DEN = np.polymul([1 / (3 * CROSSOVER), 1, 0], [1 / (8 * CROSSOVER), 1])

    def __init__(self):
        A = np.array(
            [[0, 1, 0, 0], [0, -1.6, 0, 0], [0, 0, 0, 1], [0, 0, -(self.MODE**2), -0.06 * self.MODE]]
        )
        self.A, self.B, *_ = signal.cont2discrete(
            (A, np.array([[0], [0.2], [0], [0.2]]), np.eye(1, 4), 0), 5e-4
        )
        self.rng, self.gain, self.state = np.random.default_rng(0), 1.0, None

    def run(self, setpoint, feedforward, reset):
        x, z, force = [0.0] * 4, [0.0] * 4, 0.0
        if not reset and self.state:
            x, z, force = self.state
        b, a = (each.tolist() for each in signal.bilinear(self.NUM, self.DEN, 2000))
        rows, y = np.hstack([self.A, self.B]).tolist(), []
        for wanted, added, noise in zip(setpoint, feedforward, self.rng.normal(0, 5e-8, 2000), strict=True):
            y.append(round((x[0] - 0.4 * x[2] + noise) / 2e-8) * 2e-8)
            action = b[0] * (error := wanted - y[-1]) + z[0]
            z = [z[i] + b[i] * error - a[i] * action for i in (1, 2, 3)] + [0.0]
            net = self.gain * force - np.tanh(100 * x[1]) + 0.5 * np.sin(2 * np.pi * x[0] / 0.024)
            x = [r[0] * x[0] + r[1] * x[1] + r[2] * x[2] + r[3] * x[3] + r[4] * float(net) for r in rows]
            force = float(action + added)
        self.state, self.gain = (x, z, force), self.gain - 2e-5
        return np.r_[y, x[0] - 0.4 * x[2] + self.rng.normal(0, 5e-8)]


@pytest.fixture
def measured(fixtures, tmp_path):
    """The motor, as its measured response in closed loop describes it."""
    (tmp_path / "frf.csv").write_bytes((fixtures / "machines/axis_frf.csv").read_bytes())
    (tmp_path / "axis.toml").write_text(
        "plant = {frf = 'frf.csv', dt = 5e-4, loop = 'closed'}\n"
        "reference = {times = [0, 1], values = [0, 0]}\n"
        f"feedback = {{num = {Motor.NUM.tolist()}, den = {Motor.DEN.tolist()}, method = 'tustin'}}"
    )
    return jilc.load_spec(tmp_path / "axis.toml").problem


@pytest.mark.long(compiling=True)
def test_the_motor_on_a_period_and_on_its_setpoint(measured):
    angle = np.linspace(0, 2 * np.pi, 2001)
    wave, motor = 0.02 * (1 - np.cos(angle)) + 0.003 * np.sin(3 * angle), Motor()
    rig = jilc.Rig(jilc.FrequencyILC(measured, 1e-11, 0.8, 0.2, delay=1), wave, periodic=True)
    for _ in range(201):
        rig.tell(motor.run(wave[:-1], rig.ask(), reset=False))
    assert rig.rms_error[25:].max() <= 0.07e-6 and max(np.abs(each.u).max() for each in rig.trials) <= 15

    share = np.clip((np.linspace(0, 1, 2001)[:, None] - np.array([[0.05, 0.55]])) / 0.3, 0, 1)
    move = np.polyval([-20, 70, -84, 35, 0, 0, 0, 0], share) @ [0.05, -0.05]
    rig = jilc.Rig(jilc.FrequencyILC(measured.replace(learn="setpoint"), 1e-3, 1.0, 0.5, delay=1), move)
    for _ in range(11):
        rig.tell(motor.run(move[:-1] + rig.ask(), np.zeros(2000), reset=True))
    assert rig.rms_error[-1] <= 0.15e-6
