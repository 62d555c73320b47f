"""The other laws, against closed forms and reference values."""

import numpy as np
import pytest
from scipy import signal

import jilc
from tests import cases

RNG = np.random.default_rng(0)
U, E = RNG.normal(size=(2, cases.T))


def step(learner):
    return np.asarray(learner.update(learner.init(U), U, E)[1])


def test_p_type_looks_ahead_and_holds_the_last_error():
    np.testing.assert_allclose(step(jilc.PILC(0.5, lead=2)), U + 0.5 * np.r_[E[2:], E[-1], E[-1]])
    halfway = np.interp(np.arange(cases.T) + 0.5, np.arange(cases.T), E)
    np.testing.assert_allclose(step(jilc.PILC(0.5, lead=0.5)), U + 0.5 * halfway)


def test_pd_type():
    np.testing.assert_allclose(step(jilc.PDILC(0.5, 2.0)), U + 0.5 * E + 2 * np.diff(E, prepend=0))


def test_norm_optimal_minimises_its_index():
    G, eye = cases.lifted(), np.eye(cases.T)
    rows, targets = np.vstack([G, 0.3 * eye, 0.2 * eye]), np.r_[E, 0 * U, -0.2 * U]
    best = np.linalg.lstsq(rows, targets, rcond=None)[0]
    np.testing.assert_allclose(step(jilc.NormOptimalILC(cases.RESPONSE, lam=0.09, rho=0.04)), U + best)


def test_gradient_law():
    np.testing.assert_allclose(step(jilc.GradientILC(cases.RESPONSE, 0.3)), U + 0.3 * cases.lifted().T @ E)


def test_the_q_filter_is_a_butterworth_filter_run_both_ways():
    x = RNG.normal(size=400)
    filtered = np.asarray(jilc.QFilter(jilc.PILC(1.0), 0.3, order=3).matrix(400)) @ x
    np.testing.assert_allclose(
        filtered[80:-80], signal.filtfilt(*signal.butter(3, 0.3), x)[80:-80], atol=1e-9
    )


@pytest.mark.parametrize(
    ("name", "expected"), [("servo", (4.4e-6, 1.2e-6, 4.7e-7)), ("servo3", (1.3e-5, 5.4e-6, 3.4e-6))]
)
def test_norm_optimal_on_a_rough_model(name, expected):
    problem, lag = jilc.examples.BY_NAME[name](), ([50], [1, 50]) if name == "servo3" else ([1], [1])
    rough = jilc.from_lti((np.polymul([700], lag[0]), np.polymul([1, 30, 750], lag[1])), dt=0.01)
    learner = jilc.NormOptimalILC(jilc.linearise(problem.replace(plant=rough)), lam=0.05)
    errors = np.asarray(jilc.simulate(problem, learner, 200).rms_error)
    assert [float(f"{error:.1e}") for error in errors[[5, 50, 200]]] == list(expected)


def test_the_model_free_norm_optimal_law_learns_the_servo():
    learner = jilc.AdaptiveNormOptimalILC(lam=0.05, theta0=0.039, epsilon=4e-4)
    assert not learner.uses_model
    assert jilc.simulate(jilc.examples.servo(), learner, 50).rms_error[-1] <= 1e-4


def test_a_cutoff_in_hertz_is_refused():
    with pytest.raises(jilc.InputError, match="Nyquist"):
        jilc.QFilter(jilc.PILC(1.0), cutoff=20)
