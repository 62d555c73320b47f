import numpy as np
import pytest
import scipy

import jilc
from tests import cases

pytestmark = pytest.mark.long(compiling=True)


def by_slsqp(G, e, lam, rows, low, high):
    """The least |e - G·u|² + lam·|u|² with low ≤ rows·u ≤ high."""
    H = G.T @ G + lam * np.eye(len(G))
    found = scipy.optimize.minimize(
        lambda u: (u @ H @ u / 2 - e @ G @ u, H @ u - G.T @ e),
        np.zeros(len(G)),
        jac=True,
        method="SLSQP",
        constraints=scipy.optimize.LinearConstraint(rows, low, high),
        options={"ftol": 1e-13, "maxiter": 500},
    )
    assert found.success
    return found.x


@pytest.mark.parametrize("form", ["matrix", "system"])
def test_it_reaches_the_best_input_within_the_limits(form):
    free = jilc.Problem(jilc.from_lti(([1], [1, 6, 25]), dt=0.02), np.repeat([0.0, 1.0], [40, 61]))
    G = np.asarray(jilc.linearise(free))
    best = scipy.optimize.lsq_linear(G, free.reference[1:], (-60, 60), method="bvls")
    law = jilc.ConstrainedILC(G if form == "matrix" else free, 1e-8)
    run = jilc.simulate(free.replace(limits=jilc.Limits(-60, 60)), law, 5)
    assert float(run.rms_error[-1]) == pytest.approx(np.sqrt(np.mean(best.fun**2)), rel=1e-3)


@pytest.mark.parametrize("form", ["matrix", "system"])
@pytest.mark.parametrize("seed", range(4))
def test_a_step_under_every_kind_of_limit_matches_another_solver(form, seed):
    rng, size = np.random.default_rng(seed), 25
    plant = jilc.from_lti(([1, rng.uniform(-1.5, 1.5)], np.poly(rng.uniform(-0.3, 0.9, 2)), 1.0))
    free = jilc.Problem(plant, np.append(0, np.repeat(rng.normal(size=5), 5)))
    G, e, eye = np.asarray(jilc.linearise(free)), free.reference[1:], np.eye(size)
    ceiling = np.linspace(0.2, 0.5, size) * abs(e).max()
    low, high = np.repeat([-0.4, -0.15, -0.3], size), np.r_[np.repeat([0.5, 0.15], size), ceiling]
    wanted = by_slsqp(G, e, 0.01, np.vstack([eye, eye - np.eye(size, k=-1), G]), low, high)
    law = jilc.ConstrainedILC(G if form == "matrix" else free, 0.01, y_min=-0.3, y_max=ceiling)
    run = jilc.simulate(free.replace(limits=jilc.Limits(-0.4, 0.5, rate=0.15, rest=0.0)), law, 1)
    np.testing.assert_allclose(run.u, wanted, atol=1e-5)
    assert np.isclose(G @ wanted, ceiling).any() or np.isclose(G @ wanted, -0.3).any()


def test_the_controller_s_action_counts_against_the_limits():
    free = cases.problem(feedback=jilc.Feedback.pid(kp=0.3, ki=0.1, dt=1.0))
    best = scipy.optimize.lsq_linear(cases.lifted(), cases.REFERENCE[1:], (-0.4, 0.4), method="bvls")
    run = jilc.simulate(free.replace(limits=jilc.Limits(-0.4, 0.4)), jilc.ConstrainedILC(free, 1e-3), 12)
    assert float(run.rms_error[-1]) == pytest.approx(np.sqrt(np.mean(best.fun**2)), rel=5e-3)


def test_the_input_s_limits_win_over_an_output_that_cannot_be_reached():
    problem = cases.problem(limits=jilc.Limits(-0.2, 0.2))
    run = jilc.simulate(problem, jilc.ConstrainedILC(cases.RESPONSE, 0.1, y_min=5.0), 2)
    np.testing.assert_allclose(run.u, 0.2, atol=1e-5)
