"""Models as other libraries and textbooks give them."""

import warnings

import control
import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import signal

import jilc
from tests import cases

U = np.random.default_rng(0).normal(size=cases.T)
LEAD = ([10, 10], [0.02, 1])
pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def respond(plant, u=U, **options):
    return np.asarray(jilc.respond(jilc.Problem(plant, cases.REFERENCE, **options), u))


def first(t, x, p):
    return x[0]


def around_300(t, y, u, p):
    return 300 + 1.5 * (y[0] - 300) - 0.56 * (y[1] - 300) + 0.06 * (u[0] - 5) + 0.02 * (u[1] - 5)


def test_a_plant_rests_at_its_operating_point():
    plant = jilc.NARX(around_300, y0=300.0, y_before=300.0, u_before=5.0)
    for each in (plant, jilc.Delayed(plant, 2, u_before=5.0)):
        np.testing.assert_allclose(respond(each, np.full(cases.T, 5.0), u0=5.0), 300)


def test_earlier_samples_come_newest_first():
    plant = jilc.NARX(lambda t, y, u, p: y[2] + 10 * u[2], 2, 2, y_before=[1, 2], u_before=[3, 4])
    assert respond(plant, 0 * U)[1:3].tolist() == [42, 31]
    late = jilc.Delayed(cases.problem(a=0.0).plant, 2, u_before=[1, 2])
    assert respond(late, 0 * U)[1:4].tolist() == [2, 1, 0]
    with pytest.raises(jilc.InputError, match="y_before has 3 samples"):
        jilc.NARX(around_300, y_before=[1, 2, 3])


@pytest.mark.parametrize(
    "plant",
    [
        jilc.NARX(around_300, y0=300.0),
        jilc.NARX(around_300, y0=300.0, y_before=300.0),
        jilc.Delayed(jilc.StateSpace(lambda t, x, u, p: 0.5 * x + 30 * u, first, [300.0]), 2),
    ],
)
def test_the_user_is_told_when_earlier_samples_matter(plant):
    with pytest.warns(UserWarning, match="before t = 0") as caught:
        jilc.Problem(plant, 300 + cases.REFERENCE, u0=5.0)
    assert caught[0].filename == __file__


def test_the_papers_zeros_need_no_warning():
    assert jilc.examples.paper().plant.y_before is None


def dead_zone(t, y, u, p):
    return 0.8 * y[0] + jnp.sign(u[0]) * jnp.maximum(jnp.abs(u[0]) / p - 1, 0)


@pytest.mark.parametrize("zone", [1.5e-9, 1.5, 1500.0, 1.5e9])
def test_the_delay_is_found_through_a_dead_zone_in_any_units(zone):
    plant = jilc.Delayed(jilc.NARX(dead_zone, 0, 0, params=zone), 3)
    problem = jilc.Problem(plant, np.sin(np.linspace(0, np.pi, 41)) ** 2)
    error = jilc.simulate(problem, jilc.PILC(kp=0.3 * zone), 60).rms_error[-1]
    assert problem.delay == 3 and error == pytest.approx(0.0216, rel=0.01)


def test_the_delay_of_a_quantiser_is_found():
    assert jilc.Problem(jilc.NARX(lambda t, y, u, p: jnp.round(u[2] / 50), 0, 2), cases.REFERENCE).delay == 2


@pytest.mark.parametrize(("dt", "wait"), [(0.05, 2), (1e-3, 3), (0.05, 8)])
def test_the_delay_is_found_through_what_a_conversion_leaves(dt, wait):
    system = control.ss(control.c2d(control.tf([1], [1, 3, 3, 1]), dt)) * control.ss(
        control.tf([1], np.eye(1, wait + 1)[0], dt)
    )
    converted = control.tf(system)
    assert len(converted.num[0][0]) > 3, "The conversion is expected to leave a residue."
    assert jilc.Problem(jilc.from_lti(converted), cases.REFERENCE).delay == wait


def test_a_small_gain_and_a_high_degree_are_no_delay():
    for system in (([1e-20, 1e-20], [1, -0.5, 0], 1.0), signal.lti([1], np.poly(-np.ones(9)))):
        assert jilc.Problem(jilc.from_lti(system, 1.0), cases.REFERENCE).delay == 0


@pytest.mark.long(compiling=True)
@pytest.mark.parametrize(
    "system",
    [
        control.tf([1, 2], [1, 5]),
        control.ss([[-5]], [[1]], [[-3]], [[1]]),
        control.tf([2, -1, 0.3], [1, -0.5, 0.1], 0.01),
        control.tf([2], [1], 0.01),
    ],
)
def test_feedthrough_is_read_a_sample_later(system):
    expected = control.forced_response(system.sample(0.01) if system.isctime() else system, U=U).outputs
    np.testing.assert_allclose(respond(jilc.from_lti(system, 0.01)), np.r_[0, expected], atol=1e-12)


def test_a_residue_is_no_feedthrough():
    np.testing.assert_allclose(*(respond(jilc.from_lti((num, [1, 5]), 0.1)) for num in ([1e-16, 2], [2])))


SYSTEMS = [([-3.0], [-1.0, -2.0], 4.0), ([], [-2 + 3j, -2 - 3j], 13.0), ([-1.0], [-5.0], 2.0)]


@pytest.mark.long(compiling=True)
@pytest.mark.parametrize("zpk", SYSTEMS)
@pytest.mark.parametrize("form", [signal.zpk2tf, signal.zpk2ss, lambda *zpk: zpk])
def test_what_cont2discrete_returns_goes_in(zpk, form):
    expected = respond(jilc.from_lti(signal.ZerosPolesGain(*zpk), 0.1))
    with warnings.catch_warnings(action="ignore", category=signal.BadCoefficients):
        sampled = signal.cont2discrete(form(*zpk), 0.1)
    np.testing.assert_allclose(respond(jilc.from_lti(sampled)), expected, atol=1e-10)


@pytest.mark.long(compiling=True)
@pytest.mark.parametrize(
    "zpk", [([], [-2.0, -1.0], 3.0), ([-1.0], [-2 + 3j, -2 - 3j], 2.0), ([-1], [-2, -3], -4)]
)
def test_zeros_and_poles_are_read_where_they_are_unmistakable(zpk):
    np.testing.assert_allclose(*(respond(jilc.from_lti(each, 0.1)) for each in (zpk, signal.zpk2tf(*zpk))))


@pytest.mark.parametrize("dt", [None, 0.1, 4.0])
def test_zeros_and_poles_are_never_read_as_another_plant(dt):
    with pytest.raises(jilc.InputError, match="ZerosPolesGain") as refusal:
        jilc.from_lti(SYSTEMS[0], dt)
    assert "Leave dt out" not in str(refusal.value)


def test_a_tuple_that_could_be_either_is_announced():
    with pytest.warns(UserWarning, match="ZerosPolesGain"):
        jilc.from_lti(([0.5], [0.9, 0.8], 2.0))


def test_an_open_time_base_is_read_as_python_control_does():
    system = control.tf([1], [1, 0.5], None)
    for dt, same in ((None, control.tf([1], [1, 0.5], 1)), (0.1, system.sample(0.1))):
        with pytest.warns(UserWarning, match="dt=None"):
            plant = jilc.from_lti(system, dt)
        np.testing.assert_allclose(
            respond(plant)[:-1], control.forced_response(same, U=U).outputs, atol=1e-12
        )


@pytest.mark.parametrize("gain", [0.4, ([0.8], [2]), control.tf(0.4, 1), control.ss([], [], [], 0.4)])
def test_a_static_gain_is_a_controller(gain):
    expected = signal.lfilter([0, 1], [1, -0.1], np.r_[U, 0] + 0.4 * cases.REFERENCE)
    np.testing.assert_allclose(
        respond(cases.problem().plant, feedback=jilc.Feedback(gain)), expected, atol=1e-12
    )


@pytest.mark.parametrize("system", [LEAD, signal.tf2ss(*LEAD), ([1, 3, 2], [0.01, 1, 0])])
def test_tustins_method_matches_scipy(system):
    A, B, C, D = map(np.asarray, jilc.Feedback(system, 0.02, method="tustin").matrices())
    z = np.exp(0.1j)
    num, den, _ = signal.cont2discrete(system if len(system) == 2 else LEAD, 0.02, "bilinear")
    expected = np.polyval(num.ravel(), z) / np.polyval(den, z)
    assert C @ np.linalg.solve(z * np.eye(len(B)) - A, B) + D == pytest.approx(expected)


def test_the_hold_warns_only_when_it_changes_the_gain_unasked():
    with pytest.warns(UserWarning, match='method="tustin"'):
        held = jilc.Feedback(LEAD, 0.02)
    np.testing.assert_array_equal(held.matrices().A, jilc.Feedback(LEAD, 0.02, method="zoh").matrices().A)
    jilc.Feedback(([2, 1], [1, 0]), 0.02)


class Stack(eqx.Module):
    net: eqx.nn.MLP
    repeats: int
    scaled: bool

    def __call__(self, x):
        return sum(self.net(x) for _ in range(self.repeats)) * (0.1 if self.scaled else 1)


@pytest.mark.long(compiling=True)
def test_an_equinox_module_is_params():
    module = Stack(eqx.nn.MLP(2, 1, 4, 1, key=jax.random.key(0)), 2, True)

    def update(t, x, u, p):
        return u + p(jnp.r_[x, u])

    x, expected = np.zeros(1), [0.0]
    for u in U:
        x = update(0, x, u, module)
        expected.append(x[0])
    plant = jilc.StateSpace(update, first, [0.0], module)
    np.testing.assert_allclose(respond(plant), expected, atol=1e-12)
    problem = jilc.Problem(plant, cases.REFERENCE)
    found = jilc.study(problem, jilc.PILC(0.8), 6, jilc.Disturbance(params=0.01), samples=3)
    assert len(set(found.final_rms)) == 3 and found.final_rms.max() < 1e-3
    slopes = jax.grad(lambda problem: jilc.respond(problem, U)[-1])(problem)
    assert slopes.plant.params.net.layers[1].bias[0] == pytest.approx(0.2, rel=0.2)


def by_diffrax(rate, solver=diffrax.Tsit5, **options):
    def step(t, x, u, p):
        term = diffrax.ODETerm(lambda t, x, u: rate * (u - p * x))
        return diffrax.diffeqsolve(term, solver(), 0.0, 0.5, 0.125, x, u, max_steps=8, **options).ys[0]

    return jilc.StateSpace(step, first, [0.0], 1.0)


@pytest.mark.long(compiling=True)
@pytest.mark.parametrize("options", [{}, {"adjoint": diffrax.ForwardMode()}], ids=["reverse", "forward"])
def test_diffrax_works_in_both_modes(options):
    def last(rate):
        problem = jilc.Problem(by_diffrax(rate, **options), cases.REFERENCE, delay=0)
        return jilc.respond(problem, np.ones(cases.T))[2]

    problem, pole = jilc.Problem(by_diffrax(1.0, **options), cases.REFERENCE), np.exp(-0.5)
    np.testing.assert_allclose(jilc.linearise(problem), cases.lifted(pole, 1 - pole), atol=1e-7)
    assert jax.grad(last)(1.0) == pytest.approx(np.exp(-1), rel=1e-5)


@pytest.mark.long(compiling=True)
def test_a_diffrax_plant_is_tuned_by_gradients():
    problem = jilc.Problem(by_diffrax(1.0, diffrax.Euler), cases.REFERENCE)  # The quickest to compile.
    result = jilc.tune(problem, jilc.PILC(0.3), 6, method="gradient", look_ahead=1, budget=0.03)
    assert result.validation.tuned.final_rms < 0.2 * result.validation.start.final_rms


def test_an_error_inside_a_plant_names_its_remedy():
    plant = jilc.NARX(lambda t, y, u, p: eqx.error_if(u[0], u[0] > 5, "too large"), 0, 0)
    with pytest.raises(jilc.InputError, match="throw=False"):
        jilc.study(jilc.Problem(plant, cases.REFERENCE), jilc.PILC(10.0), 3)
    jax._src.dispatch.runtime_tokens.clear()  # Or JAX prints the same error again when Python exits.
