import json
import os

import numpy as np
import pytest

import jilc


def test_version_1_opens_whole(fixtures):
    learner = jilc.load(fixtures / "learner_v1.json")
    assert (type(learner), float(learner.cutoff), learner.order, learner.delay) == (jilc.QFilter, 0.3, 3, 1)
    inner = {name: np.asarray(value).tolist() for name, value in learner.learner.arguments().items()}
    assert inner == {
        "delay": 1,
        "lam": [1.0, 2.0, 3.0],
        "gamma": [0.8, 0.14, 0.06],
        "mu1": 1.0,
        "mu2": 0.001,
        "epsilon": 0.01,
        "theta0": -0.9,
        "theta_max": np.inf,
    }


def test_version_2_opens_whole(fixtures):
    learner = jilc.load(fixtures / "learner_v2.json")
    assert learner.cutoff == 0.3 and learner.learner.lam == 2
    assert learner.learner.anneal.tolist() == [[1, 1, 1], [1, 2, 3], [4, 5, 6.5]]


@pytest.mark.parametrize(("anneal", "version"), [(None, 1), ([1, 2], 2)])
def test_the_oldest_version_that_holds_the_learner_is_written(tmp_path, anneal, version):
    jilc.save(tmp_path / "learner.json", jilc.QFilter(jilc.PILC(1.0, anneal=anneal), 0.5))
    assert json.loads((tmp_path / "learner.json").read_text())["version"] == version
    assert np.array_equal(jilc.load(tmp_path / "learner.json").learner.anneal, anneal)


@pytest.mark.parametrize(
    ("damage", "cause"),
    [
        (lambda d: d.update(version=99), "newer than this jilc"),
        (lambda d: d.update(version=2), "'anneal' of AdaptiveILC is missing"),
        (lambda d: d.pop("format"), "format"),
        (lambda d: d.pop("learner"), "missing"),
        (lambda d: d["learner"].pop("mu1"), "'mu1' of AdaptiveILC is missing"),
        (lambda d: d["learner"].update(lamm=1), "Did you mean 'lam'"),
        (lambda d: d["learner"].update(lam=-1), "lam must be positive"),
        (lambda d: d["learner"].update(lam=None), "lam must be real"),
        (lambda d: d["learner"].update(gamma=[[1, 2], [3]]), "equal length"),
        (lambda d: d["learner"].update(type="os.system"), "Unknown learner type"),
    ],
)
def test_damage_is_named(tmp_path, damage, cause):
    path = tmp_path / "learner.json"
    jilc.save(path, jilc.AdaptiveILC())
    document = json.loads(path.read_text())
    damage(document)
    path.write_text(json.dumps(document))
    with pytest.raises(jilc.InputError, match=cause):
        jilc.load(path)


def test_a_file_cut_anywhere_is_refused(fixtures, tmp_path):
    text = (fixtures / "learner_v1.json").read_text().rstrip()
    for end in range(0, len(text), 7):
        (tmp_path / "cut.json").write_text(text[:end])
        with pytest.raises(jilc.InputError, match="damaged"):
            jilc.load(tmp_path / "cut.json")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_file_saved_by_a_windows_editor_opens(fixtures, tmp_path, encoding):
    text = (fixtures / "learner_v1.json").read_text()
    (tmp_path / "learner.json").write_text(text, encoding, newline="\r\n")
    assert jilc.load(tmp_path / "learner.json").cutoff == 0.3


def test_a_failed_save_leaves_the_old_file(tmp_path, monkeypatch):
    def full(descriptor):
        raise OSError(28, "No space left on device")

    jilc.save(tmp_path / "learner.json", jilc.PILC(1.0))
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(jilc.InputError, match="No space left"):
        jilc.save(tmp_path / "learner.json", jilc.PILC(2.0))
    assert jilc.load(tmp_path / "learner.json").kp == 1 and len(list(tmp_path.iterdir())) == 1


class Smoothed(jilc.Learner):
    gain: float
    taps: list

    def init(self, u0):
        return None

    def update(self, state, u, e):
        return state, u + self.gain * self.taps.sum() * e


def test_a_users_law_takes_plain_numbers_and_loads_as_arrays(tmp_path):
    jilc.save(tmp_path / "own.json", Smoothed(1, [0.25, 0.25]))
    problem = jilc.examples.smooth()
    found = jilc.simulate(problem, jilc.load(tmp_path / "own.json"), 3).u
    assert found == pytest.approx(jilc.simulate(problem, jilc.PILC(0.5), 3).u)
