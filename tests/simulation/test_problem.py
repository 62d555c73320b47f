import numpy as np
import pytest

import jilc
from tests import cases


@pytest.mark.long(compiling=True)
@pytest.mark.parametrize("delay", range(1, 10))
def test_a_delay_is_a_shorter_problem(delay):
    """It leaves out the samples that no input can reach, and then converges as without the delay."""
    reference = np.r_[np.full(delay, 7.0), cases.REFERENCE]
    late = jilc.Problem(jilc.Delayed(cases.problem().plant, delay), reference)
    assert late.delay == delay
    errors = [jilc.simulate(each, jilc.AdaptiveILC(), 40).rms_error for each in (late, cases.problem())]
    np.testing.assert_allclose(*errors, rtol=1e-6, atol=1e-14)
    assert errors[0][-1] < 1e-6


def test_the_learner_is_told_what_was_applied():
    limits = jilc.Limits(u_max=0.4, rate=0.1)
    history = jilc.simulate(cases.problem(limits=limits), jilc.PILC(0.8), 4, history=True).history
    assert history.u.max() == 0.4 and np.abs(np.diff(history.u, prepend=0)).max() == pytest.approx(0.1)
    for k in range(4):
        wanted = history.u[k] + 0.8 * (cases.REFERENCE - history.y[k])[1:]
        np.testing.assert_allclose(history.u[k + 1], limits.apply(wanted), atol=1e-14)


def test_noise_reaches_the_learner_but_not_the_score():
    noise = np.full((2, cases.T), 0.25)
    run = jilc.simulate(cases.problem(a=0.0), jilc.PILC(1.0), 1, jilc.Realization(noise=noise))
    np.testing.assert_allclose(run.rms_error, [np.sqrt(0.5), 0.25])


def test_feedforward_is_learned_around_an_unstable_plant():
    problem = cases.problem(a=1.5, feedback=jilc.Feedback.pid(1.2, dt=1.0))
    run = jilc.simulate(problem, jilc.AdaptiveILC(), 60)
    np.testing.assert_allclose(run.u, cases.REFERENCE[1:] - 1.5 * cases.REFERENCE[:-1], atol=1e-6)


def test_the_lifted_jacobian_has_its_closed_form():
    np.testing.assert_allclose(jilc.linearise(cases.problem(a=0.8, b=2.0)), cases.lifted(0.8, 2.0))


def test_the_secant_matrix_meets_lemma_1():
    problem, (u_i, u_j) = jilc.examples.smooth(), np.random.default_rng(0).normal(size=(2, 50))
    theta = np.asarray(jilc.secant_matrix(problem, u_i, u_j))
    change = jilc.respond(problem, u_i) - jilc.respond(problem, u_j)
    np.testing.assert_allclose(theta @ (u_i - u_j), change[1:], atol=1e-8)
    assert not np.triu(theta, 1).any() and 0.4 <= np.diag(theta).min() <= np.diag(theta).max() <= 1.8


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: cases.problem(u0=np.zeros(13)), "u0 has 13 samples"),
        (lambda: cases.problem().replace(reference=[0, np.nan]), r"reference\[1\] is nan"),
        (lambda: cases.problem().replace(referense=[0, 1]), "Did you mean 'reference'"),
        (lambda: jilc.Bounds(-1, 1), r"\(A1\)"),
        (lambda: jilc.simulate(cases.problem(), jilc.AdaptiveILC), "must be a learner"),
        (lambda: jilc.simulate(cases.problem(), jilc.PILC(1), -1), "trials"),
        (lambda: jilc.simulate(cases.problem(), jilc.PILC(1), 3, cases.NOISE), "needs a key"),
        (lambda: jilc.simulate(cases.problem(), jilc.PILC(1), 3, jilc.Realization(delta=[0])), r"\(4,\)"),
        (lambda: jilc.simulate(cases.problem(), jilc.PILC(1), 10**10), r"would need about [\d,.]+ GiB"),
    ],
)
def test_bad_input_is_named(make, cause):
    with pytest.raises(jilc.InputError, match=cause):
        make()
