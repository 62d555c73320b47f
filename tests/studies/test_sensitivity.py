"""Why a study spreads: its drawn parameters, the shares of its variance, and the chance of a large error."""

import csv
import re

import jax.numpy as jnp
import numpy as np
import pytest
import scipy

import jilc
from tests import cases


def ishigami(t, y, u, p):
    a, b, c = p["a"], *p["pair"]
    return u[0] + 20 + jnp.sin(a) + 7 * jnp.sin(b) ** 2 + 0.1 * c**4 * jnp.sin(a) + p["fixed"]


@pytest.fixture(scope="module")
def found():
    """One step and no learning, so that the error is 20 + Ishigami's function + w."""
    plant = jilc.NARX(ishigami, 0, 0, params={"a": 0.0, "pair": np.zeros(2), "fixed": 0.0})
    uncertain = jilc.Disturbance(w=2.0, noise=0.1, params={"a": np.pi, "pair": np.pi})
    return jilc.study(jilc.Problem(plant, [0.0, 0.0]), jilc.PILC(0.0), 0, uncertain, samples=8000)


def test_the_shares_match_the_closed_form(found):
    first, both, second, w = (1 + 0.1 * np.pi**4 / 5) ** 2 / 2, 0.01 * np.pi**8 * 8 / 225, 49 / 8, 4 / 3
    parts = {
        "plant.a": (first + both, first),
        "plant.pair[0]": (second, second),
        "plant.pair[1]": (both, 0),
        "w": (w, w),
        "noise": (0, 0),
    }
    shares = found.sensitivity().shares
    assert list(shares) == list(parts)
    for name, variances in parts.items():
        for share, truth in zip(shares[name], np.array(variances) / (first + both + second + w), strict=True):
            assert share.high - share.low < 0.06
            assert abs(share.value - truth) <= 0.8 * (share.high - share.low)  # Three standard errors.


def test_the_drawn_parameters_are_those_of_the_runs_and_are_exported(found, tmp_path):
    for index in (0, 4321):
        drawn = found.realization(index)
        np.testing.assert_allclose(found.params["pair"][index], drawn.params["pair"], rtol=1e-14)
        output = ishigami(0, None, [0], {name: x[index] for name, x in found.params.items()}) + drawn.w[0, 0]
        assert found.final_rms[index] == pytest.approx(float(output))
    for name in ("study.csv", "study.npz"):
        found.export(tmp_path / name)
    rows = list(csv.DictReader((tmp_path / "study.csv").read_text().splitlines()))
    assert [name for name in rows[0] if "plant" in name] == ["plant.a", "plant.pair[0]", "plant.pair[1]"]
    assert [float(row["plant.pair[1]"]) for row in rows] == found.params["pair"][:, 1].tolist()
    assert np.array_equal(np.load(tmp_path / "study.npz")["plant.pair"], found.params["pair"])


@pytest.mark.parametrize("tolerance", [0.0, 33.0, 99.0])
def test_the_chance_of_a_larger_error_has_the_exact_interval(found, tolerance):
    truth = scipy.stats.binomtest(int(np.sum(found.final_rms > tolerance)), found.samples)
    assert found.exceeds(tolerance) == pytest.approx((truth.statistic, *truth.proportion_ci()), rel=1e-6)


def test_diverged_runs_are_ranked():
    models = {"a": np.array([0.0, 0.0]), "b": np.array([1.0, 500.0])}
    study = jilc.study(cases.problem(), jilc.PILC(0.5), 6, jilc.Disturbance(1e-3, models=models), 64)
    assert study.exceeds(1e9) == study.diverged_share and 0 < study.diverged.sum() < 64
    shares = study.sensitivity()
    assert shares.scale == "rank" and list(shares.shares) == ["models", "w"]
    with pytest.raises(jilc.InputError, match="no variance"):
        study.sensitivity(scale="log")


def test_nothing_random_has_no_sensitivity():
    study = jilc.study(cases.problem(), jilc.PILC(0.5), cases.TRIALS, samples=20)
    assert study.params is None and study.exceeds(0.0) == (1, 1, 1)
    with pytest.raises(jilc.InputError, match="Nothing is random"):
        study.sensitivity()


def test_the_command_ranks_the_sources(cli, tmp_path):
    options = ("--learner", "PILC", "--trials", 6, "--samples", 64, "--tolerance", 0.1, "--sensitivity")
    shown = cli("study", "smooth", "--w", 0.2, *options)
    assert shown.code == 0 and "chance of ending above 0.1" in shown.out
    assert re.findall(r"^ *(w|delta) ", shown.out, re.MULTILINE) == ["w", "delta"]
    assert (tmp_path / "jilc-out/sensitivity.png").is_file()
