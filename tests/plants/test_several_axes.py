"""Plants of several axes, against python-control and closed forms."""

import control
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jilc
from jilc.simulation.analysis.cost import traced_step
from tests import cases

STEPS, DT = 30, 0.1


def system(outputs, inputs, feedthrough=0.0):
    rng = np.random.default_rng(outputs + 3 * inputs)
    A = rng.normal(size=(3, 3)) - 3 * np.eye(3)
    return control.ss(
        A,
        rng.normal(size=(3, inputs)),
        rng.normal(size=(outputs, 3)),
        feedthrough * np.ones((outputs, inputs)),
    )


def inputs_of(count):
    return np.random.default_rng(1).normal(size=(STEPS + 1, count))


def respond(plant, u, **options):
    return np.asarray(
        jilc.respond(
            jilc.Problem(plant, np.ones((STEPS + 1, len(plant.channels.outputs))), **options), u[:-1]
        )
    )


def truth(sampled, u):
    return control.forced_response(sampled, U=u.T, squeeze=False).outputs.T


@pytest.mark.parametrize(
    ("shape", "form"), [((1, 2), "ss"), ((2, 1), "tuple"), ((3, 3), "ss"), ((2, 2), "tf")]
)
def test_a_linear_plant_matches_python_control(shape, form):
    continuous, u = system(*shape), inputs_of(shape[1])
    given = {
        "ss": continuous,
        "tuple": (continuous.A, continuous.B, continuous.C, 0),
        "tf": control.tf(continuous),
    }[form]
    np.testing.assert_allclose(
        respond(jilc.from_lti(given, DT), u), truth(continuous.sample(DT), u), atol=1e-10
    )


def test_feedthrough_is_numbered_a_sample_later():
    sampled, u = system(2, 2, 0.5).sample(DT), inputs_of(2)
    np.testing.assert_allclose(respond(jilc.from_lti(sampled), u)[1:], truth(sampled, u)[:-1], atol=1e-10)


def test_a_closed_loop_matches_python_control():
    sampled, u, gain = system(2, 3).sample(DT), inputs_of(3), np.array([[0.5, 0.1], [-0.2, 0.3], [0.0, 0.4]])
    loop = control.feedback(sampled, control.ss([], [], [], gain, DT))
    found = respond(jilc.from_lti(sampled), u, feedback=jilc.Feedback(gain))
    np.testing.assert_allclose(found, truth(loop, u + gain.sum(axis=1)), atol=1e-10)


def test_a_shared_unstable_pole_is_one_mode():
    given = control.ss([[1.0, 0], [0, -2]], [[1, 0.5], [0.3, 1]], [[1, 0.2], [0.4, 1]], 0)
    poles = np.linalg.eigvals(jilc.from_lti(control.tf(given), DT).params["A"])
    np.testing.assert_allclose(sorted(poles.real), [-2, 1], atol=1e-8)


def test_every_kind_of_plant_agrees():
    A, B, u = np.array([[0.5, 0.1], [-0.2, 0.3]]), np.array([[1.0, 0.4, 0], [0.2, 1, 0.5]]), inputs_of(3)
    wanted = truth(control.ss(A, B, np.eye(2), 0, True), u)
    narx = jilc.NARX(lambda t, y, u, p: A @ y[0] + B @ u[0], 0, 0, inputs=3)
    states = jilc.StateSpace(lambda t, x, u, p: A @ x + B @ u, lambda t, x, p: x, [0.0, 0.0], inputs=3)
    ode = jilc.ODE(lambda t, x, u, p: A @ x + B @ u, lambda t, x, p: x, [0.0, 0.0], DT, inputs=3)
    np.testing.assert_allclose([respond(narx, u), respond(states, u)], [wanted, wanted], atol=1e-12)
    np.testing.assert_allclose(
        respond(ode, u), truth(control.ss(A, B, np.eye(2), 0).sample(DT), u), atol=1e-9
    )


@pytest.mark.parametrize(
    "update", [lambda t, x, u, p: jnp.array([u, x[0]]), lambda t, x, u, p: jnp.array([u[0], x[0]])]
)
def test_a_lone_input_may_be_a_number_or_a_vector(update):
    u = inputs_of(1)
    found = respond(jilc.StateSpace(update, lambda t, x, p: x, [0.0, 0.0]), u)
    np.testing.assert_array_equal(found[2:], np.hstack([u[1:-1], u[:-2]]))


@pytest.mark.parametrize(
    ("late", "delays"),
    [
        ([[0, 3], [0, 3]], (0, 3)),
        ([[1, 1], [4, 4]], (1, 4)),
        ([[1, 3], [7, 3]], (1, 3)),
        ([[5, 0], [2, 5]], (0, 2)),
        ([[5, 0], [20, 5]], (5, 5)),
    ],
)
def test_algorithm_1_learns_behind_any_delays(late, delays):
    gains = [[1.0, 0.4], [-0.3, 0.8]]
    num, den = [[[g] for g in row] for row in gains], [[np.eye(1, d + 2)[0] for d in row] for row in late]
    problem = jilc.Problem(jilc.from_lti((num, den, 1.0)), np.sin(np.outer(np.arange(STEPS + 1), [0.1, 0.2])))
    assert problem.delays == delays
    law = jilc.AdaptiveILC(1e-9, [1.0], theta0=jilc.linearise(problem)[problem.delay :, :, 0])
    assert jilc.simulate(problem, law, 1).rms_error[-1] < 1e-6


def test_limits_and_disturbances_act_on_each_channel():
    problem = cases.axes(2, 2, limits=jilc.Limits(u_max=[0.2, 5.0], rate=[np.inf, 0.05]))
    levels = jilc.Disturbance(w=[0.0, 0.01], delta=[0.3, 0.0])
    drawn = levels.sample(problem, 3, 0)
    run = jilc.simulate(problem, jilc.PILC(0.5), 3, drawn)
    assert not drawn.w[..., 0].any() and 0.005 < np.abs(drawn.w).max() <= 0.01
    np.testing.assert_allclose(run.y[0], [drawn.delta[-1, 0], 0], atol=1e-9)
    np.testing.assert_allclose([run.u[:, 0].max(), np.abs(np.diff(run.u[:, 1])).max()], [0.2, 0.05])


@pytest.mark.parametrize("loop", ["open", "closed"])
def test_frequency_responses_give_the_plant(loop):
    sampled, hertz, u, gain = (
        system(2, 2).sample(DT),
        np.geomspace(0.02, 4.9, 60),
        inputs_of(2),
        0.3 * np.eye(2),
    )
    closed = control.feedback(sampled, control.ss([], [], [], gain, DT))
    data = (sampled if loop == "open" else closed)(np.exp(2j * np.pi * hertz * DT))
    plant = jilc.from_frf(hertz, np.moveaxis(data, -1, 0), DT, loop=loop)
    found = respond(plant, u, feedback=jilc.Feedback(0.3))
    np.testing.assert_allclose(found, truth(closed, u + 0.3), atol=1e-6)


def late_inputs(count):
    return jilc.from_lti((0.5 * np.eye(count), np.eye(count), np.eye(count), 0, DT), delay=[*range(count)])


def measured_paths(count):
    hertz = np.geomspace(0.02, 4.9, 20)
    path = 0.2 / (np.exp(2j * np.pi * hertz * DT) - 0.8)
    return jilc.from_frf(hertz, np.multiply.outer(path, np.eye(count)), DT, order=1, delay=0)


@pytest.mark.parametrize("plant", [late_inputs, measured_paths])
def test_a_step_takes_no_more_operations_for_more_axes(plant):
    few, many = (len(traced_step(plant(count))[1].eqns) for count in (2, 4))
    assert few == many


def test_a_frequency_response_is_estimated_for_every_path():
    sampled, u = system(2, 2).sample(DT), np.random.default_rng(0).normal(size=(20_000, 2)) * [1, 1e3]
    u[:, 0] += 5e-4 * u[:, 1]
    hertz, response, _ = jilc.estimate_frf(u, truth(sampled, u / [1, 1e3]), DT)
    wanted = np.moveaxis(sampled(np.exp(2j * np.pi * hertz * DT)), -1, 0) / [1, 1e3]
    assert np.median(np.abs(response / wanted - 1), axis=0).max() < 0.02


def test_no_output_is_neglected_in_the_score():
    """Not even one that is to stand still, and so has no size of its own."""

    def score(unit):
        A, B, C = (cases.axes(2, 2).plant.params[name] for name in "ABC")
        problem = jilc.Problem(
            jilc.from_lti((A, B, C * [[1], [unit]], 0, 1.0)), np.outer(cases.REFERENCE, [1, 0]), 0.3
        )
        return jilc.simulate(problem, jilc.PILC(0.0), 0)

    plain, small = score(1.0), score(1e-6)
    np.testing.assert_allclose(small.rms_error, plain.rms_error, rtol=1e-6)
    np.testing.assert_allclose(small.rms_by_output, plain.rms_by_output * np.array([[1, 1e-6]]), rtol=1e-9)


@pytest.mark.long(compiling=True)
def test_gradients_reach_the_plant_and_the_reference():
    base = cases.axes(2, 2)

    def error(size):
        plant = base.plant.with_params(jax.tree.map(lambda x: size * x, base.plant.params))
        problem = jilc.Problem(
            plant, base.reference * size**2, feedback=jilc.Feedback.pid([0.1, 0.2 * size], dt=0.1)
        )
        return jilc.simulate(problem, jilc.AdaptiveILC(), 3, jilc.Disturbance(delta=0.1), 0).rms_error[-1]

    both = jax.jit(jax.value_and_grad(error))
    assert both(1.0)[1] == pytest.approx(float(both(1 + 1e-6)[0] - both(1 - 1e-6)[0]) / 2e-6, rel=1e-5)


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda p: p.replace(reference=cases.REFERENCE), "a column for each"),
        (lambda p: p.replace(u0=np.zeros((3, 2))), "u0 has shape"),
        (lambda p: p.replace(limits=jilc.Limits(u_max=[1, 2, 3])), "each of the 2 inputs"),
        (lambda p: p.replace(bounds=jilc.Bounds(1, 2)), "does not cover"),
        (lambda p: p.replace(feedback=jilc.Feedback(np.ones((3, 2)))), "drives 3"),
        (lambda p: p.replace(delay=[1, 2, 3]), "one for each output"),
        (lambda p: p.plant.with_channels(["a", "b"], ["c"]), "one for each channel"),
        (lambda p: p.plant.with_channels(["a [N]", "A"]), "Two channels"),
        (lambda p: jilc.Delayed(p.plant, [1, 2, 3]), "one for each input"),
        (lambda p: jilc.Disturbance(w=[1, 2, 3]).sample(p, 1, 0), "each of 2 outputs"),
        (lambda p: jilc.simulate(p, jilc.NormOptimalILC(cases.RESPONSE, 1.0)), r"\[12, 2, 2\]"),
        (lambda p: jilc.simulate(p, jilc.AdaptiveILC(theta0=np.ones((2, 2)))), "full rank"),
        (lambda p: jilc.simulate(cases.axes(1, 2), jilc.PILC(0.5)), "which input"),
        (lambda p: jilc.simulate(cases.problem(), p.fitted(jilc.PILC(0.5))), "is for 2 inputs"),
    ],
)
def test_a_mismatch_is_named(make, cause):
    with pytest.raises(jilc.InputError, match=cause):
        make(cases.axes(2, 2))
