"""Each assumption has a case that only it stands in the way of, so none can be dropped unnoticed."""

import re
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jilc
from jilc.learners.estimate import Steps
from jilc.plants.base import Origin
from tests import cases

LAG = jilc.from_lti(([1.0], [1, -0.5], 1.0))
ONE = jilc.Bounds(1, 1)
PLAIN = jilc.Problem(LAG, cases.REFERENCE, bounds=ONE)
LAW, P = jilc.AdaptiveILC(theta0=np.eye(1, cases.T)[0], theta_max=1.0), jilc.PILC(0.5)
CHAIN = {"A": np.array([[0.5, 1.0], [0, 0]]), "B": np.array([0, 1.0]), "C": np.array([1.0, 0])}


def late():
    return jilc.Problem(jilc.from_lti((*CHAIN.values(), 0, 1.0)), cases.REFERENCE, bounds=jilc.Bounds(1, 3))


GAUSSIAN = jilc.Disturbance(w=0.01, kind="gaussian")


def narx(f, bounds=ONE, **options):
    return jilc.Problem(jilc.NARX(f, 0, 0), cases.REFERENCE, bounds=bounds, **options)


def linear(num, den, **options):
    return jilc.Problem(jilc.from_lti((num, den, 1.0)), cases.REFERENCE, **{"bounds": ONE} | options)


def drift(key, trials, horizon):
    return jilc.Realization(
        w=jnp.arange(trials + 1.0)[:, None] * jax.random.normal(key, (trials + 1, horizon))
    )


def one_model_responds_sooner():
    models = {name: np.repeat(value[None], 5000, axis=0) for name, value in CHAIN.items()}
    models["B"][4321] = [3.0, 1.0]
    return jilc.Disturbance(models=models)


class Backwards(jilc.AdaptiveILC):
    def update(self, state, u, e):
        return state, u - e


class Narrowed(jilc.AdaptiveILC):
    def _steps(self, task):
        return Steps(task, 2)


class Renamed(jilc.PILC):
    def update(self, state, u, e):
        return state, u + self.kp * e


class Clipped(Renamed):
    linear = True

    def update(self, state, u, e):
        return state, u + jnp.clip(self.kp * e, -1e3, 1e3)


class Tiring(Renamed):
    linear = True

    def init(self, u0):
        return jnp.ones(())

    def update(self, state, u, e):
        return state / 2, u + state * self.kp * e


def stiff(t, x, u, p):
    return u - x - 400 * jnp.maximum(x - p, 0)


def hard_stop(at):
    plant = jilc.ODE(stiff, lambda t, x, p: x[0], [0.0], 0.5, at, substeps=4)
    return jilc.Problem(plant, cases.REFERENCE, bounds=jilc.Bounds(1e-3, 0.4))


def fitted():
    return PLAIN.replace(plant=LAG.with_origin(Origin((), (-9.0, 9.0))))


LIMITED = PLAIN.replace(limits=jilc.Limits(-9, 9))
SOONER = jilc.Realization(params=CHAIN | {"B": np.array([3.0, 1.0])})


def short_servo():
    return jilc.examples.servo().replace(reference=np.sin(np.linspace(0, 3, 101)), u0=0)


def longer_servo():
    return jilc.Problem(jilc.from_lti(([900], [1, 42, 900]), 0.02), np.sin(np.linspace(0, np.pi, 61)) ** 4)


def zero_at_20():
    return linear([1, 20], [1, 0, 0])


# The assumption, words of its reason, whether the theory still applies, and the loop. A problem
# compiles a program when it is made, so that waits until its test runs.
CASES = [
    (
        "a gain of one sign",
        "changes sign",
        False,
        lambda: (narx(lambda t, y, u, p: jnp.cos(t) * u[0], None), LAW, None),
    ),
    ("theta0's sign", "Negate", False, lambda: (PLAIN, LAW.replace(theta0=-LAW.theta0), None)),
    ("no filter", "filter", False, lambda: (PLAIN, jilc.QFilter(LAW, 0.5), None)),
    ("the paper's update", "overrides update", False, lambda: (PLAIN, Backwards(**LAW.arguments()), None)),
    ("the paper's update", "overrides _steps", False, lambda: (PLAIN, Narrowed(**LAW.arguments()), None)),
    ("mu2 above zero", "μ₂ = 0", False, lambda: (PLAIN, LAW.replace(mu2=0.0), None)),
    ("no weights", "have weights", False, lambda: (PLAIN.replace(weights=1 + cases.TIME), LAW, None)),
    ("whole trials", "cut short", False, lambda: (PLAIN, P, jilc.Disturbance(short=0.1))),
    ("no limits", "saturates", False, lambda: (LIMITED, LAW, None)),
    ("no limits", "saturates", False, lambda: (LIMITED, P, None)),
    ("the plant's delay", "delay is 1", False, lambda: (PLAIN, LAW.replace(delay=1), None)),
    (
        "the plant's delay",
        "delay is 1",
        False,
        lambda: (linear([0.1, 1], [1, 0, 0], bounds=None), P.replace(delay=1), None),
    ),
    ("no earlier response", "before its delay", False, lambda: (linear([1], [1, -1], delay=1), LAW, None)),
    ("no earlier response", "before its delay", False, lambda: (late(), LAW.replace(lam=2.4), SOONER)),
    (
        "no earlier response",
        "slope of 3",
        False,
        lambda: (late(), LAW.replace(lam=2.4), one_model_responds_sooner()),
    ),
    ("a stable integration", "substeps=", False, lambda: (hard_stop(0.9), LAW, None)),
    ("the true plant", "only a model", True, lambda: (fitted(), LAW, None)),
    ("the true plant", "only a model", True, lambda: (fitted(), P, None)),
    (
        "a differentiable plant",
        "jumps",
        False,
        lambda: (narx(lambda t, y, u, p: u[0] + 0.2 * jnp.sign(u[0])), LAW, None),
    ),
    (
        "a differentiable plant",
        "jumps",
        False,
        lambda: (narx(lambda t, y, u, p: u[0] - 0.2 * jnp.sign(y[0])), LAW, None),
    ),
    (
        "a differentiable plant",
        "jumps",
        False,
        lambda: (narx(lambda t, y, u, p: u[0] + 0.1 * (y[0] - 0.4) / jnp.abs(y[0] - 0.4)), LAW, None),
    ),
    (
        "a differentiable plant",
        "infinite slope",
        False,
        lambda: (narx(lambda t, y, u, p: u[0] + 0.1 * jnp.cbrt(y[0] - 0.4)), LAW, None),
    ),
    (
        "bounded slopes",
        "may jump at y(t) = 1000",
        True,
        lambda: (narx(lambda t, y, u, p: u[0] + jnp.where(y[0] > 1e3, 1.0, 0.0)), LAW, None),
    ),
    (
        "a differentiable plant",
        "infinite slope",
        False,
        lambda: (narx(lambda t, y, u, p: u[0] + 1e-30 * jnp.sqrt(jnp.abs(u[0])), None), LAW, None),
    ),
    ("bounded disturbances", "sampler", False, lambda: (PLAIN, LAW, jilc.Disturbance(sampler=drift))),
    ("bounded disturbances", "Gaussian", False, lambda: (PLAIN, LAW, GAUSSIAN)),
    ("bounded disturbances", "Gaussian", True, lambda: (PLAIN, P, GAUSSIAN)),
    (
        "the bounds on its trials",
        "own trials",
        False,
        lambda: (
            narx(lambda t, y, u, p: u[0] + 0.5 * jnp.maximum(u[0] - 1.6, 0)),
            LAW.replace(gamma=(0.3, 2.0), lam=0.7, theta0=np.r_[1, -6, np.zeros(cases.T - 2)]),
            None,
        ),
    ),
    (
        "declared bounds",
        "declare Bounds(1, 4)",
        True,
        lambda: (narx(lambda t, y, u, p: u[0] + 3 * jnp.maximum(u[0] - 30, 0), None), LAW, None),
    ),
    (
        "declared bounds",
        "one sign everywhere",
        True,
        lambda: (narx(lambda t, y, u, p: jnp.minimum(u[0], 30), None), LAW, None),
    ),
    (
        "the bounds everywhere",
        "gain_max = 1 is refuted",
        True,
        lambda: (narx(lambda t, y, u, p: u[0] + jnp.maximum(u[0] - 3, 0)), LAW, None),
    ),
    ("the bounds everywhere", "substeps", True, lambda: (hard_stop(2.5), LAW, None)),
    (
        "the bounds everywhere",
        "responds before",
        True,
        lambda: (
            PLAIN.replace(plant=jilc.NARX(lambda t, y, u, p: u[1] + jnp.maximum(u[0] - 3, 0), 0, 1), delay=1),
            LAW.replace(theta0=0.9),
            None,
        ),
    ),
    ("a cap", "theta_max", True, lambda: (PLAIN, LAW.replace(lam=3.0, theta_max=np.inf), None)),
    ("a moderate input", "astronomically", False, lambda: (zero_at_20(), LAW, None)),
    ("a moderate input", "astronomically", False, lambda: (zero_at_20(), P, None)),
    ("a limit within reach", "diverged", False, lambda: (linear([1], [1, -5]), LAW, None)),
    (
        "a limit within reach",
        "Transient growth",
        False,
        lambda: (short_servo(), jilc.AdaptiveILC(2e3, theta_max=1.0), None),
    ),
    ("a limit within reach", "so slow", False, lambda: (PLAIN, LAW.replace(lam=1e20), None)),
    ("a limit within reach", "Transient growth", False, lambda: (short_servo(), jilc.PILC(10.0), None)),
    ("a limit within reach", "so slow", False, lambda: (PLAIN, jilc.PILC(1e-13), None)),
    # The error alone grows too much in the first, and round-off alone in the second.
    (
        "a limit within reach",
        "Transient growth",
        False,
        lambda: (short_servo().replace(reference=np.ones(37), u0=0), jilc.PILC(10.0), None),
    ),
    (
        "a limit within reach",
        "round-off",
        False,
        lambda: (short_servo().replace(reference=np.eye(101)[-1]), jilc.PILC(10.0), None),
    ),
    ("a limit in good time", "too slowly", True, lambda: (PLAIN, LAW.replace(lam=1e5), None)),
    ("a limit in good time", "too slowly", True, lambda: (PLAIN, jilc.PILC(1e-5), None)),
    (
        "a limit that tracks",
        "not clearly below",
        False,
        lambda: (PLAIN, jilc.NormOptimalILC(-cases.RESPONSE, 1.0, 5.0), None),
    ),
    (
        "a passed rehearsal",
        "ended above its first error",
        False,
        lambda: (longer_servo(), jilc.PILC(1.5), jilc.Disturbance(noise=1e-3)),
    ),
    ("a linear update", "overrides update", False, lambda: (PLAIN, Renamed(0.5), None)),
    ("a linear update", "not one fixed linear map", False, lambda: (PLAIN, Clipped(0.5), None)),
    ("a linear update", "not one fixed linear map", False, lambda: (PLAIN, Tiring(0.5), None)),
    ("a linear plant", "local evidence", True, lambda: (cases.problem(cases.bent), P, None)),
    (
        "a known plant",
        "drawn ones",
        True,
        lambda: (PLAIN.replace(bounds=None), P, jilc.Disturbance(params=0.01)),
    ),
    (
        "a radius below 1",
        "neither learned",
        True,
        lambda: (zero_at_20(), jilc.NormOptimalILC(jilc.linearise(zero_at_20()), 1.0), None),
    ),
    ("trials that start afresh", "periodic task", True, lambda: (PLAIN.replace(periodic=True), P, None)),
    (
        "a direct input",
        "through a controller",
        False,
        lambda: (PLAIN.replace(feedback=jilc.Feedback(1.0), learn="setpoint", bounds=None), LAW, None),
    ),
]


@pytest.mark.long
@pytest.mark.parametrize("case", CASES, ids=lambda case: f"{case[0]}: {case[1]}")
def test_one_gap_withholds_the_guarantee(case):
    name, words, applies, loop = case
    problem, learner, disturbance = loop()
    found = jilc.certify(problem, learner, disturbance=disturbance)
    assert found.unmet == (name,) and words in str(found)
    assert not found.guaranteed and found.applies == applies
    assert found.holds == ("sign" not in name)


def longer():
    return jilc.Problem(LAG, np.sin(np.linspace(0, np.pi, 121)) ** 2)


BY_FREQUENCY = [
    ("the ends of the trial", "blind to the ends", lambda: (longer(), P)),
    ("no change in time", "varies over the trial", lambda: (longer(), jilc.PILC(np.linspace(0.3, 0.5, 120)))),
    (
        "a gain below 1",
        "neither learned",
        lambda: (longer().replace(plant=linear([1, 1], [1, 0, 0]).plant), jilc.PILC(0.5, 0.5)),
    ),
    (
        "a response that dies away",
        "only rough",
        lambda: (longer().replace(plant=linear([1], [1, -0.97]).plant), jilc.PILC(0.5)),
    ),
]


@pytest.mark.long
@pytest.mark.parametrize("case", BY_FREQUENCY, ids=lambda case: case[0])
def test_the_frequency_test_names_what_it_cannot_see(case):
    name, words, loop = case
    found = jilc.certify(*loop(), test="frequency")
    assert name in found.unmet and words in str(found) and not found.guaranteed
    assert not {other for other, *_ in BY_FREQUENCY[1:] if other != name} & set(found.unmet)


def test_every_assumption_has_its_case():
    source = "".join(
        path.read_text("utf-8") for path in (Path(jilc.__file__).parent / "certificate").glob("*.py")
    )
    named = re.findall(r'\b(?:Gap|broken|unproven)\)?\(\s*"(.+?)",', source)
    assert set(named) == {case[0] for case in CASES + BY_FREQUENCY}


class Started(jilc.AdaptiveILC):
    @classmethod
    def starts(cls, facts):
        return [cls()]


def timed(t, x, u, p):
    return u - jnp.where(t < 3, 1.0, 2.0) * jnp.tanh(x)


@pytest.mark.long
@pytest.mark.parametrize(
    ("problem", "learner"),
    [
        (PLAIN, P),
        (PLAIN, LAW),
        (PLAIN, LAW.replace(lam=300.0)),
        (PLAIN, Started(**LAW.arguments())),
        (PLAIN, jilc.QFilter(P, 0.6)),
        (PLAIN, jilc.NormOptimalILC(cases.RESPONSE, 0.5)),
        (PLAIN, jilc.GradientILC(cases.RESPONSE, 0.2)),
        (PLAIN.replace(reference=0 * cases.REFERENCE), LAW),
        (PLAIN.replace(reference=0 * cases.REFERENCE), P),
        (narx(lambda t, y, u, p: u[0] + 0.3 * jnp.abs(y[0]) + jax.nn.softplus(y[0]) / (2 + y[0] ** 2)), LAW),
        (
            jilc.Problem(
                jilc.ODE(timed, lambda t, x, p: x[0], [0.0], 0.5), cases.REFERENCE, 0, jilc.Bounds(0.2, 0.5)
            ),
            LAW,
        ),
    ],
)
def test_what_is_sound_is_guaranteed(problem, learner):
    found = jilc.certify(problem, learner)
    assert found.guaranteed and not found.unmet and "lasting" not in str(found)
    assert found.proved == (found.test == "condition 19")


def test_a_jump_is_followed_through_a_loop():
    """The input reaches the sign only in the second pass."""

    def f(t, y, u, p):
        def twice(carry, _):
            return (u[0], carry[1] + 1e-30 * jnp.sign(carry[0])), None

        return u[0] + jax.lax.scan(twice, (0.0, 0.0), length=2)[0][1]

    assert jilc.certify(narx(f), LAW).unmet == ("bounded slopes",)


@pytest.mark.parametrize("learner", [LAW, P])
@pytest.mark.parametrize(
    ("disturbance", "lasts"), [(cases.NOISE, True), (cases.NOISE.replace(fade=0.5), False)]
)
def test_a_lasting_disturbance_promises_only_a_bound(learner, disturbance, lasts):
    found = jilc.certify(PLAIN, learner, disturbance=disturbance)
    assert found.guaranteed and ("only a bounded error" in str(found)) == lasts


@pytest.mark.long
def test_every_drawn_plant_must_be_within_reach():
    models = {"num": np.ones((2, 1)), "den": np.array([[1, -0.5], [1, -5]])}
    assert jilc.certify(PLAIN, LAW, disturbance=jilc.Disturbance(models=models)).unmet == (
        "a limit within reach",
    )
