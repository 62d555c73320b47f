import numpy as np
import pytest

import jilc
from tests import cases

LAG = jilc.Problem(jilc.from_lti(([1.0], [1, -0.5], 1.0)), cases.REFERENCE)


def test_the_error_at_the_limit_has_its_closed_form():
    G, wanted = cases.lifted(), cases.REFERENCE[1:]
    left = wanted - G @ np.linalg.solve(G.T @ G + 0.3 * np.eye(cases.T), G.T @ wanted)
    found = jilc.certify(LAG, jilc.NormOptimalILC(G, lam=1.0, rho=0.3))
    assert found.guaranteed and found.limit_error == pytest.approx(np.sqrt(np.mean(left**2)))


@pytest.mark.parametrize("kp", [1.8, 1.9])
def test_the_peak_growth_is_that_of_a_run(kp):
    problem = LAG.replace(plant=jilc.from_lti(([1.0], [1, -0.2], 1.0)), reference=cases.REFERENCE + 1)
    errors = jilc.simulate(problem, jilc.PILC(kp), 1000, blowup=np.inf).rms_error
    growth = float(errors.max() / errors[0])
    assert growth > 10 and jilc.certify(problem, jilc.PILC(kp)).peak_growth == pytest.approx(growth, rel=0.01)


def test_rounding_does_not_spoil_the_radius():
    """`numpy.linalg.eigvals` gives 1.066."""
    problem = jilc.examples.servo().replace(reference=np.linspace(0, 1, 101), u0=0)
    found = jilc.certify(problem, jilc.PILC(5, lead=0.02))
    assert found.spectral_radius == pytest.approx(0.881, abs=5e-4) and not found.guaranteed


def test_a_radius_that_rounding_decides_is_not_printed():
    """With this lead, 1 is an eigenvalue of a long Jordan chain."""
    found = jilc.certify(LAG.replace(reference=np.linspace(0, 1, 21), u0=0), jilc.PILC(0.5, lead=1))
    assert found.spectral_radius is None and not found.holds and "left open by rounding" in str(found)


@pytest.mark.long
@pytest.mark.parametrize("rough", [False, True])
def test_a_norm_optimal_law_passes_on_an_unstable_zero(rough):
    problem = jilc.examples.servo3()
    model = jilc.from_lti(([700 * 50], np.polymul([1, 30, 750], [1, 50])), 0.01) if rough else problem.plant
    learner = jilc.NormOptimalILC(jilc.linearise(problem.replace(plant=model)), lam=0.05)
    errors, found = jilc.simulate(problem, learner, 200).rms_error, jilc.certify(problem, learner)
    assert np.all(np.diff(errors) < 0) and found.holds and found.applies
    assert found.peak_growth == pytest.approx(1) and 0.1 * errors[-1] < found.limit_error < errors[-1]


@pytest.mark.parametrize("kp", [0.0, 2.0, np.r_[np.ones(cases.T - 1), 2.0]])
def test_a_radius_of_1_that_learns_nothing_or_never_rests_fails(kp):
    found = jilc.certify(LAG.replace(plant=jilc.from_lti(([1.0], [1, 0], 1.0))), jilc.PILC(kp))
    assert found.spectral_radius == 1 and not found.holds


@pytest.mark.parametrize(
    ("pole", "reference", "kp", "last"),
    [
        pytest.param(0.0, cases.REFERENCE, 1.0, -2e-6, id="a radius just above 1"),
        pytest.param(2.0, np.r_[np.zeros(cases.T - 1), 1, 2], 1.0, 0.0, id="amplified round-off"),
        pytest.param(0.2, np.r_[0, np.ones(cases.T)], 1.7, 0.0, id="an error that rises first"),
    ],
)
def test_a_falling_error_does_not_excuse_every_radius_near_1(pole, reference, kp, last):
    problem = jilc.Problem(jilc.from_lti(([1.0], [1, -pole], 1.0)), reference)
    assert not jilc.certify(problem, jilc.PILC(np.r_[np.full(cases.T - 1, kp), last])).holds


def test_every_drawn_plant_must_pass():
    found = jilc.certify(cases.problem(), jilc.PILC(1.95), disturbance=jilc.Disturbance(params={"b": 0.2}))
    assert not found.holds and 1 < found.spectral_radius <= 1.95 * 1.2 - 1
