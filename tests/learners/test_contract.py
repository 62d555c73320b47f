"""What every learner must do."""

import functools
import re
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jilc
from jilc.learners.registry import known_laws
from tests import cases


@pytest.fixture(params=cases.LEARNERS)
def learner(request):
    return cases.LEARNERS[request.param]


def test_the_suite_covers_every_law():
    built_in = {law for law in known_laws().values() if law.__module__.startswith("jilc.")}
    assert built_in == {type(learner) for learner in cases.EVERY_LAW.values()}


def test_it_learns(learner):
    errors = jilc.simulate(cases.problem(), learner, cases.TRIALS).rms_error
    assert errors[-1] < 0.2 * errors[0]


def test_the_fast_path_equals_the_single_run(learner):
    found = jilc.study(cases.problem(), learner, cases.TRIALS, cases.NOISE, samples=5)
    for index in (0, 4):
        np.testing.assert_allclose(found.rms_error[index], found.replay(index).rms_error, rtol=1e-10)


@pytest.mark.long(compiling=True)
def test_the_gradient_over_a_batch_matches_finite_differences(learner):
    def error(size):
        scaled = jax.tree.map(lambda leaf: leaf * size if np.isfinite(leaf).all() else leaf, learner)
        runs = jax.vmap(lambda seed: jilc.simulate(cases.problem(), scaled, 3, cases.NOISE, seed))(
            jnp.arange(2)
        )
        return jnp.mean(runs.rms_error[:, -1])

    both = jax.jit(jax.value_and_grad(error))
    difference = (both(1 + 1e-6)[0] - both(1 - 1e-6)[0]) / 2e-6
    assert both(1.0)[1] == pytest.approx(float(difference), rel=1e-5)


@pytest.mark.parametrize("learner", cases.EVERY_LAW.values(), ids=cases.EVERY_LAW)
def test_it_saves_and_loads_whole(learner, tmp_path):
    jilc.save(tmp_path / "learner.json", learner.replace(delay=2))
    code = learner.model if isinstance(learner, jilc.NonlinearILC) else None
    loaded = jilc.load(tmp_path / "learner.json", code)
    assert jax.tree.structure(loaded) == jax.tree.structure(learner.replace(delay=2))
    for one, other in zip(jax.tree.leaves(loaded), jax.tree.leaves(learner), strict=True):
        np.testing.assert_array_equal(one, other)


def test_it_tunes(learner):
    result = jilc.tune(cases.problem(), learner, cases.TRIALS, method="evolution", look_ahead=1, budget=0.03)
    assert result.feasible and type(result.learner) is type(learner)
    assert result.validation.tuned.score.value < 0.8 * result.validation.start.score.value
    again = jilc.simulate(cases.problem(), result.learner, cases.TRIALS).rms_error[-1]
    assert again == pytest.approx(result.validation.tuned.score.value, rel=1e-6, abs=1e-13)


def test_a_reloaded_rig_matches_the_simulation(learner, tmp_path):
    """With a delay, limits and noise, so that alignment and clipping are the same in both."""
    limits, path = jilc.Limits(-0.1, 0.45, rate=0.15), tmp_path / "rig.json"
    problem = jilc.Problem(jilc.Delayed(cases.problem(cases.bent).plant, 1), cases.REFERENCE, limits=limits)
    if "model" in learner.arguments():
        whole = isinstance(learner, jilc.NonlinearILC)
        learner = learner.replace(model=problem.plant if whole else jilc.linearise(problem))
    noise = np.random.default_rng(0).normal(0, 0.01, (cases.TRIALS + 1, cases.T))
    run = jilc.simulate(problem, learner, cases.TRIALS, jilc.Realization(noise=noise), history=True)
    jilc.Rig(learner.replace(delay=1), cases.REFERENCE, limits=limits).save(path)
    for k in range(cases.TRIALS + 1):
        rig = jilc.Rig.load(path, problem.plant)
        np.testing.assert_allclose(rig.ask(), run.history.u[k], atol=1e-12)
        rig.tell(jilc.respond(problem, rig.ask())[1:] + noise[k])
        rig.save(path)
    assert run.history.u.max() == pytest.approx(0.45)


def test_it_runs_in_single_precision(learner):
    double = jilc.simulate(cases.problem(), learner, cases.TRIALS).rms_error
    with jax.enable_x64(False):
        single = jilc.simulate(cases.problem(), learner, cases.TRIALS).rms_error
    assert single.dtype == jnp.float32
    np.testing.assert_allclose(single, double, rtol=2e-3)


@functools.cache
def setting(shape):
    problem = cases.problem() if shape == "1x1" else cases.axes(2, 3)
    return problem, cases.laws_for(problem)


@pytest.mark.long(compiling=True)
@pytest.mark.parametrize("kind", ["plain", "weighted", "cut short"])
@pytest.mark.parametrize("shape", ["1x1", "2x3"])
@pytest.mark.parametrize("name", cases.LEARNERS)
def test_every_shape_and_kind_of_trial(name, shape, kind):
    plain, laws = setting(shape)
    rng, law, T, K = np.random.default_rng(0), laws[name], cases.T, cases.TRIALS
    noise, whole, cut = rng.normal(0, 1e-3, (K + 1, *plain.reference[1:].shape)), np.full(K + 1, T), 7
    weights = rng.uniform(0.5, 1, plain.reference.shape) * (rng.random(plain.reference.shape) > 0.2)
    weights = weights if kind == "weighted" else None
    lengths = np.where(np.arange(K + 1) % 3 == 1, cut, T) if kind == "cut short" else None

    def run(weights, lengths, noise=noise):
        # With w and delta, as a study draws them, so that the replay below needs no program of its own.
        given = jilc.Realization(0 * noise, 0 * noise[:, 0], noise, lengths=lengths)
        return jilc.simulate(plain.replace(weights=weights), law, K, given, history=True)

    found = run(weights, lengths)
    assert found.history.u.shape == (K + 1, *plain.u0.shape) and found.y.shape == plain.reference.shape
    assert found.rms_error[-1] < 0.4 * found.rms_error[0]

    # Weights of one, and cuts at the very end, change nothing.
    idle = run(None if weights is None else 1 + 0 * weights, None if lengths is None else whole)
    np.testing.assert_allclose(idle.history.u, run(None, None).history.u, atol=1e-7)
    assert np.allclose(idle.history.u, found.history.u) == (kind == "plain")

    if lengths is not None:
        unmeasured = (np.arange(T)[None] >= lengths[:, None]).reshape(K + 1, T, *[1] * (noise.ndim - 2))
        np.testing.assert_array_equal(run(None, lengths, noise + unmeasured).history.u, found.history.u)
        assert np.array_equal(found.history.u[2, cut:], found.history.u[1, cut:]) != law.law.extrapolates

    rig = jilc.Rig(plain.fitted(law), plain.reference, weights=weights, growth_limit=None)
    for k, length in enumerate(whole if lengths is None else lengths):
        np.testing.assert_allclose(rig.ask(), found.history.u[k], atol=1e-7)
        y = (jilc.respond(plain, rig.ask())[1:] + noise[k])[:length]
        rig.tell(y, short=int(length) if length < T else False, accept=True)

    drawn = jilc.Disturbance(noise=1e-3, short=None if lengths is None else 0.4)
    batch = jilc.study(plain.replace(weights=weights), law, K, drawn, samples=2)
    np.testing.assert_allclose(batch.rms_error[1], batch.replay(1).rms_error, rtol=1e-7)


@pytest.mark.long
def test_no_program_grows_with_the_number_of_axes():
    def sizes(count):
        plant = jilc.from_lti((0.5 * np.eye(count), np.eye(count) + 0.01, np.eye(count), 0, 0.1))
        problem = jilc.Problem(
            plant, np.outer(cases.REFERENCE, np.ones(count)), delay=[0] + [1] * (count - 1)
        )
        traced = (
            jax.make_jaxpr(lambda law=law: jilc.simulate(problem, law, 2).u)
            for law in cases.laws_for(problem).values()
        )
        return np.array([len(re.findall(r" = \w+", str(each()))) for each in traced])

    assert np.all(sizes(12) <= 1.02 * sizes(5))


@pytest.mark.long
def test_arrays_have_the_shapes_that_their_annotations_give():
    """Annotations are checked only in modules that are imported after the hook, so this takes a process."""
    script = """
import jaxtyping, tests.shapes
jaxtyping.install_import_hook(CHECKED, "tests.shapes.checked")
import jax, jilc, numpy as np, pytest
from jilc.simulation.disturbance import realize
from jilc.simulation.trials import run_trials
from jilc.checks import in_working_precision
from tests import cases

noise = jilc.Disturbance(0.1, short=0.5)
for problem in (cases.problem(), cases.axes(2, 3)):
    weighted = problem.replace(weights=np.linspace(0, 1, cases.T + 1))
    for law in map(problem.fitted, cases.laws_for(problem).values()):
        def block(problem, law, keys):
            drawn = jax.vmap(lambda key: realize(noise, problem, 2, key), out_axes=-1)
            return run_trials(problem, law, in_working_precision(drawn(keys)), history="estimates")
        jax.eval_shape(lambda *given: jilc.simulate(*given, 2), problem, law)
        jax.eval_shape(block, weighted, law, jax.random.split(jax.random.key(0), 5))

from jilc.numerics.small_matrices import times
with pytest.raises(jaxtyping.TypeCheckError):
    times(jax.numpy.ones((4, 2, 3, 1)), jax.numpy.ones((4, 2, 1)))
"""
    checked = ["jilc.numerics", "jilc.learners", "jilc.simulation.trials", "jilc.simulation.scoring"]
    done = subprocess.run(
        [sys.executable, "-B", "-c", f"CHECKED = {checked}\n{script}"], cwd=Path(__file__).parents[2]
    )
    assert done.returncode == 0
