"""What every learner must do."""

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
    assert built_in == {type(learner) for learner in cases.LEARNERS.values()}


def test_it_learns(learner):
    errors = jilc.simulate(cases.problem(), learner, cases.TRIALS).rms_error
    assert errors[-1] < 0.2 * errors[0]


def test_the_fast_path_equals_the_single_run(learner):
    found = jilc.study(cases.problem(), learner, cases.TRIALS, cases.NOISE, samples=5)
    for index in (0, 4):
        np.testing.assert_allclose(found.rms_error[index], found.replay(index).rms_error, rtol=1e-10)


@pytest.mark.long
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
