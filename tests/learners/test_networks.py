"""A law that holds Equinox modules."""

import json

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jilc
from tests import cases


class Gated(eqx.Module):
    """Not a layer of Equinox's, and with settings that are not marked static."""

    layers: list
    repeats: int = 2
    shift: float = 0.5

    def __call__(self, x):
        for _ in range(self.repeats):
            x = self.layers[0](x)
        return self.shift * self.layers[1](x)


class Networked(jilc.Learner):
    net: eqx.Module

    def init(self, u0):
        return ()

    def update(self, state, u, e):
        return state, u + (0.2 + jnp.vectorize(self.net)(u)) * e


def mlp(**options):
    return eqx.nn.MLP("scalar", "scalar", 3, 1, key=jax.random.key(1), **options)


def by_hand(net):
    u = np.zeros(cases.T)
    for _ in range(cases.TRIALS):
        u = u + (0.2 + jax.vmap(net)(u)) * (cases.REFERENCE[1:] - cases.lifted() @ u)
    return u


@pytest.mark.parametrize(
    "net", [mlp(), Gated([mlp(activation=jnp.tanh), jax.nn.sigmoid])], ids=["mlp", "own"]
)
def test_it_simulates_is_saved_and_runs_on_a_rig(net, tmp_path):
    jilc.save(tmp_path / "learner.json", Networked(net))
    learner, wanted = jilc.load(tmp_path / "learner.json"), by_hand(net)
    np.testing.assert_allclose(jilc.simulate(cases.problem(), learner, cases.TRIALS).u, wanted, atol=1e-12)
    rig = jilc.Rig(learner, cases.REFERENCE, growth_limit=np.inf)  # It is not trained.
    for _ in range(cases.TRIALS):
        rig.tell(cases.lifted() @ rig.ask())
        rig.save(tmp_path / "rig.json")
        rig = jilc.Rig.load(tmp_path / "rig.json")
    np.testing.assert_allclose(rig.ask(), wanted, atol=1e-12)


def test_version_6_opens_whole(fixtures):
    learner, rig = jilc.load(fixtures / "learner_v6.json"), jilc.Rig.load(fixtures / "rig_v6.json")
    (first, second), x = learner.net.layers, 0.3
    assert (first.weight.tolist(), second.bias.tolist()) == ([[1.0], [-2.0], [0.5]], [0.125])
    assert learner.net(jnp.array(x)) == pytest.approx(0.1 * (x + 0.5 * x) + 0.125)
    np.testing.assert_allclose(rig.ask(), (0.2 + 0.125) * cases.REFERENCE[1:])


def test_a_file_holds_no_code(fixtures, tmp_path):
    with pytest.raises(jilc.InputError, match="without code"):
        jilc.save(tmp_path / "learner.json", Networked(mlp(activation=lambda x: x**3)))
    text = json.dumps(json.loads((fixtures / "learner_v6.json").read_text()))
    for old, new in (("jax.nn.relu", "builtins.print"), ("equinox.nn.MLP", "Missing"), ("[3, 1]", "[3, 2]")):
        (tmp_path / "edited.json").write_text(text.replace(old, new))
        with pytest.raises(jilc.InputError, match="Cannot load"):
            jilc.load(tmp_path / "edited.json")


def test_it_is_trained_by_gradients_over_a_family():
    family = [cases.problem(a=0.0, b=b) for b in (0.8, 1.0, 1.2, 0.9)]
    result = jilc.tune(family, Networked(mlp()), cases.TRIALS, held_out=[3], look_ahead=1, budget=0.1)
    before, after = (jilc.simulate(family[3], x, cases.TRIALS) for x in (result.start, result.learner))
    assert result.feasible and result.method == "gradient"
    assert after.rms_error[-1] < 0.01 * before.rms_error[-1]
    assert result.held_out.score.value == pytest.approx(float(after.rms_error[-1]), abs=1e-12)
