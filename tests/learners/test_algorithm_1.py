import json

import numpy as np
import pytest
from hypothesis import given, settings, strategies as st

import jilc
from tests import cases

CASES = ["table1", "first_order", "fourth_order", "mu2_zero", "capped", "disturbed"]


def test_every_reference_case_is_listed(fixtures):
    assert len(json.loads((fixtures / "reference_values.json").read_text())) == len(CASES)


@pytest.mark.parametrize("index", range(len(CASES)), ids=CASES)
def test_reference_values(fixtures, index):
    """From a separate NumPy transcription. Rounding grows about a millionfold by trial 20."""
    case = list(json.loads((fixtures / "reference_values.json").read_text()).values())[index]
    k, t = np.arange(101), np.arange(50)
    size = 0.01 * case["disturbed"]
    upsets = jilc.Realization(w=size * np.sin(1.3 * k[:, None] + 0.7 * t), delta=size * np.cos(2.1 * k))
    run = jilc.simulate(jilc.examples.paper(), jilc.AdaptiveILC(**case["changes"]), 100, upsets, history=True)
    for trial, value in case["max_error"].items():
        assert run.max_error[int(trial)] == pytest.approx(value, rel=1e-8 if int(trial) <= 5 else 1e-4)
    np.testing.assert_allclose(run.history.u[3, -5:], case["u_3_last_five"], rtol=1e-8)
    assert run.max_estimate.max() == pytest.approx(case["largest_diagonal_estimate"], rel=1e-4)


@pytest.fixture(scope="module", params=[1, 2, 4])
def varying(request):
    """A run in which every parameter varies in time, and the reset never acts."""
    rng = np.random.default_rng(request.param)
    learner = jilc.AdaptiveILC(
        lam=rng.uniform(0.5, 2, cases.T),
        gamma=rng.uniform(0.5, 1, (request.param, cases.T)) * 0.4 ** np.arange(request.param)[:, None],
        mu1=rng.uniform(0.5, 2, cases.T),
        mu2=rng.uniform(0, 0.1, cases.T),
        theta0=np.tril(rng.uniform(0.5, 1, (cases.T, cases.T))),
    )
    history = jilc.simulate(cases.problem(cases.bent), learner, cases.TRIALS, history="estimates").history
    return learner, np.asarray(history.u), np.asarray(history.y), np.asarray(history.theta)


def test_each_input_minimises_j(varying):
    learner, u, y, theta = varying
    e = cases.REFERENCE[1:] - y[:, 1:]
    for k in range(1, len(u)):
        du = u[k] - u[k - 1]
        for t in range(cases.T):
            gamma = learner.gamma[:, t]
            past = sum(gamma[i] * e[k - i, t] for i in range(1, len(gamma)) if k >= i)
            tried = np.array([-1.0, 0.0, 1.0])
            coming = e[k - 1, t] - theta[k, t, :t] @ du[:t] - theta[k, t, t] * tried
            a, b, _ = np.polyfit(tried, (gamma[0] * coming + past) ** 2 + learner.lam[t] * tried**2, 2)
            assert du[t] == pytest.approx(-b / (2 * a), abs=1e-11)


def test_each_estimate_minimises_h(varying):
    learner, u, y, theta = varying
    np.testing.assert_array_equal(theta[1], learner.theta0)
    for k in range(2, len(u)):
        for t in range(cases.T):
            roots, eye = np.sqrt([learner.mu1[t], learner.mu2[t]]), np.eye(t + 1)
            rows = np.vstack([(u[k - 1] - u[k - 2])[: t + 1], roots[0] * eye, roots[1] * eye])
            targets = [[y[k - 1, t + 1] - y[k - 2, t + 1]], roots[0] * theta[k - 1, t, : t + 1], 0 * eye[0]]
            best = np.linalg.lstsq(rows, np.concatenate(targets), rcond=None)[0]
            np.testing.assert_allclose(theta[k, t, : t + 1], best, atol=1e-11)


def test_the_reset_restores_only_the_diagonal():
    def second_estimate(epsilon):
        learner = jilc.AdaptiveILC(mu1=1e-6, mu2=0.0, epsilon=epsilon)
        return jilc.simulate(cases.problem(b=0.1), learner, cases.TRIALS, history="estimates").history.theta[
            2
        ]

    free, reset = np.asarray(second_estimate(1e-9)), np.asarray(second_estimate(0.5))
    low = np.diag(free) < 0.5
    assert low.any() and not low.all()
    np.testing.assert_array_equal(np.diag(reset), np.where(low, 0.9, np.diag(free)))
    np.testing.assert_array_equal(np.tril(reset, -1), np.tril(free, -1))


@settings(derandomize=True, deadline=None, max_examples=15, database=None)
@given(st.floats(0.01, 100), st.floats(0.1, 10))
def test_scaling_lam_and_gamma_together_changes_nothing(scale, lam):
    one = jilc.AdaptiveILC(lam=lam)
    other = one.replace(lam=scale**2 * lam, gamma=scale * one.gamma)
    errors = [jilc.simulate(cases.problem(), each, cases.TRIALS).rms_error for each in (one, other)]
    np.testing.assert_allclose(*errors, rtol=1e-9)


def test_the_three_forms_of_theta0_agree():
    forms = (0.9, np.full(cases.T, 0.9), np.tril(np.full((cases.T, cases.T), 0.9)))
    runs = [jilc.simulate(cases.problem(), jilc.AdaptiveILC(theta0=form), cases.TRIALS) for form in forms]
    for run in runs[1:]:
        np.testing.assert_allclose(run.u, runs[0].u, rtol=1e-12)


def test_a_negative_gain_mirrors_the_input():
    run = jilc.simulate(cases.problem(), jilc.AdaptiveILC(), cases.TRIALS)
    mirrored = jilc.simulate(cases.problem(b=-1.0), jilc.AdaptiveILC(theta0=-0.9), cases.TRIALS)
    np.testing.assert_allclose(mirrored.u, -run.u, rtol=1e-12)


@pytest.mark.parametrize(
    ("fields", "cause"),
    [
        ({"lam": 0}, "lam must be positive"),
        ({"lam": np.nan}, "lam must be finite"),
        ({"mu1": np.inf}, "mu1 must be finite"),
        ({"mu2": -1e-3}, "mu2 must be non-negative"),
        ({"gamma": 0.8}, "gamma must be a vector or a matrix"),
        ({"gamma": (0.8, -0.1)}, r"gamma\[1\] is -0.1"),
        ({"lam": "one"}, "lam must be real numbers"),
        ({"theta0": 0.0}, "non-zero"),
        ({"theta0": np.ones((3, 4))}, r"lifted matrix \[12, 12\]"),
        ({"theta_max": 1e-3}, "at least epsilon"),
        ({"lam": np.ones(5)}, "lam has shape .5,., but the trial has T = 12"),
    ],
)
def test_bad_parameters_are_named(fields, cause):
    with pytest.raises(jilc.InputError, match=cause):
        jilc.simulate(cases.problem(), jilc.AdaptiveILC(**fields))
