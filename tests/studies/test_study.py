import shutil

import numpy as np
import pytest
from scipy import stats

import jilc
from jilc.studies.statistics import estimate, share
from tests import cases


def study(samples=37, kp=0.6, **options):
    return jilc.study(cases.problem(), jilc.PILC(kp), cases.TRIALS, cases.NOISE, samples, **options)


def test_a_realization_depends_on_the_seed_and_its_index_alone():
    whole = study()
    np.testing.assert_array_equal(study(chunk=5).rms_error, whole.rms_error)
    np.testing.assert_allclose(study(1).rms_error, whole.rms_error[:1], rtol=1e-12)
    assert len({*whole.final_rms, *study(seed=1).final_rms}) == 74


def test_the_residual_error_has_its_closed_form():
    """With y = u + w and Δu = kp·e, the error settles at a variance of 2σ²/(2 - kp)."""
    noise = jilc.Disturbance(w=0.1, kind="gaussian")
    found = jilc.study(cases.problem(a=0.0), jilc.PILC(0.5), 30, noise, 2000)
    assert np.mean(found.final_rms**2) == pytest.approx(0.02 / 1.5, rel=0.03)


def test_diverged_realizations_stay_in_the_statistics():
    """Δu = e diverges on y = b·u when b > 2."""
    spread = jilc.Disturbance(models={"a": np.zeros(4), "b": np.array([0.5, 0.9, 1.2, 12.0])})
    found = jilc.study(cases.problem(), jilc.PILC(1.0), 20, spread, 64)
    unstable = [found.realization(i).params["b"] > 2 for i in range(64)]
    np.testing.assert_array_equal(found.diverged, unstable)
    assert found.diverged_share.low < 0.25 < found.diverged_share.high
    assert found.score().value == found.score("mean").value == found.bands()[2, -1] == np.inf
    assert np.isfinite(found.score("median").value) and np.isinf(found.trials_to(1e-3)[found.diverged]).all()
    assert found.replay(found.worst).status.diverged_at == found.diverged_at[found.worst] > 0


def test_trials_to_a_tolerance():
    found = jilc.study(cases.problem(a=0.0), jilc.PILC(0.5), 20, samples=3)
    assert found.trials_to(np.sqrt(0.5) / 1000).tolist() == [10, 10, 10]


@pytest.mark.parametrize(
    ("statistic", "truth"),
    [
        ("geometric", 1.0),
        ("median", 1.0),
        ("mean", np.exp(0.125)),
        ("tail", stats.lognorm(0.5).expect(lb=stats.lognorm(0.5).ppf(0.9), conditional=True)),
    ],
)
def test_intervals_cover_the_truth(statistic, truth):
    draws = np.random.default_rng(0).lognormal(0, 0.5, (300, 1000))
    covered = [found.low <= truth <= found.high for found in (estimate(row, statistic) for row in draws)]
    assert 0.91 < np.mean(covered) < 0.99


def test_a_share_has_the_exact_interval():
    assert share(np.arange(50) < 3)[1:] == pytest.approx(stats.binomtest(3, 50).proportion_ci())


def test_exports_hold_every_digit(tmp_path):
    found = study()
    found.export(tmp_path / "study.csv")
    found.export(tmp_path / "study.npz")
    table = np.genfromtxt(tmp_path / "study.csv", delimiter=",", names=True)
    np.testing.assert_array_equal(table["final_rms"], found.final_rms)
    np.testing.assert_array_equal(np.load(tmp_path / "study.npz")["rms_error"], found.rms_error)


def test_a_checkpoint_is_extended_and_repaired(tmp_path):
    study(37, chunk=10, checkpoint=tmp_path)
    (tmp_path / "chunk-0000000020.npz").write_bytes(b"PK cut off")
    reports = []
    resumed = study(50, chunk=10, checkpoint=tmp_path, progress=lambda done, text: reports.append(done))
    assert reports == [0.6, 0.8, 1.0]
    np.testing.assert_array_equal(resumed.rms_error, study(50).rms_error)
    with pytest.raises(jilc.InputError, match="another study"):
        study(kp=0.7, checkpoint=tmp_path)


def test_a_checkpoint_of_version_1_resumes(fixtures, tmp_path):
    shutil.copytree(fixtures / "checkpoint_v1", tmp_path / "kept")
    reports = []
    resumed = study(chunk=20, checkpoint=tmp_path / "kept", progress=lambda *report: reports.append(report))
    assert len(reports) == 1
    np.testing.assert_allclose(resumed.rms_error, study().rms_error, rtol=1e-10)


def test_too_large_a_study_is_refused_with_its_size():
    with pytest.raises(jilc.InputError, match=r"about 2,011\.7 GiB"):
        study(10**10)
