"""Laws on several axes, with weights and with short trials, against dense solutions."""

from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jilc
from jilc.learners import models
from jilc.simulation.analysis.survey import survey
from jilc.tuner.starts import given_starts
from tests import cases
from tests.cases import T

LAM, RHO = 0.3, 0.02


def weights_for(outputs):
    drawn = np.random.default_rng(0).uniform(0.5, 3, (T + 1, outputs))
    return np.where(np.arange(T + 1)[:, None] % 3 == 1, 0, drawn)


def dense(problem, lengths, rho=RHO):
    """The norm-optimal input after trials of these lengths."""
    G, (p, m) = cases.blocks(problem), problem.channels.counts
    u = np.zeros(T * m)
    for length in lengths:
        W = np.diag(
            (np.ones(T * p) if problem.weights is None else problem.weights[1:].ravel())
            * (np.arange(T * p) < length * p)
        )
        pull = G.T @ W @ (problem.reference[1:].ravel() - G @ u) - rho * u
        u = u + np.linalg.solve(G.T @ W @ G + (LAM + rho) * np.eye(T * m), pull) * (
            np.arange(T * m) < length * m
        )
    return u.reshape(problem.u0.shape)


def response(problem):
    return jilc.linearise(problem)[:, :, 0]


@pytest.mark.parametrize("shape", [(1, 2), (2, 1), (3, 3)])
@pytest.mark.parametrize("model", [response, lambda problem: problem], ids=["response", "states"])
def test_norm_optimal_matches_a_dense_solution(shape, model):
    problem = cases.axes(*shape)
    run = jilc.simulate(problem, jilc.NormOptimalILC(model(problem), LAM, RHO), 2)
    np.testing.assert_allclose(run.u, dense(problem, [T, T]), atol=1e-10)


@pytest.mark.parametrize(
    ("law", "rho"),
    [
        (lambda p: jilc.NormOptimalILC(jilc.linearise(p), LAM, RHO), RHO),
        (lambda p: jilc.NormOptimalILC(p, LAM, RHO), RHO),
        pytest.param(
            lambda p: jilc.ConstrainedILC(p, LAM, RHO, y_max=[9, 8]),
            RHO,
            marks=pytest.mark.long(compiling=True),
        ),
        pytest.param(lambda p: jilc.NonlinearILC(p, LAM), 0, marks=pytest.mark.long(compiling=True)),
        pytest.param(
            lambda p: jilc.AdaptiveNormOptimalILC(LAM, mu2=0, theta0=response(p)),
            0,
            marks=pytest.mark.long(compiling=True),
        ),
    ],
)
def test_weights_and_short_trials_match_a_dense_solution(law, rho):
    problem = cases.axes(2, 3, weights=weights_for(2) / weights_for(2).max())
    run = jilc.simulate(problem, law(problem), 3, jilc.Realization(lengths=[T, 7, 9, T]))
    np.testing.assert_allclose(run.u, dense(problem, [T, 7, 9], rho), atol=1e-7)


def test_a_long_trial_s_iteration_matches_a_dense_solution():
    problem = cases.axes(3, 2, weights=weights_for(3))
    with mock.patch.object(models, "LONG", 1):
        run = jilc.simulate(
            problem, jilc.NormOptimalILC(response(problem), LAM, RHO), 2, jilc.Realization(lengths=[8, T, T])
        )
    np.testing.assert_allclose(run.u, dense(problem, [8, T]), atol=1e-9)


def test_the_frequency_law_is_norm_optimal_away_from_the_ends():
    problem = cases.axes(2, 2).replace(
        reference=np.outer(np.exp(-(np.linspace(-9, 9, 101) ** 2)), [1, -2]), u0=None
    )
    one, other = (
        jilc.simulate(problem, law(problem, [0.1, 0.3]), 1).u
        for law in (jilc.FrequencyILC, jilc.NormOptimalILC)
    )
    np.testing.assert_allclose(one, other, atol=1e-8)


def test_each_input_keeps_its_own_limit_in_the_plan():
    scales = jilc.Axes(2, 2, input_scales=[3.0, 0.5], output_scales=[2.0, 2.0])
    problem = cases.axes(2, 2, limits=jilc.Limits(u_max=[0.3, 0.4]), feedback=jilc.Feedback(0.1))
    free = problem.replace(limits=None)
    planned = jilc.simulate(free, jilc.ConstrainedILC(free, 1e-3, limits=problem.limits, axes=scales), 2)
    np.testing.assert_allclose(planned.max_by_input[-1], [0.3, 0.4], atol=1e-6)


@pytest.mark.parametrize("band", [None, 3])
def test_blocks_of_one_are_the_paper_s_algorithm(band):
    law = jilc.AdaptiveILC(0.5, mu2=0.2, epsilon=0.7, theta_max=1.05, band=band)
    problem = cases.problem(cases.bent)
    plain, blocks = (
        jilc.simulate(each, law, 8, cases.NOISE, 0, history="estimates")
        for each in (problem, problem.replace(weights=np.ones(T + 1)))
    )
    np.testing.assert_allclose(blocks.history.u, plain.history.u, atol=1e-12)
    np.testing.assert_allclose(blocks.history.theta, plain.history.theta, atol=1e-12)


def test_uncoupled_axes_learn_as_they_do_alone():
    a, b = np.array([0.5, -0.3]), np.array([1.0, 2.0])
    both = jilc.NARX(cases.bent, 0, 0, params={"a": a, "b": b}, inputs=2)
    law = jilc.AdaptiveILC([1.0, 3.0], theta0=np.diag(b), coupling=np.eye(2))
    together = jilc.simulate(jilc.Problem(both, np.outer(cases.REFERENCE, [1, 1])), law, cases.TRIALS)
    for i in range(2):
        alone = jilc.simulate(
            cases.problem(cases.bent, a[i], b[i]), jilc.AdaptiveILC(law.lam[i], theta0=b[i]), cases.TRIALS
        )
        np.testing.assert_allclose(together.rms_by_output[:, i], alone.rms_error, rtol=1e-9)


def test_the_estimate_learns_the_coupling_and_skips_what_was_not_measured():
    problem, lengths = cases.axes(2, 2), jilc.Realization(lengths=[T, T, 5, T, T])
    run = jilc.simulate(problem, jilc.AdaptiveILC(mu1=1e-9, mu2=0), 4, lengths, history="estimates")
    theta, du, dy = run.history.theta, np.diff(run.history.u, axis=0), np.diff(run.history.y, axis=0)
    np.testing.assert_allclose(np.tensordot(theta[2], du[0], 2), dy[0, 1:], atol=1e-6)
    np.testing.assert_array_equal(theta[4, 5:], theta[2, 5:])
    assert theta[2, :, 0, :, 1].any() and not du[2, 5:].any() and du[2, :5].all()


def test_a_law_for_one_axis_runs_on_each():
    class Plain(jilc.Learner):
        def init(self, u0):
            return ()

        def update(self, state, u, e):
            return state, u + 0.5 * e

    problem = cases.axes(2, 2, delay=[0, 2], weights=weights_for(2))
    one, other = (jilc.simulate(problem, law, 3).u for law in (Plain(), jilc.PILC(0.5)))
    np.testing.assert_allclose(one, other, atol=1e-14)


@pytest.mark.long(compiling=True)
@pytest.mark.parametrize(
    "law",
    [
        lambda p, x: jilc.AdaptiveILC(x * jnp.array([1.0, 2.0]), mu1=x, theta0=x * response(p)),
        lambda p, x: jilc.NormOptimalILC(p, x * jnp.array([1.0, 2.0]), x / 50),
        lambda p, x: jilc.FrequencyILC(p, x),
        lambda p, x: jilc.BasisILC(p, lam=x),
    ],
    ids=["adaptive", "norm-optimal", "frequency", "basis"],
)
def test_gradients_match_finite_differences(law):
    base = cases.axes(2, 2, delay=[0, 1])
    levels = jilc.Disturbance(w=0.01, short=0.3)

    def error(x):
        return jilc.simulate(base.replace(weights=weights_for(2) ** x), law(base, x), 3, levels, 1).rms_error[
            -1
        ]

    both = jax.jit(jax.value_and_grad(error))
    assert both(1.0)[1] == pytest.approx(float(both(1 + 1e-6)[0] - both(1 - 1e-6)[0]) / 2e-6, rel=1e-5)


@pytest.mark.long(compiling=True)
def test_fixed_linear_laws_keep_their_test_and_algorithm_1_has_none():
    problem, gain = cases.axes(2, 2), np.array([[0.7, 0.1], [0.0, 0.6]])
    radius = np.abs(np.linalg.eigvals(np.eye(2) - gain @ response(problem)[0])).max()
    found = jilc.certify(problem, jilc.PILC(gain))
    assert found.guaranteed and found.spectral_radius == pytest.approx(radius, rel=1e-2)
    assert not jilc.certify(problem, jilc.PILC(4 * gain)).holds
    late = cases.axes(2, 2, delay=[0, 2])
    assert jilc.certify(late, jilc.NormOptimalILC(late, 0.1)).guaranteed
    assert "one input and one output" in str(paper := jilc.certify(problem, jilc.AdaptiveILC(theta_max=1.0)))
    assert not (paper.holds or paper.guaranteed)
    longer = problem.replace(reference=np.outer(np.sin(np.linspace(0, np.pi, 151)) ** 2, [1, 2]), u0=None)
    spectra = np.fft.rfft(response(longer), 2048, axis=0)
    peak = np.abs(np.linalg.eigvals(np.eye(2) - gain @ spectra)).max()
    assert jilc.certify(longer, jilc.PILC(gain), test="frequency").frequency_gain == pytest.approx(
        peak, rel=1e-3
    )


def test_a_study_replays_and_resumes_with_each_output_s_errors(tmp_path):
    problem, levels = cases.axes(2, 2), jilc.Disturbance(noise=[0.01, 0.02], short=0.5, shortest=0.5)
    found = jilc.study(problem, jilc.PILC(0.5), 4, levels, 5, checkpoint=tmp_path)
    np.testing.assert_allclose(found.rms_by_output[3], found.replay(3).rms_by_output, rtol=1e-10)
    np.testing.assert_array_equal(
        jilc.study(problem, jilc.PILC(0.5), 4, levels, 5, checkpoint=tmp_path).rms_by_output,
        found.rms_by_output,
    )
    lengths = np.asarray(levels.sample(problem, 999, 0).lengths)
    assert lengths.min() == T // 2 and np.mean(lengths < T) == pytest.approx(0.5, abs=0.05)


@pytest.mark.long
def test_tuned_algorithm_1_reaches_round_off_and_ignores_units():
    def bent(t, y, u, p):
        y, u = y[0] / p, u[0]
        return p * jnp.array(
            [
                0.5 * jnp.sin(y[0]) + 0.3 * y[1] + u[0] + 0.8 * u[1],
                0.3 * y[1] + 0.5 * u[1] + 0.2 * jnp.tanh(u[1]) - 0.9 * u[0],
            ]
        )

    def tuned(units, level=0.0):
        problem = jilc.Problem(
            jilc.NARX(bent, 0, 0, params=units, inputs=2), cases.axes(2, 2).reference * units
        )
        noise = jilc.Disturbance(w=level * units)
        found = jilc.tune(problem, None, 25, noise, method="evolution", budget=0.1, advise=False)
        assert found.feasible
        return np.array([last for _, last in found.validation.tuned.by_output.values()]) / units

    assert tuned(np.ones(2)).max() < 1e-11
    plain, *scaled = (tuned(np.array(units), 0.01) for units in ([1.0, 1.0], [1, 1e3], [1e-3, 1]))
    np.testing.assert_allclose(scaled, [plain] * 2, rtol=1e-6)


TWO = np.column_stack([cases.REFERENCE, cases.REFERENCE / 2])


@pytest.mark.parametrize("law", ["AdaptiveILC", "AdaptiveNormOptimalILC"])
def test_a_start_is_derived_where_the_first_gains_are_singular(law):
    """The difference of the inputs acts a sample after their sum, with a gain of -1/2."""
    A, B = np.array([[0.5, 0, 0], [0, 0.5, 0.5], [0, 0, 0]]), np.array([[1, 1], [1, 1], [1, -1.0]])
    problem = jilc.Problem(jilc.from_lti((A, B, np.eye(2, 3), 0, 0.1)), TWO, scales=[1, 1])
    first, apart = given_starts(law, problem, survey(problem).facts)[0].theta0[0], np.array([1, -1]) / 2**0.5
    assert apart @ first @ apart == pytest.approx(-0.5, rel=0.05)


@pytest.mark.long(compiling=True)
def test_an_output_that_no_input_moves_is_named():
    problem = jilc.Problem(
        jilc.from_lti((np.eye(2) / 2, np.array([[1, 0.3], [0, 0]]), np.eye(2), 0, 0.1)), TWO
    )
    with pytest.warns(UserWarning, match="y2 is not learned"):
        found = jilc.tune(problem, "NormOptimalILC", 5, method="evolution", budget=0.02)
    assert "acts only later, or never" in " ".join(found.causes)
