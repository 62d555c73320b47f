"""A rig that has outgrown one file."""

import json
import shutil
from unittest import mock

import numpy as np
import pytest
import scipy

import jilc
from jilc.rigs import archive, learning, rig_file
from tests import cases


def run(one, trials):
    for _ in range(trials):
        u = one.ask()
        noise = np.random.default_rng(len(one.trials)).normal(0, 0.01, len(u))
        one.tell(scipy.signal.lfilter([1], [1, -0.5], u) + noise)
    return one


def new(trials):
    return run(jilc.Rig(jilc.AdaptiveILC(band=3), cases.REFERENCE), trials)


@pytest.fixture
def path(tmp_path):
    new(70).save(tmp_path / "rig.json")
    return tmp_path / "rig.json"


def test_a_trial_is_handed_in_without_reading_or_rewriting_the_others(path):
    before = {file: file.stat().st_ino for file in path.parent.glob("*.trials/*") if "state" not in file.name}
    with (
        mock.patch.object(learning, "compiled_update", wraps=learning.compiled_update) as updates,
        mock.patch.object(archive._Stored, "__getattr__", side_effect=AttributeError),
    ):
        run(jilc.Rig.load(path), 1).save(path)
    assert updates.call_count == 1 and len(before) == 70
    assert all(file.stat().st_ino == inode for file, inode in before.items())
    np.testing.assert_array_equal(jilc.Rig.load(path).ask(), new(71).ask())


def test_an_undo_and_a_lost_state_are_mended_by_replay(path):
    loaded = jilc.Rig.load(path)
    loaded.undo()
    np.testing.assert_array_equal(run(loaded, 2).ask(), new(71).ask())
    next(path.parent.glob("*.trials/state-*")).write_bytes(b"lost")
    np.testing.assert_array_equal(run(jilc.Rig.load(path), 1).ask(), new(71).ask())


@pytest.mark.parametrize("fails_at", range(3))
def test_a_crash_at_any_write_leaves_the_old_rig(path, fails_at):
    calls = iter(range(9))

    def crashing(write):
        def call(*arguments):
            if next(calls) == fails_at:
                raise KeyboardInterrupt
            return write(*arguments)

        return call

    with (
        mock.patch.object(archive, "write_atomically", crashing(archive.write_atomically)),
        mock.patch.object(rig_file, "write_document", crashing(rig_file.write_document)),
        pytest.raises(KeyboardInterrupt),
    ):
        run(jilc.Rig.load(path), 1).save(path)
    run(jilc.Rig.load(path), 1).save(path)
    np.testing.assert_array_equal(jilc.Rig.load(path).ask(), new(71).ask())


def test_a_missing_or_changed_trial_is_named(path):
    first = path.parent / "rig.json.trials" / f"{jilc.Rig.load(path).trials[0].digest}.npz"
    np.savez(first, asked=np.zeros(cases.T), y=np.ones(cases.T))
    with pytest.raises(jilc.InputError, match="content has changed"):
        _ = jilc.Rig.load(path).trials[0].y
    first.unlink()
    with pytest.raises(jilc.InputError, match="copy the two together"):
        jilc.Rig.load(path)


@pytest.mark.parametrize("name", ["rig_v1/rig.json", "rig_v2.json"])
def test_an_old_rig_moves_into_an_archive_whole(fixtures, tmp_path, name):
    path, old = shutil.copy(fixtures / name, tmp_path / "rig.json"), jilc.Rig.load(fixtures / name)
    with mock.patch.object(rig_file, "_MOST_TRIALS", 0):
        jilc.Rig.load(path).save(path)
    moved = jilc.Rig.load(path)
    assert json.loads(path.read_text())["version"] == 3 and moved.summary() == old.summary()
    for one, other in zip(moved.trials + moved.undone, old.trials + old.undone, strict=True):
        np.testing.assert_array_equal(np.r_[one.asked, one.u, one.y], np.r_[other.asked, other.u, other.y])
    np.testing.assert_array_equal(run(moved, 1).ask(), run(old, 1).ask())


def test_version_3_opens(fixtures, tmp_path):
    shutil.copytree(fixtures / "rig_v3", tmp_path, dirs_exist_ok=True)
    np.testing.assert_allclose(run(jilc.Rig.load(tmp_path), 1).ask(), new(4).ask(), rtol=1e-10)
    stored = jilc.load(fixtures / "learner_v3.json")
    assert stored.limits.u_max == 0.4 and stored.y_max == 0.7
    assert float(jilc.simulate(cases.problem(), stored, 3).y.max()) == pytest.approx(0.7)
