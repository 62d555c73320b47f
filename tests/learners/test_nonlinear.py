import jax.numpy as jnp
import numpy as np
import pytest

import jilc
from jilc.signals import write_signals
from tests import cases

pytestmark = pytest.mark.long(compiling=True)
DT = 0.002


def swing(t, x, u, p):
    torque = u - p["c"] * x[1] - 9.81 * 0.3 * p["m"] * jnp.sin(x[0])
    return x + DT * jnp.array([x[1], torque / (0.006 + 0.09 * p["m"])])


def test_it_swings_a_pendulum_upright_with_a_model_that_is_off():
    speed = np.interp(
        np.arange(2000), [190, 219, 720, 749, 1250, 1279, 1780, 1809], [0, 1, 1, 0, 0, -1, -1, 0]
    )
    angle = np.pi * np.cumsum(speed) / np.cumsum(speed).max()
    inertial = (0.006 + 0.09 * 0.495) * np.diff(angle, 2) / DT**2
    u0 = np.append(inertial + 0.105 * np.diff(angle)[:-1] / DT + 9.81 * 0.3 * 0.495 * np.sin(angle[:-2]), 0)
    true = jilc.StateSpace(swing, lambda t, x, p: x[0], [0.0, 0.0], params={"m": 0.5, "c": 0.1}, dt=DT)
    law = jilc.NonlinearILC(true.with_params({"m": 0.495, "c": 0.105}), lam=1e-6)
    norms = 2000**0.5 * jilc.simulate(jilc.Problem(true, angle, u0), law, 5).rms_error
    assert norms[0] > 10 and norms[5] < 0.01


def test_on_a_linear_plant_it_is_the_norm_optimal_law():
    model = cases.problem(a=0.4, b=1.2).plant
    laws = jilc.NonlinearILC(model, 0.5), jilc.NormOptimalILC(cases.lifted(0.4, 1.2), 0.5)
    one, other = (jilc.simulate(cases.problem(), law, cases.TRIALS).u for law in laws)
    np.testing.assert_allclose(one, other, atol=1e-8)


MODEL = """
import jax.numpy as jnp
import jilc
plant = jilc.NARX(lambda t, y, u, p: p * jnp.tanh(y[0]) + u[0], 0, 0, params=0.1)
"""


def test_a_stored_one_keeps_its_numbers_and_asks_for_its_code(cli, tmp_path):
    (tmp_path / "model.py").write_text(MODEL)
    exec(MODEL, names := {})
    true = jilc.Problem(names["plant"].with_params(0.6), cases.REFERENCE)
    jilc.save("law.json", jilc.NonlinearILC(true.plant, 1e-6))
    write_signals("r.csv", {"r": cases.REFERENCE})
    start = ("rig", "start", "rig", "--learner", "law.json", "--reference", "r.csv")
    assert "--plant" in cli(*start).err and cli(*start, "--plant", "model.py:plant").code == 0
    for _ in range(2):
        write_signals("log.csv", {"y": jilc.respond(true, jilc.read_signal("rig/input.csv"))})
        refused = cli("rig", "tell", "rig", "log.csv")
        assert refused.code == 2 and "--plant" in refused.err
        assert cli("rig", "tell", "rig", "log.csv", "--plant", "model.py:plant").code == 0
    assert cli("rig", "status", "rig", "--json").json["rms_error"][1] < 1e-5
    with pytest.raises(jilc.InputError, match="Cannot load"):
        jilc.load("law.json", cases.problem().plant)
