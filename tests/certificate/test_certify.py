import jax.numpy as jnp
import numpy as np
import pytest

import jilc
from tests import cases

PAPER = jilc.examples.paper()
CAPPED = jilc.AdaptiveILC(lam=1.1, theta_max=1.0)


def test_table_1_fails_at_the_estimates_that_occur():
    found = jilc.certify(PAPER, jilc.AdaptiveILC())
    assert (found.holds, found.beta_f_source, found.beta_theta_source) == (False, "declared", "observed")
    assert found.gamma_margin == pytest.approx(0.88)
    assert found.lam_margin == pytest.approx(1 - 0.8 * 0.94 * 2**0.5 * 3.112450290375015, rel=1e-4)
    assert "sufficient, not necessary" in str(found)


def test_the_formula_gives_a_useless_bound():
    assert 1e26 < jilc.certify(PAPER, jilc.AdaptiveILC(), estimate_bound="formula").beta_theta < 3e26


def test_only_established_and_enforced_bounds_guarantee():
    found = jilc.certify(PAPER, CAPPED)
    assert found.guaranteed and found.lam_margin == pytest.approx(1.1 - 0.8 * 0.94 * 2**0.5)
    assert "limit only" in str(found)
    assert found.proved and "declared, and confirmed by the proof" in str(found)
    undeclared = jilc.certify(PAPER.replace(bounds=None), CAPPED)
    assert undeclared.proved and undeclared.beta_f_source == "proved"
    assert 50 / 51 <= undeclared.beta_f == pytest.approx(50 / 51)
    evidence = jilc.certify(PAPER, CAPPED, estimate_bound="observed")
    assert evidence.holds and not (evidence.guaranteed or evidence.proved) and "evidence" in evidence.verdict


def test_it_must_hold_at_every_step_and_on_both_sides():
    assert not jilc.certify(PAPER, CAPPED.replace(lam=np.r_[np.full(49, 1.1), 1.0])).holds
    found = jilc.certify(PAPER, CAPPED.replace(gamma=(0.2, 0.1, 0.4)))
    assert not found.holds and found.gamma_margin == pytest.approx(-0.1) and found.lam_margin > 0


@pytest.mark.parametrize(
    ("bounds", "name"), [((0.6, 1.0), "gain_min"), ((0.5, 0.9), "gain_max"), ((0.5, 1.0, 1.2), "slope_max")]
)
def test_a_refuted_bound_is_an_error(bounds, name):
    with pytest.raises(jilc.InputError, match=f"{name} .* is refuted"):
        jilc.certify(PAPER.replace(bounds=jilc.Bounds(*bounds)), CAPPED)


def test_uncertain_params_can_refute_a_bound():
    problem = cases.problem(bounds=jilc.Bounds(0.9, 1.1))
    with pytest.raises(jilc.InputError, match="refuted"):
        jilc.certify(problem, CAPPED, disturbance=jilc.Disturbance(params={"b": 0.2}))


UNDECLARED = ("stage", "gantry", "robot")


@pytest.mark.long
@pytest.mark.parametrize("name", [name for name in jilc.examples.BY_NAME if name not in UNDECLARED])
def test_the_examples_declare_true_bounds(name):
    problem = jilc.examples.BY_NAME[name]()
    learner = jilc.AdaptiveILC(lam=2.0, theta_max=1.0)
    found = jilc.certify(problem, learner, disturbance=jilc.examples.disturbance(name))
    assert found.holds and found.beta_f_source == "declared"
    assert found.proof is None or found.proof.confirms
    assert not [name for name in found.unmet if "bound" in name]


@pytest.mark.parametrize(
    ("f", "fault"),
    [
        (lambda t, y, u, p: jnp.cos(t / 3) * u[0], "changes sign"),
        (lambda t, y, u, p: jnp.clip(u[0], -0.5, 0.5), "vanishes"),
    ],
)
def test_a_breach_of_a1_is_named(f, fault):
    found = jilc.certify(cases.problem(f), CAPPED)
    assert not found.holds and fault in found.notes[0] and "(A1)" in found.notes[0]


@pytest.mark.parametrize(
    ("problem", "learner", "reason"),
    [
        (cases.problem(), jilc.QFilter(CAPPED, 0.5), "filter"),
        (cases.problem(limits=jilc.Limits(-1, 1)), CAPPED, "saturates"),
        (cases.problem(), cases.LEARNERS["adaptive norm-optimal"], "another law"),
    ],
)
def test_it_says_when_the_theorem_does_not_apply(problem, learner, reason):
    found = jilc.certify(problem, learner)
    assert not found.applies and not found.guaranteed and reason in str(found)


def test_the_wrong_sign_is_named():
    assert "Negate theta0" in str(jilc.certify(cases.problem(b=-1.0), CAPPED))


@pytest.mark.parametrize("kp", [0.4, 1.9, 2.1])
def test_the_lifted_test_has_its_closed_form(kp):
    found = jilc.certify(cases.problem(), jilc.PILC(kp))
    assert found.spectral_radius == pytest.approx(abs(1 - kp)) and found.holds == (kp < 2)
    assert found.max_singular_value == pytest.approx(np.linalg.norm(np.eye(cases.T) - kp * cases.lifted(), 2))


def test_the_lifted_test_includes_the_filter():
    learner = jilc.QFilter(jilc.GradientILC(cases.RESPONSE, 0.3), 0.3)
    M = np.asarray(learner.matrix(cases.T)) @ (np.eye(cases.T) - 0.3 * cases.lifted().T @ cases.lifted())
    found = jilc.certify(cases.problem(), learner)
    assert found.spectral_radius == pytest.approx(np.abs(np.linalg.eigvals(M)).max())
    assert found.max_singular_value == pytest.approx(np.linalg.norm(M, 2))
