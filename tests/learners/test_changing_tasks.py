"""Waypoints, and feedforward that carries over to another move."""

import jax.numpy as jnp
import numpy as np
import pytest
import scipy

import jilc
from jilc.learners import basis_functions
from tests import cases

TIMES, POINTS = [20, 40, 60, 80, 100], [0.5, 1.0, -0.3, 0.4, 0.0]


def test_five_waypoints_take_less_energy_than_a_path_through_them():
    plant, reference = jilc.from_lti(([25], [1, 6, 25]), dt=0.02), np.full(101, np.nan)
    reference[TIMES] = POINTS
    path = scipy.interpolate.CubicSpline([0, *TIMES], [0, *POINTS], bc_type="clamped")(np.arange(101))
    free, tracking = (
        jilc.simulate(task, jilc.NormOptimalILC(task, 1e-6), 10)
        for task in (jilc.Problem(plant, reference), jilc.Problem(plant, path))
    )
    least = np.linalg.pinv(cases.blocks(jilc.Problem(plant, path))[np.subtract(TIMES, 1)]) @ POINTS
    assert np.abs(free.y[np.array(TIMES)] - np.array(POINTS)).max() < 1e-6 and free.max_error[-1] < 1e-6
    np.testing.assert_allclose(free.u, least, atol=1e-6)
    assert np.sum(free.u**2) < np.sum(tracking.u**2)


def test_the_score_is_the_weighted_mean():
    weights = np.arange(cases.T + 1.0) % 4
    run = jilc.simulate(cases.problem(weights=weights), jilc.PILC(0.5), 0)
    assert run.rms_error[0] == pytest.approx(np.average(cases.REFERENCE**2, weights=weights) ** 0.5)
    assert run.max_error[0] == cases.REFERENCE[weights > 0].max()


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"weights": np.ones(cases.T)}, r"\[13\]"),
        ({"weights": -np.ones(cases.T + 1)}, "non-negative"),
        ({"weights": np.eye(1, cases.T + 1)[0]}, "zero on every sample"),
        ({"reference": np.where(cases.TIME == 0.5, np.nan, 1)}, "give weights that are zero there"),
        (
            {"reference": np.where(cases.TIME > 0.2, np.nan, 1), "weights": np.ones(cases.T + 1)},
            "weight is not zero",
        ),
    ],
)
def test_bad_weights_are_named(changes, cause):
    with pytest.raises(jilc.InputError, match=cause):
        cases.problem().replace(**changes)


def move(steps, distance):
    s = np.clip(np.linspace(-0.1, 1.3, steps + 1), 0, 1)
    return distance * s**4 * (35 - 84 * s + 70 * s**2 - 20 * s**3)


def test_the_stage_s_coefficients_serve_another_move():
    stage, model = jilc.examples.stage(), jilc.examples.stage(mass=2.2, mode=114)
    noise, other = jilc.examples.disturbance("stage"), stage.replace(reference=move(700, -0.04), u0=None)
    learned = jilc.simulate(stage, jilc.BasisILC(model), 9, noise, 0).coefficients
    np.testing.assert_allclose(learned[:2], [1, 2], rtol=2e-3)
    first, alone = (
        jilc.simulate(other, jilc.BasisILC(model, coefficients=each), 0, noise, 1).rms_error[0]
        for each in (learned, None)
    )
    assert first < alone / 20


def test_a_gantry_s_coefficients_are_its_mass_matrix():
    gantry = jilc.examples.gantry()
    apart = gantry.replace(reference=np.column_stack([move(80, 0.1), gantry.reference[:, 1]]))
    law = jilc.BasisILC(apart, ["position", "velocity", "acceleration", "jerk", "snap"])
    ends = np.linalg.inv([[1, -0.5], [1, 0.5]])
    mass = ends.T @ (np.diag([12.0, 1.5]) + 4 * np.outer([1, 0.25], [1, 0.25])) @ ends
    np.testing.assert_allclose(jilc.simulate(apart, law, 2).coefficients[2], mass, rtol=0.02)


def test_friction_and_a_function_of_your_own_are_learned_and_stored(tmp_path, monkeypatch):
    def ripple(reference):
        return jnp.sin(3 * reference[1:])

    def dragged(t, y, u, p):
        wanted = jnp.asarray(cases.REFERENCE)
        return u[0] - 0.2 * jnp.sign(wanted[t + 1] - wanted[t]) - 0.3 * jnp.sin(3 * wanted[t + 1])

    monkeypatch.setattr(basis_functions, "_OWN", {})
    law = jilc.BasisILC(np.eye(1, cases.T)[0], ["position", "velocity", "friction", ripple])
    jilc.save(tmp_path / "law.json", law)
    found = jilc.simulate(cases.problem(dragged), jilc.load(tmp_path / "law.json"), 1).coefficients
    np.testing.assert_allclose(found, [1, 0.5, 0.2, 0.3], atol=1e-9)
    basis_functions._OWN.clear()
    with pytest.raises(jilc.InputError, match=r"ripple.*basis_function"):
        jilc.simulate(cases.problem(dragged), jilc.load(tmp_path / "law.json"), 1)
    with pytest.raises(jilc.InputError, match="lambda"):
        jilc.save(tmp_path / "law.json", law.replace(basis=[lambda r: r]))


@pytest.mark.long
def test_the_test_of_a_basis_sees_a_wrong_model():
    """With a model that is a share s of the plant, every coefficient's error shrinks by |1 - 1/s|."""
    stage = jilc.examples.stage()
    response = np.asarray(jilc.respond(stage, np.eye(1, 2000)[0]) - jilc.respond(stage))[1:]
    good, bad = (jilc.certify(stage, jilc.BasisILC(share * response)) for share in (0.8, 0.4))
    assert good.guaranteed and not bad.holds
    assert (good.spectral_radius, bad.spectral_radius) == pytest.approx((0.25, 1.5), rel=1e-4)
