import numpy as np
import pytest

import jilc
from tests import cases


@pytest.mark.long
def test_each_point_of_a_sweep_is_a_study():
    learner, grid = jilc.AdaptiveILC(theta_max=1.0), {"lam": [0.5, 1.0, 2.0], "w": [0.0, 0.05]}
    found = jilc.sweep(cases.problem(), learner, grid, cases.TRIALS, cases.NOISE, samples=5)
    one = jilc.study(cases.problem(), learner.replace(lam=2), cases.TRIALS, cases.NOISE.replace(w=0.05), 5)
    np.testing.assert_allclose(found.final_rms[2, 1], one.final_rms, rtol=1e-10)
    np.testing.assert_allclose(found.margin[:, 0], np.log(np.array(grid["lam"]) / (0.8 * 0.94)))
    assert found.plot().get_xscale() == "log"


def test_a_sweep_of_a_plant_parameter_maps_divergence():
    gains = np.array([0.5, 1.5, 30.0])
    found = jilc.sweep(cases.problem(a=0.0), jilc.PILC(1.0), {"plant.b": gains}, 8)
    np.testing.assert_allclose(found.score(), [*np.sqrt(0.5) * (1 - gains[:2]) ** 8, np.inf])
    assert found.diverged_share.tolist() == [0, 0, 1] and found.margin is None
    assert "some diverged" in found.plot().get_legend_handles_labels()[1]


@pytest.mark.parametrize(
    ("grid", "cause"),
    [({"lamb": [1]}, "Did you mean 'lam'"), ({"lam": [1, -1]}, "positive"), ({}, "one or two")],
)
def test_a_bad_sweep_is_named(grid, cause):
    with pytest.raises(jilc.InputError, match=cause):
        jilc.sweep(cases.problem(), jilc.AdaptiveILC(), grid)


def test_the_search_reaches_a_worst_case_that_is_known():
    """With y = u + w and Δu = e, the error is w_{k-1} - w_k: at worst twice the bound."""
    found = jilc.worst_case(cases.problem(a=0.0), jilc.PILC(1.0), 3, jilc.Disturbance(w=0.1), starts=2)
    assert found.lower_bound == pytest.approx(0.2) and "lower bound" in str(found)


@pytest.mark.long
def test_the_search_beats_ten_thousand_random_disturbances():
    setting = (jilc.examples.smooth(), jilc.AdaptiveILC(), 15, cases.NOISE)
    found = jilc.worst_case(*setting, starts=2)
    assert found.lower_bound > jilc.study(*setting, samples=10_000).final_rms.max()
    assert max(np.abs(found.realization.w).max(), np.abs(found.realization.delta).max()) <= 0.01


def test_a_gaussian_has_no_worst_case():
    with pytest.raises(jilc.InputError, match="no bounds"):
        jilc.worst_case(cases.problem(), jilc.PILC(1.0), 3, jilc.Disturbance(w=0.1, kind="gaussian"))
