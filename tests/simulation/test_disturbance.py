import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jilc
from tests import cases


def draw(trials=2000, key=0, **levels):
    return jilc.Disturbance(**levels).sample(cases.problem(), trials, key)


@pytest.mark.parametrize("colour", [None, 0.8])
@pytest.mark.parametrize(("kind", "law"), [("uniform", stats.uniform(-2, 4)), ("gaussian", stats.norm(0, 2))])
def test_each_step_has_the_stated_law_and_correlation(kind, law, colour):
    w = np.asarray(draw(w=2.0, kind=kind, colour=colour).w)
    assert stats.kstest(w[:, 0], law.cdf).pvalue > 1e-3 and stats.kstest(w[:, -1], law.cdf).pvalue > 1e-3
    assert np.corrcoef(w[:, :-1].ravel(), w[:, 1:].ravel())[0, 1] == pytest.approx(colour or 0, abs=0.02)


def test_sources_and_trials_are_independent():
    drawn = draw(w=1.0, delta=1.0, noise=1.0)
    series = [drawn.w[1:, 0], drawn.w[:-1, 0], drawn.delta[1:], drawn.noise[1:, 0]]
    np.testing.assert_allclose(np.corrcoef(series), np.eye(4), atol=0.08)


def test_a_repeating_part_stays_while_the_rest_fades():
    both = draw(w=1.0, delta=1.0, repeating_w=0.5, repeating_delta=0.5, fade=0.5)
    changing = draw(w=1.0, delta=1.0)
    fading = 0.5 ** np.arange(20)
    np.testing.assert_allclose(both.w[:20] - both.w[-1:], fading[:, None] * changing.w[:20], atol=1e-14)
    np.testing.assert_allclose(both.delta[:20] - both.delta[-1], fading * changing.delta[:20], atol=1e-14)
    assert 0.1 < np.abs(both.w[-1]).max() <= 0.5


def test_early_trials_do_not_depend_on_how_many_follow():
    np.testing.assert_array_equal(draw(3, w=1.0).w, draw(w=1.0).w[:4])


def test_params_and_models():
    keys = jax.random.split(jax.random.key(0), 200)
    spread = jax.vmap(lambda key: draw(0, key, params={"a": 0.1}).params)(keys)
    assert 0.4 <= spread["a"].min() < 0.41 and 0.59 < spread["a"].max() <= 0.6 and np.all(spread["b"] == 1)
    models = {"a": np.array([0.1, 0.2]), "b": np.array([1.0, 2.0])}
    picked = jax.vmap(lambda key: draw(0, key, models=models).params)(keys)
    assert set(zip(picked["a"].tolist(), picked["b"].tolist(), strict=True)) == {(0.1, 1.0), (0.2, 2.0)}


def test_a_sampler_adds_to_the_rest():
    def load(key, trials, horizon):
        return jilc.Realization(w=jnp.full((trials + 1, horizon), 5.0))

    np.testing.assert_allclose(draw(3, w=1.0, sampler=load).w, 5 + draw(3, w=1.0).w)


@pytest.mark.parametrize(
    ("levels", "cause"),
    [
        ({"w": -1}, "non-negative"),
        ({"w": np.ones(5)}, "5 entries"),
        ({"kind": "gausian"}, "Did you mean 'gaussian'"),
        ({"colour": 1}, "below 1"),
        ({"params": {"c": 1}}, "Unknown plant parameter 'c'"),
        ({"sampler": lambda *_: 0}, "Realization"),
    ],
)
def test_bad_levels_are_named(levels, cause):
    with pytest.raises(jilc.InputError, match=cause):
        draw(3, **levels)
