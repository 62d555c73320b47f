import json

import numpy as np
import pytest
from hypothesis import given, settings, strategies as st

import jilc
from jilc.rigs.guards import within
from tests import cases


def run(rig, trials, gain=1.0):
    for _ in range(trials):
        rig.tell(cases.lifted(b=gain) @ rig.ask())
    return rig


def new(learner=None, **options):
    return jilc.Rig(learner or jilc.AdaptiveILC(), cases.REFERENCE, **options)


def test_the_default_limit_lets_table_1_finish():
    problem = jilc.examples.paper()
    rig = jilc.Rig(jilc.AdaptiveILC(), problem.reference)
    for _ in range(300):
        rig.tell(jilc.respond(problem, rig.ask()))
    assert rig.trials[100].max_error == pytest.approx(4.2599676601806635e-06, rel=1e-4)


def test_undo_forgets_what_the_trial_taught_and_keeps_it_on_file(tmp_path):
    rig = run(new(), 3)
    rig.tell(np.full(cases.T, 0.3))
    rig.undo()
    run(rig, 3).save(tmp_path / "rig.json")
    rig = jilc.Rig.load(tmp_path / "rig.json")
    np.testing.assert_array_equal(run(rig, 1).ask(), run(new(), 7).ask())
    assert rig.undone[0].y.tolist() == [0.3] * cases.T


def test_it_learns_from_what_was_applied():
    rig = new(jilc.PILC(0.5))
    rig.tell(np.zeros(cases.T + 1), u=np.full(cases.T, 0.25))
    np.testing.assert_allclose(rig.ask(), 0.25 + 0.5 * cases.REFERENCE[1:])


def test_it_stops_on_growth_and_offers_the_best_input():
    rig = run(new(jilc.PILC(0.5), growth_limit=2), 3)
    best = rig.trials[2].u
    run(rig, 1, gain=5.0)
    with pytest.raises(jilc.RigStopped, match=r"trial 3.* more than 2 times") as stop:
        rig.ask()
    np.testing.assert_array_equal(stop.value.best_input, best)
    with pytest.raises(jilc.InputError, match="limit that it meets"):
        rig.resume(2.5)
    rig.resume(10)
    assert rig.stopped is None and len(rig.trials) == 4


def test_an_input_that_is_not_finite_is_never_handed_out(tmp_path):
    rig = new(jilc.PILC(1e300), growth_limit=None)
    rig.tell(np.full(cases.T, 1e10), accept=True)
    rig.save(tmp_path / "rig.json")
    assert "not finite" in jilc.Rig.load(tmp_path / "rig.json").stopped
    rig.undo()
    assert not rig.ask().any()


@settings(derandomize=True, deadline=None, database=None)
@given(st.lists(st.floats(-1e6, 1e6), min_size=1, max_size=20), st.floats(1e-3, 10), st.floats(-5, 5))
def test_limits_hold_to_the_last_bit(wanted, rate, low):
    limits = jilc.Limits(low, low + 3, rate, rest=low)
    u = within(limits, np.array(wanted))
    assert low <= u.min() and u.max() <= low + 3 and np.abs(np.diff(u, prepend=low)).max() <= rate


def test_limits_hold_on_the_first_and_the_best_input():
    rig = new(u0=5.0, limits=jilc.Limits(u_max=1.0))
    assert rig.ask().max() == 1
    rig.tell(cases.REFERENCE, u=np.full(cases.T, 9.0), accept=True)
    assert rig.ask().max() == rig.best_input().max() == 1


@pytest.mark.parametrize(
    ("y", "cause"),
    [
        (np.zeros(5), "Found 5 samples"),
        (np.r_[np.zeros(4), np.nan, np.zeros(7)], "Row 5"),
        (np.zeros((cases.T, 2)), "one signal"),
        (np.zeros(cases.T), "already handed in, as trial 0"),
    ],
)
def test_a_refused_log_changes_nothing(y, cause):
    rig = run(new(), 2)
    with pytest.raises(jilc.InputError, match=cause):
        rig.tell(y)
    np.testing.assert_array_equal(run(rig, 2).ask(), run(new(), 4).ask())


def test_a_machine_may_really_repeat_itself():
    rig = run(new(), 1, gain=0.0)
    rig.tell(np.zeros(cases.T), repeat=True)
    assert len(rig.trials) == 2


def test_a_stale_rig_does_not_overwrite_a_newer_one(tmp_path):
    new().save(tmp_path / "rig.json")
    one, other = jilc.Rig.load(tmp_path), jilc.Rig.load(tmp_path)
    run(one, 2).save(tmp_path)
    with pytest.raises(jilc.InputError, match="has changed"):
        run(other, 1).save(tmp_path)
    assert len(jilc.Rig.load(tmp_path).trials) == 2


def test_version_1_opens_whole(fixtures):
    rig = jilc.Rig.load(fixtures / "rig_v1")
    assert (len(rig.trials), len(rig.undone), rig.dt, rig.trials[1].note) == (3, 1, 0.1, "second")
    assert rig.summary()["limits"] == {"u_min": -1, "u_max": 1, "rate": np.inf, "rest": 0}
    np.testing.assert_allclose(run(rig, 2).ask(), run(new(limits=jilc.Limits(-1, 1)), 5).ask(), rtol=1e-10)


@pytest.mark.parametrize(
    ("damage", "cause"),
    [
        (lambda d: d.update(version=8), "Upgrade"),
        (lambda d: d["trials"].pop(), "count"),
        (lambda d: d["trials"][0].update(y=[1, 2]), "2 samples"),
        (lambda d: d["trials"][0].pop("undone"), "'undone' is missing"),
        (lambda d: d["limits"].pop("u_max"), "'u_max' is missing"),
        (lambda d: d.update(next_input=[None] * cases.T), "next_input"),
    ],
)
def test_damage_is_named(fixtures, tmp_path, damage, cause):
    document = json.loads((fixtures / "rig_v1" / "rig.json").read_text())
    damage(document)
    (tmp_path / "rig.json").write_text(json.dumps(document))
    with pytest.raises(jilc.InputError, match=cause):
        jilc.Rig.load(tmp_path)
