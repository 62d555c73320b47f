import jax
import numpy as np
import pytest

import jilc
from jilc import resources
from jilc.tuner.explain.device_check import Check
from tests import cases


def in_both(compute):
    with resources.using("wide"):
        wide = compute()
    return wide, compute()


@pytest.mark.parametrize(
    "name",
    [
        "adaptive",
        *(
            pytest.param(x, marks=pytest.mark.long(compiling=True))
            for x in ("adaptive norm-optimal", "filtered")
        ),
    ],
)
def test_a_study_is_the_same_in_both(name):
    problem = cases.problem(cases.bent, limits=jilc.Limits(u_max=0.6))
    wide, narrow = in_both(lambda: jilc.study(problem, cases.LEARNERS[name], cases.TRIALS, cases.NOISE, 37))
    np.testing.assert_allclose(wide.rms_error, narrow.rms_error, rtol=1e-10)


def test_the_wide_update_has_no_loop():
    learner, u = jilc.AdaptiveILC(), np.ones((cases.T, 4))
    wide, narrow = in_both(lambda: str(jax.make_jaxpr(lambda u: learner.update(learner.init(u), u, u))(u)))
    assert "triangular_solve" in wide and "scan" not in wide and "scan" in narrow


@pytest.mark.long(compiling=True)
def test_a_tuning_is_the_same_in_both():
    options = {"method": "gradient", "budget": 0.02, "look_ahead": 1, "advise": False}
    wide, narrow = in_both(lambda: jilc.tune(cases.problem(), jilc.AdaptiveILC(), 6, cases.NOISE, **options))
    assert wide.found_by == "gradient" and wide.learner.lam == pytest.approx(narrow.learner.lam, rel=1e-6)


@pytest.mark.long
def test_the_check_of_the_devices_passes(cli):
    outcome = cli("devices", "--samples", 16, "--json")
    assert outcome.code == 0 and [check["ok"] for check in outcome.json["checks"]] == [True] * 6


def test_the_check_of_the_devices_fails_on_a_difference(cli, monkeypatch):
    monkeypatch.setattr("jilc.cli.devices.checks", lambda samples: [Check("a job", "wide", 1, 1, 1e-3)])
    outcome = cli("devices")
    assert outcome.code == 1 and "JAX_PLATFORMS=cpu" in outcome.out


def test_an_unknown_layout_is_refused(monkeypatch):
    monkeypatch.setenv("JILC_LAYOUT", "wied")
    with pytest.raises(jilc.InputError, match="JILC_LAYOUT"):
        resources.is_wide()
