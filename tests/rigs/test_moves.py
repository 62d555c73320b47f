"""A rig on several axes, with trials that are cut short, and with a reference that changes."""

import json
import shutil

import numpy as np
import pytest

import jilc
from tests import cases
from tests.cases import REFERENCE, T


def machine(u):
    lags = np.subtract.outer(np.arange(len(u)), np.arange(len(u)))
    return np.r_[0, np.where(lags >= 0, 0.5 ** np.abs(lags), 0) @ u]


def run(rig, trials):
    for _ in range(trials):
        rig.tell(machine(rig.ask()))
    return rig


@pytest.mark.parametrize("trials", [4, 70])
def test_a_reloaded_rig_matches_the_simulation(trials, tmp_path):
    weights = np.arange(T + 1.0) % 3
    problem = cases.axes(2, 2, delay=[0, 2], limits=jilc.Limits(u_max=[0.6, 9]), weights=weights)
    lengths, law = np.resize([T, T, 7, T], trials + 1), problem.fitted(jilc.AdaptiveILC(2.0))
    wanted = jilc.simulate(problem, law, trials, jilc.Realization(lengths=lengths), history=True)
    rig = jilc.Rig(law, problem.reference, limits=problem.limits, weights=weights)
    for k in range(trials):
        rig.tell(jilc.respond(problem, rig.ask())[: lengths[k] + 1], short=True, repeat=True)
        if k < 4 or k > 65:
            rig.save(tmp_path / "rig.json")
            rig = jilc.Rig.load(tmp_path / "rig.json")
    np.testing.assert_allclose(rig.ask(), wanted.u, atol=1e-9)
    np.testing.assert_allclose(rig.rms_error[:2], wanted.rms_error[:2], rtol=1e-9)
    np.testing.assert_allclose(rig.rms_by_output[3], wanted.rms_by_output[3], rtol=1e-9)
    assert [trial.length for trial in rig.trials[:4]] == [None, None, 7, None]


def test_a_short_trial_must_be_declared_and_teaches_only_its_part():
    rig = jilc.Rig(jilc.PILC(0.5), REFERENCE)
    with pytest.raises(jilc.InputError, match="short=True"):
        rig.tell(np.zeros(6))
    with pytest.raises(jilc.InputError, match="ran for 3 steps"):
        rig.tell(np.zeros(6), short=3)
    rig.tell(np.zeros(6), short=6)
    np.testing.assert_array_equal(rig.ask(), np.r_[0.5 * REFERENCE[1:7], np.zeros(T - 6)])


def test_a_short_first_trial_neither_stops_the_rig_nor_hides_growth():
    reference = np.r_[0, 1e-3, 1e-3, np.ones(T - 2)]
    rig = jilc.Rig(jilc.PILC(0.5), reference)
    rig.tell(np.zeros(3), short=True)
    assert not run(rig, 1).stopped and np.array_equal(rig.best_input(), rig.trials[1].u)
    rig.tell(np.full(8, 20.0), short=True)
    assert "trial 1" in rig.stopped


def test_algorithm_1_keeps_its_estimate_for_a_new_reference(tmp_path):
    law, other = (
        jilc.AdaptiveILC(0.1, mu1=1e-4, mu2=0, theta0=2 * np.eye(1, T)[0]),
        0.7 * np.r_[REFERENCE, 0, 0],
    )
    taught, fresh = run(jilc.Rig(law, REFERENCE), 15), jilc.Rig(law.stretched(T + 2), other)
    before = law.estimate(taught._state())
    taught.reference = other
    taught.save(tmp_path / "rig.json")
    taught = jilc.Rig.load(tmp_path / "rig.json")
    assert not taught.ask().any()
    np.testing.assert_allclose(fresh.learner.estimate(taught._state())[:T, :T], before, atol=1e-9)
    assert run(taught, 2).rms_error[-1] < run(fresh, 2).rms_error[-1]
    assert [trial.move for trial in taught.trials] == [0] * 15 + [1] * 2 and len(taught.references) == 2
    assert len(taught.best_input()) == T + 2


def test_coefficients_carry_over_and_a_known_reference_resumes():
    basis = run(jilc.Rig(jilc.BasisILC(0.5 ** np.arange(T), ["position", "velocity"]), REFERENCE), 1)
    basis.change_reference(np.linspace(0, -2, 21) ** 2)
    np.testing.assert_allclose(basis.coefficients, [0.5, 0.75], atol=1e-9)
    assert run(basis, 1).rms_error[-1] < 1e-9
    plain = run(jilc.Rig(jilc.PILC(0.5), REFERENCE), 3)
    learned = plain.ask()
    plain.reference = 2 * REFERENCE
    with pytest.raises(jilc.InputError, match="no longer be undone"):
        plain.undo()
    run(plain, 1).reference = REFERENCE
    np.testing.assert_array_equal(plain.ask(), learned)


def test_a_reference_that_does_not_suit_changes_nothing():
    rig = run(jilc.Rig(jilc.PILC(np.full(T, 0.5)), REFERENCE), 1)
    with pytest.raises(jilc.InputError, match="kp has shape"):
        rig.change_reference(np.ones(5))
    assert len(rig.references) == 1
    rig.tell(np.full(T, 50.0))
    with pytest.raises(jilc.RigStopped):
        rig.reference = 2 * REFERENCE


def test_the_stored_versions_of_several_axes_open_whole(fixtures, tmp_path):
    learner, rig = jilc.load(fixtures / "learner_v4.json"), jilc.Rig.load(fixtures / "rig_v4.json")
    assert learner.basis == ("position", "velocity") and learner.axes.channels.outputs == ("x [m]", "z [m]")
    assert learner.axes.lags.inputs == (0, 1) and learner.axes.output_scales.tolist() == [1, 2]
    assert [(trial.length, trial.move) for trial in rig.trials] == [(None, 0), (8, 0), (None, 1)]
    waiting = rig.ask()
    rig.tell(rig.undo().y)
    np.testing.assert_allclose(rig.ask(), waiting, atol=1e-9)
    fit = jilc.load(fixtures / "fit_v3.json")
    np.testing.assert_allclose(
        cases.blocks(fit.problem(np.zeros((T + 1, 2)))), cases.blocks(cases.axes(2, 1)), atol=0.03
    )
    folder = shutil.copytree(fixtures / "checkpoint_v2", tmp_path / "chunks")
    found = jilc.study(cases.axes(2, 2), jilc.PILC(0.5), 3, cases.NOISE, 2, checkpoint=folder)
    np.testing.assert_array_equal(found.rms_by_output, np.load(next(folder.iterdir()))["rms_by_output"])


@pytest.mark.parametrize(
    ("damage", "cause"),
    [
        (lambda d: d.update(moves=[]), "no reference"),
        (lambda d: d["trials"][1].update(length=99), "'length'"),
        (lambda d: d["trials"][1].update(move=2), "'move'"),
        (lambda d: d["moves"][1].pop("weights"), "'weights' is missing"),
        (lambda d: d["learner"]["axes"]["axes"]["delays"].update(partners=[0, 7]), "delays"),
    ],
)
def test_damage_is_named(fixtures, tmp_path, damage, cause):
    document = json.loads((fixtures / "rig_v4.json").read_text())
    damage(document)
    (tmp_path / "rig.json").write_text(json.dumps(document))
    with pytest.raises(jilc.InputError, match=cause):
        jilc.Rig.load(tmp_path)
