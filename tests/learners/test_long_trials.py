"""The laws that need no T×T matrix give what the dense formulas give."""

import jax
import numpy as np
import pytest
import scipy

import jilc
from tests import cases

PLANTS = {
    "resonant": ([0.3, 0.1], [1, -1.2, 0.8]),
    "unstable zero": ([-1, 1.4], [1, -0.5, 0]),
    "integrating and late": ([0.1], [1, -1, 0, 0]),
}


def linear(name, horizon):
    reference = np.sin(np.linspace(0, 2.2, horizon + 1)) ** 2  # It ends far from rest.
    num, den = PLANTS[name]
    problem = jilc.Problem(jilc.from_lti((num, den, 1.0)), reference)
    impulse = scipy.signal.lfilter(np.pad(num, (len(den) - len(num), 0)), den, np.eye(1, horizon + 1)[0])
    return problem, impulse[1:]


def aligned(problem, response):
    size = problem.horizon - problem.delay
    return np.tril(scipy.linalg.toeplitz(response[problem.delay :]))[:size, :size]


@pytest.mark.long
@pytest.mark.parametrize("name", PLANTS)
@pytest.mark.parametrize("form", ["response", "system"])
def test_norm_optimal_and_gradient_steps_match_the_dense_formulas(name, form):
    problem, response = linear(name, 1100)
    G, e, model = aligned(problem, response), problem.reference[1 + problem.delay :], response
    model, lam, u = response if form == "response" else problem, np.linspace(0.1, 0.3, 1100), np.zeros(len(e))
    for _ in range(2):
        u = u + np.linalg.solve(G.T @ G + np.diag(lam[: len(e)] + 0.01), G.T @ (e - G @ u) - 0.01 * u)
    found = jilc.simulate(problem, jilc.NormOptimalILC(model, lam, 0.01), 2).u
    np.testing.assert_allclose(found[: len(e)], u, atol=1e-7 * abs(u).max())
    found = jilc.simulate(problem, jilc.GradientILC(model, 1e-4), 1).u
    np.testing.assert_allclose(found[: len(e)], 1e-4 * G.T @ e, atol=1e-9)


@pytest.mark.parametrize("den", [[1, -2, 1], [1, -1.9, 1], [1, -1.02, 0]])
def test_the_frequency_law_learns_where_the_response_never_dies_away(den):
    problem = linear("resonant", 80)[0].replace(plant=jilc.from_lti(([1, 0.5], den, 1.0)))
    errors = jilc.simulate(problem, jilc.FrequencyILC(problem, lam=1e-6), 40).rms_error
    assert errors.max() == errors[0] and errors[-1] < 1e-9


@pytest.mark.parametrize("name", PLANTS)
def test_the_frequency_law_never_raises_the_error_of_a_true_model(name):
    problem, _ = linear(name, 80)
    errors = np.asarray(jilc.simulate(problem, jilc.FrequencyILC(problem, lam=1e-3, gain=1.5), 40).rms_error)
    assert np.all(np.diff(errors) < 1e-9) and errors[-1] < 0.01 * errors[0]


def test_away_from_the_ends_the_frequency_law_is_the_regularised_inverse():
    response, e = np.pad([-1, 1.4, 0.3], (0, 397)), np.eye(1, 400, 200)[0]
    H = np.fft.rfft(response)
    wanted = np.fft.irfft(H.conj() / (abs(H) ** 2 + 0.2) * np.fft.rfft(e))
    rig = jilc.Rig(jilc.FrequencyILC(response, lam=0.2), np.append(0, e))
    rig.tell(np.zeros(400))
    np.testing.assert_allclose(rig.ask(), wanted, atol=1e-9)


def test_a_whole_band_is_the_paper_s_law():
    full, banded = (
        jilc.simulate(cases.problem(cases.bent), jilc.AdaptiveILC(band=band), cases.TRIALS, history=True)
        for band in (None, cases.T)
    )
    np.testing.assert_allclose(banded.history.u, full.history.u, atol=1e-12)


def test_a_band_is_the_paper_s_estimator_on_the_latest_inputs():
    band, lam, mu1, mu2, gamma, G = 3, 1.0, 1.0, 1e-3, 0.9, cases.lifted()
    lags = np.subtract.outer(np.arange(cases.T), np.arange(cases.T))
    mask, inputs = (lags >= 0) & (lags < band), [np.zeros(cases.T)]
    theta = 0.9 * mask
    for k in range(5):
        if k:
            du = mask * (inputs[-1] - inputs[-2])[None]
            energy, dy = np.sum(du**2, axis=1), G @ (inputs[-1] - inputs[-2])
            kept = mu1 / (mu1 + mu2) * theta
            theta = kept + ((dy - np.sum(kept * du, axis=1)) / (mu1 + mu2 + energy))[:, None] * du
        e, step = cases.REFERENCE[1:] - G @ inputs[-1], np.zeros(cases.T)
        for t in range(cases.T):
            step[t] = gamma**2 * theta[t, t] * (e[t] - theta[t] @ step) / (lam + (gamma * theta[t, t]) ** 2)
        inputs.append(inputs[-1] + step)
    found = jilc.simulate(cases.problem(), jilc.AdaptiveILC(gamma=[gamma], band=band), 5).u
    np.testing.assert_allclose(found, inputs[-1], atol=1e-10)


def largest_array(jaxpr):
    sizes = (np.prod(getattr(v.aval, "shape", ()), dtype=float) for step in jaxpr.eqns for v in step.outvars)
    return max([*sizes, *map(largest_array, jax.extend.core.subjaxprs(jaxpr))], default=0)


@pytest.mark.long
def test_nothing_on_a_long_trial_is_square():
    stage = jilc.examples.stage(20_000)
    response = np.asarray(jilc.respond(stage.replace(reference=0 * stage.reference), np.eye(1, 20_000)[0]))[
        1:
    ]
    for law in (
        jilc.AdaptiveILC(band=32),
        jilc.QFilter(jilc.NormOptimalILC(response, 1e-9), 0.2),
        jilc.NormOptimalILC(stage, 1e-9),
        jilc.GradientILC(response, 1.0),
        jilc.FrequencyILC(stage, cutoff=0.2),
        jilc.ConstrainedILC(stage, 1e-9, y_max=0.1),
        jilc.NonlinearILC(stage, 1e-9),
    ):
        program = jax.make_jaxpr(lambda law: jilc.simulate(stage, law, 2).rms_error)(law)
        assert 20_000 <= largest_array(program.jaxpr) < 500 * 20_000
