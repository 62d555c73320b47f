import jax
import numpy as np
import pytest

import jilc
from tests import cases

FACTORS = np.array([1.0, 2.0, 1.5, 5.0])[:, None] * np.linspace(1, 2, cases.T)[None]
G = cases.lifted()


def on_a_rig(learner, trials=cases.TRIALS):
    rig = jilc.Rig(learner, cases.REFERENCE, growth_limit=None)
    for _ in range(trials):
        rig.tell(G @ rig.ask())
    return rig


@pytest.mark.parametrize(
    ("learner", "step"),
    [
        (jilc.PILC(0.6), lambda f, e: 0.6 * e / f),
        (jilc.PDILC(0.5, 0.2), lambda f, e: (0.5 * e + 0.2 * np.diff(e, prepend=0)) / f),
        (jilc.GradientILC(G, gain=0.2), lambda f, e: 0.2 * G.T @ e / f),
        (jilc.NormOptimalILC(G, lam=0.5), lambda f, e: np.linalg.solve(G.T @ G + np.diag(0.5 * f), G.T @ e)),
        # With an exact first estimate and no leak, the estimate never moves.
        (
            jilc.AdaptiveNormOptimalILC(lam=0.5, theta0=G, mu2=0),
            lambda f, e: np.linalg.solve(G.T @ G + np.diag(0.5 * f), G.T @ e),
        ),
        (
            jilc.AdaptiveILC(lam=0.5, gamma=[1.0], theta0=G, mu2=0),
            lambda f, e: np.linalg.solve(G + np.diag(0.5 * f), e),
        ),
    ],
    ids=lambda each: type(each).__name__,
)
def test_row_k_slows_the_update_after_trial_k_and_the_last_row_holds(learner, step):
    u = np.zeros(cases.T)
    for k in range(cases.TRIALS):
        u = u + step(FACTORS[min(k, 3)], cases.REFERENCE[1:] - G @ u)
    np.testing.assert_allclose(on_a_rig(learner.replace(anneal=FACTORS)).ask(), u, atol=1e-12)


def test_a_run_a_study_and_a_reloaded_rig_agree(tmp_path):
    learner = jilc.AdaptiveILC(anneal=FACTORS[:, 0])
    on_a_rig(learner, 2).save(tmp_path / "rig.json")
    rig = jilc.Rig.load(tmp_path / "rig.json")
    for _ in range(cases.TRIALS - 1):
        rig.tell(G @ rig.ask())
    run = jilc.simulate(cases.problem(), learner, cases.TRIALS)
    study = jilc.study(cases.problem(), learner, cases.TRIALS, jilc.Disturbance(w=1e-14), 4)
    np.testing.assert_allclose([rig.rms_error, study.rms_error[3]], [run.rms_error] * 2, rtol=1e-9)


def test_a_rig_of_version_2_goes_on_where_it_was(fixtures):
    rig = jilc.Rig.load(fixtures / "rig_v2.json")  # Two trials of y = u, with gains 1/2 and then 1/4.
    assert rig.ask().tolist() == [0.625, 1.25]
    rig.tell(rig.ask())
    assert rig.ask().tolist() == [0.625 + 0.375 / 8, 1.25 + 0.75 / 8]


@pytest.mark.parametrize(
    ("anneal", "cause"),
    [
        ([1, 0.5], "at least 1"),
        (2.0, "anneal"),
        ([], "anneal"),
        ([1, np.inf], "finite"),
        (np.ones((3, 5)), "T = 12"),
    ],
)
def test_bad_factors_are_refused(anneal, cause):
    with pytest.raises(jilc.InputError, match=cause):
        jilc.simulate(cases.problem(), jilc.AdaptiveILC(anneal=anneal), 2)


def test_condition_19_takes_the_least_lambda_of_all_trials():
    problem, hasty = jilc.examples.paper(), jilc.AdaptiveILC(lam=0.5, theta_max=0.9)
    bound = 0.8 * 0.94 * np.sqrt(2) * 0.9
    for anneal, least in (([4, 1.5, 8], 0.75), ([4, 2, 8], 1.0)):
        found = jilc.certify(problem, hasty.replace(anneal=anneal))
        assert found.lam_margin == pytest.approx(least - bound) and found.guaranteed == (least > bound)


def test_the_lifted_test_follows_the_early_trials_and_judges_the_last_row():
    problem = jilc.Problem(jilc.from_lti(([1.0], [1, 0], 1.0)), cases.REFERENCE)  # y(t+1) = u(t)
    found = jilc.certify(problem, jilc.PILC(3.0, anneal=[1, 1, 4]))
    assert found.guaranteed and (found.spectral_radius, found.peak_growth) == pytest.approx((0.25, 4))
    assert not jilc.certify(problem, jilc.PILC(3.0, anneal=[4, 4, 1])).holds
    assert not jilc.certify(problem, jilc.PILC(3.0, anneal=[1] * 40 + [4])).guaranteed


@pytest.mark.long(compiling=True)
def test_the_gradient_in_the_factors_matches_differences_under_a_limit():
    problem = cases.problem(cases.bent, limits=jilc.Limits(u_max=0.5))

    def error(factors):
        return jilc.simulate(
            problem, jilc.AdaptiveILC(anneal=factors), cases.TRIALS, cases.NOISE, 0
        ).rms_error[-1]

    at, direction = FACTORS + 0.1, np.random.default_rng(0).normal(size=FACTORS.shape)
    change = (error(at + 1e-5 * direction) - error(at - 1e-5 * direction)) / 2e-5
    assert np.sum(jax.grad(error)(at) * direction) == pytest.approx(float(change), rel=1e-5)
