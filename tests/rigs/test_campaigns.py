"""The guards over many campaigns: a faulty log does no harm, and a clean one is never held up."""

import copy
import itertools
import warnings
from collections import Counter

import numpy as np
import pytest

import jilc
from experiments.plant_collection import PLANTS
from jilc.simulation.analysis.survey import survey

T = 60
BUMP = np.sin(np.linspace(0, np.pi, T + 1)) ** 2
STEPS = np.repeat([0.0, 1.0, 0.3, -0.5, 0.0], [6, 15, 15, 15, 10])
LAG = jilc.Problem(jilc.from_lti(([0.5], [1, -0.7], 1.0)), BUMP)
PAIR = jilc.Problem(
    jilc.from_lti((np.diag([0.7, 0.5]), [[0.5, 0.1], [-0.1, 0.4]], np.diag([1.0, 100.0]), 0, 1.0)),
    np.column_stack([BUMP, 100 * np.sin(np.linspace(0, 2 * np.pi, T + 1))]),
)
SERVO = jilc.Problem(
    jilc.from_lti(([1.0], [1, 2, 0]), dt=0.02),
    0.1 * BUMP,
    feedback=jilc.Feedback.pid(400.0, kd=25.0, dt=0.02),
)


def laws(problem):
    """One of each kind, in the plant's units."""
    facts = survey(problem).facts
    found = [jilc.NormOptimalILC(facts.models[-1], lam * facts.curvature) for lam in (0.3, 0.003)]
    if problem.feedback is None:
        size = np.sign(facts.gain) / facts.peak_gain
        found += [jilc.PILC(0.6 * size), jilc.QFilter(jilc.PDILC(0.5 * size, 0.3 / facts.gain), 0.6)]
        found += [jilc.AdaptiveILC.starts(facts)[-1]]
    return [problem.fitted(law.replace(axes=law.axes or facts.axes)) for law in found]


def machine(problem, noise, seed, w=0.0):
    rng, level = np.random.default_rng(seed), noise * np.ptp(problem.reference, axis=0, keepdims=True)

    def run(u):
        if not w:
            return jilc.respond(problem, u) + level * rng.normal(size=problem.reference.shape)
        perturbation = jilc.Realization(rng.uniform(-w, w, (1, len(u))), rng.uniform(-w, w, 1))
        return jilc.simulate(problem.replace(u0=u), jilc.PILC(0.0), 0, perturbation).y

    return run


def rig_for(problem, law, **options):
    return jilc.Rig(law, problem.reference, problem.u0, limits=problem.limits, **options)


def one_output(damage):
    def fault(y, u, rng):
        columns = np.array(y).reshape(len(y), -1)
        i = rng.integers(columns.shape[1])
        columns[:, i] = damage(columns[:, i], rng, np.abs(columns[:, i]).max())
        return columns.reshape(y.shape), None

    return fault


def during(rng, samples):
    return np.abs(np.arange(T + 1) - rng.integers(1, T + 1) - (samples - 1) / 2) < samples / 2


FAULTS = {
    "unit": one_output(lambda y, rng, size: rng.choice([25.4, 57.3, 1e3, 1e6]) * y),
    "spike": one_output(lambda y, rng, size: y + size * 10 ** rng.uniform(-1.5, 3) * during(rng, 1)),
    "burst": one_output(lambda y, rng, size: y - size * 10 ** rng.uniform(-1, 2) * during(rng, 3)),
    "input": lambda y, u, rng: (y, u * rng.choice([1, 10, 1e3]) + rng.choice([5, 500]) * (1 + abs(u).max())),
}
# In a first trial nothing tells these from a machine that is like that.
LATER_FAULTS = {
    "small unit": one_output(lambda y, rng, size: y / 1e3),
    "offset": one_output(lambda y, rng, size: y + size * rng.choice([-1, 1]) * 10 ** rng.uniform(-1.5, 0.5)),
    "sign": one_output(lambda y, rng, size: -y),
    "dropout": one_output(lambda y, rng, size: y * ~during(rng, rng.integers(1, 20))),
    "late": one_output(lambda y, rng, size: np.roll(y, rng.integers(1, 10))),
    "dead": one_output(lambda y, rng, size: 1e-3 * size * rng.normal(size=len(y))),
}


def injected(seed):
    """What became of each faulty log, and those that did harm."""
    rng, outcomes, harmful = np.random.default_rng(seed), Counter(), []
    for problem in (LAG.replace(u0=0.3), LAG.replace(reference=STEPS, u0=0.1), PAIR.replace(u0=0.2), SERVO):
        for law in laws(problem):
            rig, run = rig_for(problem, law), machine(problem, 1e-3 if problem is not SERVO else 1e-5, seed)
            for k in range(9):
                u, before = rig.ask(), copy.copy(rig)
                rig.tell(y := np.asarray(run(u)))
                for name, fault in (
                    (FAULTS | (LATER_FAULTS if k else {})).items() if k in (0, 1, 3, 8) else ()
                ):
                    tried = copy.copy(before)
                    try:
                        tried.tell(*fault(y, u, rng))
                        ratio = np.abs(tried.ask()).max() / np.abs(rig.ask()).max()
                    except jilc.InputError:
                        assert len(tried.trials) == k and np.array_equal(tried.ask(), u)
                        outcomes["refused"] += 1
                    except jilc.RigStopped:
                        outcomes["stopped"] += 1
                    else:
                        outcomes["harmless" if ratio <= 2 else "harmful"] += 1
                        harmful += [(name, type(law).__name__, k, ratio)] * bool(ratio > 2)
    return outcomes, harmful


@pytest.mark.long(compiling=True)
@pytest.mark.filterwarnings("ignore:The logged input differs")
@pytest.mark.parametrize("seed", [0, 1])
def test_a_faulty_log_does_no_harm(seed):
    outcomes, harmful = injected(seed)
    assert not harmful and outcomes.total() >= 500


@pytest.mark.parametrize("problem", [LAG, PAIR], ids=["one axis", "two"])
@pytest.mark.parametrize("good_trials", [0, 1, 6])
@pytest.mark.parametrize("reading", ["noise", "hum", "stuck"])
def test_a_dead_sensor_is_caught_within_five_trials(problem, good_trials, reading):
    rng, run = np.random.default_rng(0), machine(problem, 1e-3, 0)
    rig = rig_for(problem, problem.fitted(jilc.NormOptimalILC(jilc.linearise(problem), 0.5)))
    for _ in range(good_trials):
        rig.tell(run(rig.ask()))
    with pytest.raises(jilc.InputError, match=r"stands still|not responded"):
        for _ in range(5):
            y = np.array(run(rig.ask())).reshape(T + 1, -1)
            y[:, 0] = {
                "noise": 0.002 * rng.normal(size=T + 1),
                "hum": 0.005 * np.sin(0.6 * np.arange(T + 1) + rng.uniform(0, 7)),
                "stuck": 0.25,
            }[reading]
            rig.tell(y, repeat=True)


def held_up(problem, law, run, trials):
    """Why a campaign did not get to its end, if it did not."""
    rig = rig_for(problem, law)
    try:
        for _ in range(trials):
            rig.tell(run(rig.ask()))
        rig.ask()
    except (jilc.InputError, jilc.RigStopped) as error:
        return f"{type(law).__name__}, trial {len(rig.trials)}: {error}"
    return None


def sound(problem, law, trials):
    """A learner that makes the undisturbed error rise deserves to be stopped."""
    errors = np.asarray(jilc.simulate(problem, law, trials).rms_error)
    return np.all(errors <= 1.5 * np.minimum.accumulate(errors) + 1e-3 * errors[0])


@pytest.mark.long(compiling=True)
def test_table_1_runs_through_its_chaotic_trials():
    paper = jilc.examples.paper()
    runs = [machine(paper, 0, seed, w=0.01 * bool(seed)) for seed in range(12)]
    assert not list(filter(None, (held_up(paper, jilc.AdaptiveILC(), run, 80) for run in runs)))


@pytest.mark.long(compiling=True)
def test_steps_and_noise_hold_up_no_campaign():
    problems = (LAG, LAG.replace(reference=STEPS), LAG.replace(reference=np.ones(T + 1), u0=0.9), PAIR, SERVO)
    campaigns = [(each, law) for each in problems for law in laws(each)]
    found = [
        held_up(problem, law, machine(problem, noise * (0.01 if problem is SERVO else 1), seed), 15)
        for (problem, law), (seed, noise) in itertools.product(
            campaigns, enumerate((0, 1e-4, 1e-3, 1e-2, 3e-2))
        )
    ]
    assert len(found) >= 100 and not any(found), list(filter(None, found))


@pytest.mark.long(compiling=True)
@pytest.mark.parametrize("name", PLANTS)
def test_no_campaign_on_the_collection_is_held_up(name):
    with warnings.catch_warnings(action="ignore"):
        problem, _ = PLANTS[name]()
    chosen = [law for law in laws(problem)[:3] if sound(problem, law, 12)]
    levels = (0, 1e-6, 1e-5, 1e-4) if problem.feedback else (0, 1e-4, 1e-3, 1e-2)
    found = [held_up(problem, law, machine(problem, noise, 0), 12) for law in chosen for noise in levels]
    assert len(found) >= 8 and not any(found), list(filter(None, found))
