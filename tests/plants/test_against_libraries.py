import control
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, signal

import jilc

U = np.random.default_rng(0).normal(size=40)
SERVO = control.tf([900], [1, 42, 900])


def respond(plant):
    return np.asarray(jilc.respond(jilc.Problem(plant, np.zeros(len(U) + 1)), U))


def by_control(system, x0=0):
    sampled = control.c2d(system, 0.01) if system.isctime() else system
    return control.forced_response(sampled, U=np.r_[U, 0], X0=x0).outputs


@pytest.mark.parametrize(
    "system",
    [
        SERVO,
        SERVO * control.tf([-1, 20], [1, 50]),
        control.tf([2], [1, 0, 0]),
        control.ss(SERVO),
        control.c2d(SERVO, 0.01),
        control.c2d(control.ss(SERVO), 0.01),
    ],
    ids=["tf", "right-half-plane zero", "double integrator", "ss", "discrete tf", "discrete ss"],
)
def test_linear_plants_match_python_control(system):
    np.testing.assert_allclose(respond(jilc.from_lti(system, 0.01)), by_control(system), atol=1e-11)


@pytest.mark.parametrize(
    "system",
    [
        signal.lti([900], [1, 42, 900]),
        signal.lti([900], [1, 42, 900]).to_zpk(),
        signal.lti([900], [1, 42, 900]).to_ss().to_discrete(0.01),
        ([900], [1, 42, 900]),
    ],
)
def test_other_forms_give_the_same_plant(system):
    np.testing.assert_allclose(respond(jilc.from_lti(system, 0.01)), by_control(SERVO), atol=1e-11)


def test_an_initial_state():
    system = control.ss([[0, 1], [-900, -42]], [[0], [900]], [[1, 0]], 0)
    np.testing.assert_allclose(respond(jilc.from_lti(system, 0.01, x0=[1, -3])), by_control(system, [1, -3]))


def test_feedback_matches_the_closed_loop():
    plant, controller = control.c2d(SERVO, 0.01), control.tf([2.1, -2.0], [1, -1], 0.01)
    reference = np.linspace(0, 1, len(U) + 1)
    expected = by_control(control.feedback(plant, controller))
    expected += control.forced_response(control.feedback(plant * controller), U=reference).outputs
    for feedback in (jilc.Feedback(controller), jilc.Feedback.pid(2.0, 10.0, dt=0.01)):
        problem = jilc.Problem(jilc.from_lti(plant), reference, feedback=feedback)
        np.testing.assert_allclose(jilc.respond(problem, U), expected, atol=1e-10)


def arm(t, x, u):
    return [x[1], (u - 0.1 * x[1] - 9.81 * 0.5 * 0.3 * np.sin(x[0])) / (0.006 + 0.5 * 0.3**2)]


def forced(t, x, u, params=None):
    return jnp.array([x[1], u + jnp.cos(3 * t) + (1 - x[0] ** 2) * x[1] - x[0]])


@pytest.mark.parametrize(
    ("plant", "rhs", "tolerance"),
    [
        (jilc.examples.arm().plant, arm, 1e-6),
        (jilc.ODE(forced, lambda t, x, p: x[0], [1, 0], 0.1), forced, 1e-7),
    ],
    ids=["arm", "van der Pol"],
)
def test_odes_match_solve_ivp(plant, rhs, tolerance):
    states = [np.asarray(plant.x0)]
    for t, u in enumerate(U):
        span = (t * plant.dt, (t + 1) * plant.dt)
        states.append(integrate.solve_ivp(rhs, span, states[-1], args=(u,), rtol=1e-11, atol=1e-12).y[:, -1])
    np.testing.assert_allclose(respond(plant), np.array(states)[:, 0], atol=tolerance)


@pytest.mark.parametrize(("outputs", "inputs"), [(0, 3), (2, 0), (6, 7)])
def test_narx_of_any_order_matches_lfilter(outputs, inputs):
    a, b = 0.4 ** np.arange(1, outputs + 2), np.arange(1.0, inputs + 2)
    plant = jilc.NARX(lambda t, y, u, p: jnp.dot(a, y) + jnp.dot(b, u), outputs, inputs)
    np.testing.assert_allclose(respond(plant)[1:], signal.lfilter(b, np.r_[1, -a], U), atol=1e-11)


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: jilc.from_lti(SERVO), "sampling time"),
        (lambda: jilc.from_lti(([1, 1, 1], [1, 2]), 0.1), "not causal"),
        (lambda: jilc.from_lti((np.eye(2), np.eye(3), np.eye(2), 0), 0.1), r"B \[n, inputs\]"),
        (lambda: jilc.from_lti(control.c2d(SERVO, 0.01), 0.02), "sampled at 0.01"),
        (lambda: jilc.NARX(lambda t, y, u, p: y[2] + u[0]), "output_lags"),
        (lambda: respond(jilc.NARX(lambda t, y, u, p: np.sin(y[0]) + u[0])), "jax.numpy"),
        (lambda: respond(jilc.NARX(lambda t, y, u, p: y + u)), "one number"),
    ],
)
def test_bad_plants_are_named(make, cause):
    with pytest.raises(jilc.InputError, match=cause):
        make()


@pytest.mark.parametrize("sigma", [-1.0, 0.5, np.full(200, 0.5)])
def test_molding_is_its_transfer_function(sigma):
    problem, u, s = jilc.examples.molding(), np.sin(np.arange(201.0)), np.mean(sigma)
    num, den = [0, 1.239 + 0.062 * s, -0.9282 - 0.0464 * s], [1, -1.607 - 0.0804 * s, 0.6086 + 0.0304 * s]
    y = jilc.respond(problem.replace(plant=problem.plant.with_params({"sigma": sigma})), u[:-1])
    np.testing.assert_allclose(y, signal.lfilter(num, den, u), rtol=1e-8, atol=1e-10)
