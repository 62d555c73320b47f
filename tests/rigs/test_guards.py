"""Each guard of a rig, in Python and on the command line."""

import json
from pathlib import Path

import numpy as np
import pytest
from scipy import signal

import jilc
from jilc.signals import write_signals
from tests import cases

REFERENCE = np.sin(np.linspace(0, np.pi, 101)) ** 2


def machine(u, gain=1.0):
    noise = np.random.default_rng(u.view(np.uint32)).normal(0, 0.002, len(u) + 1)
    return signal.lfilter([0, 0.5 * gain], [1, -0.7], np.r_[u, 0]) + noise


def run(trials, u0=0.3, rig=None, **options):
    rig = rig or jilc.Rig(jilc.PILC(0.35), REFERENCE, u0, **options)
    for _ in range(trials):
        rig.tell(machine(rig.ask()))
    return rig


def spike(size):
    return lambda y, u: (y + size * (np.arange(101) == 50), u)


@pytest.mark.parametrize("moved", [False, True], ids=["at the start", "after a move"])
@pytest.mark.parametrize(
    ("good_trials", "u0", "damage", "cause"),
    [
        (0, 0.3, lambda y, u: (1000 * y, u), "out of all proportion"),
        (8, 0.3, lambda y, u: (1000 * y, u), "out of all proportion"),
        (0, 0.0, lambda y, u: (200 * y, u), "noise on the output"),
        (0, 0.3, spike(1000), "spike of 1e.03 at t = 50"),
        (1, 0.0, spike(15), "spike of 15 at t = 50"),
        (8, 0.0, spike(15), "spike of 15 at t = 50"),
        (3, 0.0, lambda y, u: (0 * y, u), "stands still"),
        (0, 0.0, lambda y, u: (y, u + 500), "logged input is up to 500"),
        (3, 0.0, lambda y, u: (y, u / 1000), "logged input"),
        (3, 0.0, lambda y, u: (y, u / 10), "logged input"),
        (1, 0.0, lambda y, u: (y, u + 5), "logged input"),
    ],
)
def test_a_suspect_log_is_refused_until_it_is_accepted(good_trials, u0, damage, cause, moved):
    rig = jilc.Rig(jilc.PILC(0.35), 0.5 * REFERENCE if moved else REFERENCE, u0)
    if moved:
        run(2, rig=rig).change_reference(REFERENCE)
    before = (len(run(good_trials, rig=rig).trials), rig.ask())
    log = damage(machine(rig.ask()), rig.ask())
    with pytest.raises(jilc.InputError, match=f"{cause}.*accept=True"):
        rig.tell(*log)
    assert len(rig.trials) == before[0] and np.array_equal(rig.ask(), before[1])
    rig.tell(*log, accept=True)
    assert len(rig.trials) == before[0] + 1


@pytest.mark.parametrize(
    ("start", "logged", "suspect"),
    [
        (298.0, lambda y: y - 273, True),
        (298.0, lambda y: -y, True),
        (298.0, lambda y: y / 2.54, True),
        (298.0, lambda y: y - 60, False),
        (0.0, lambda y: y, False),
    ],
    ids=["Celsius for kelvin", "another sign", "another scale", "a cold start", "a start from zero"],
)
def test_far_from_zero_a_first_log_is_held_against_the_reference_s_travel(start, logged, suspect):
    rig = jilc.Rig(jilc.PILC(0.35), 298 + 45 * REFERENCE, 3.0)
    y = logged(start + machine(rig.ask()))
    if suspect:
        with pytest.raises(jilc.InputError, match="far from its reference, which spans 298 to 343"):
            rig.tell(y)
    rig.tell(y, accept=suspect)
    assert len(rig.trials) == 1


def test_a_dead_sensor_that_drifts_is_told_from_a_slow_learner():
    def drift():
        return 1e-3 * np.cumsum(rng.normal(size=101))

    rng, caught = np.random.default_rng(0), 0
    for _ in range(100):
        dead, slow = (jilc.Rig(jilc.PILC(kp), REFERENCE) for kp in (0.35, 0.02))
        try:
            for _ in range(5):
                dead.tell(drift())
        except jilc.InputError as error:
            caught += "has not responded" in str(error)
        for _ in range(5):
            slow.tell(machine(slow.ask()) + drift())
    assert caught >= 97


def test_a_drive_that_saturates_is_no_fault():
    rig = run(3)
    with pytest.warns(UserWarning, match="logged input differs"):
        rig.tell(machine(applied := np.minimum(rig.ask(), 0.12)), applied)


def test_a_loop_that_stops_following_after_a_move_is_not_being_measured():
    rig = jilc.Rig(jilc.PILC(30.0), REFERENCE)
    rig.tell(0.99 * REFERENCE)
    rig.change_reference(REFERENCE**2)
    with pytest.raises(jilc.InputError, match="does not follow this reference"):
        rig.tell(1e-3 * REFERENCE**2)
    rig.tell(0.98 * REFERENCE**2)


def test_an_error_that_climbs_back_stops_the_rig_until_it_is_resumed(tmp_path):
    rig = run(8, 0.0)
    rig.tell(machine(rig.ask()) - 1.5)
    with pytest.raises(jilc.RigStopped, match=r"climbed back to 1\.5 in trial 8"):
        rig.ask()
    rig.resume(3)
    rig.save(tmp_path / "rig.json")
    rig = jilc.Rig.load(tmp_path)
    rig.tell(machine(rig.ask()) - 1.5)
    assert rig.stopped is None
    rig.undo(), rig.undo()
    rig.tell(machine(rig.ask()) - 1.4)
    assert "climbed" in rig.stopped


@pytest.mark.parametrize("bound", [{"y_max": 0.9}, {"y_min": -0.003}])
def test_the_output_s_bounds_stop_the_rig(bound):
    with pytest.raises(jilc.RigStopped, match=f"past {next(iter(bound))}"):
        run(9, 0.0, **bound)


def test_a_long_step_is_shortened_as_a_whole_on_every_input():
    problem = cases.axes(2, 2)
    free, held = (
        jilc.Rig(jilc.PILC(0.5), problem.reference, 0.1, max_step=step) for step in (None, [9, 0.05])
    )
    for rig in (free, held):
        rig.tell(jilc.respond(problem, rig.ask()))
    step = free.ask() - 0.1
    np.testing.assert_allclose(held.ask() - 0.1, 0.05 * step / np.abs(step[:, 1]).max(), atol=1e-14)
    assert np.abs(held.ask() - held.trials[0].u).max(axis=0)[1] <= 0.05


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"max_step": 0}, "positive"),
        ({"max_step": [1, 2]}, "one for each"),
        ({"y_min": 1, "y_max": 0}, "Swap"),
        ({"y_max": np.nan}, "finite"),
        ({"units": ["m", "m"]}, "one for each output"),
    ],
)
def test_a_bad_guard_is_named(options, cause):
    with pytest.raises(jilc.InputError, match=cause):
        run(0, **options)


@pytest.mark.parametrize(
    ("own", "given", "same"),
    [("m", "mm", False), ("mV", "MV", False), ("µm", "um", True), ("°C", "degC", True), ("N·m", "Nm", True)],
)
def test_units_are_compared_whatever_their_spelling(own, given, same):
    rig = run(0, units=own)
    if not same:
        with pytest.raises(jilc.InputError, match=f"is in {given}, but the rig's is in {own}"):
            rig.tell(machine(rig.ask()), units=given)
    rig.tell(machine(rig.ask()), units=given, accept=not same)


def test_the_commands_have_the_same_guards(cli):
    def tell(*options, name="y [m]", gain=1.0):
        write_signals("log.csv", {name: machine(jilc.read_signal("rig/input.csv"), gain)})
        return cli("rig", "tell", "rig", "log.csv", *options)

    jilc.save("learner.json", jilc.PILC(0.35))
    for unit in ("m", "mm"):
        write_signals(f"{unit}.csv", {f"y [{unit}]": REFERENCE})
    options = "--learner learner.json --reference m.csv --u0 0.3 --max-step 0.1 --y-max 0.9"
    assert cli("rig", "start", "rig", *options.split()).code == 0
    before = Path("rig/rig.json").read_bytes()
    for refused, cause in ((tell(name="y [mm]"), "is in mm"), (tell(gain=1e3), "proportion")):
        assert refused.code == 2 and cause in refused.err and "--accept" in refused.err
    assert "is in mm" in cli("rig", "move", "rig", "--reference", "mm.csv").err
    assert Path("rig/rig.json").read_bytes() == before
    assert "peaks at 0.4." in tell("--accept", name="y [mm]").out
    stopped = tell(gain=1.5)
    assert stopped.code == 1 and "past y_max = 0.9" in stopped.out and not Path("rig/input.csv").exists()
    assert cli("rig", "resume", "rig", "--y-max", "1.2").code == 0
    status = cli("rig", "status", "rig").out
    assert "peak input" in status and "an output above 1.2" in status


@pytest.fixture
def tuned(fixtures):
    """`PILC`, as it was tuned on `cases.problem()` under `cases.NOISE`."""
    return jilc.load(fixtures / "learner_v5.json")


@pytest.mark.filterwarnings("error")
def test_the_rig_says_when_the_machine_leaves_the_forecast(tuned):
    true, weak = (jilc.Rig(tuned, cases.REFERENCE) for _ in range(2))
    for _ in range(8):
        true.tell(cases.lifted() @ true.ask())
    with pytest.warns(UserWarning, match="predicted band") as said:
        for _ in range(8):
            weak.tell(cases.lifted(b=0.25) @ weak.ask())
    assert {"RMS error of trial" in str(each.message) for each in said} == {True, False}
    assert weak.surprises and not true.surprises and true.plot()[0].collections
    for other in (jilc.Rig(tuned, 2 * cases.REFERENCE), jilc.Rig(tuned.replace(kp=0.4), cases.REFERENCE)):
        for _ in range(4):
            other.tell(cases.lifted(b=0.25) @ other.ask())


def test_version_5_opens_whole(fixtures, tuned, tmp_path):
    rig, forecast = jilc.Rig.load(fixtures / "rig_v5.json"), tuned.forecast
    assert forecast.low[0] < np.sqrt(0.5) < forecast.high[0] and forecast.high[-1] < 0.03
    found = rig.summary()
    assert [found[name] for name in ("max_step", "y_min", "y_max", "units")] == [[0.4], None, [1.5], ("m",)]
    assert "predicted band" in rig.surprises[0]
    jilc.save(tmp_path / "again.json", tuned)
    assert (tmp_path / "again.json").read_text() == (fixtures / "learner_v5.json").read_text()
    document = json.loads((tmp_path / "again.json").read_text())
    document["learner"]["kp"] = 0.1
    (tmp_path / "again.json").write_text(json.dumps(document))
    assert jilc.load(tmp_path / "again.json").forecast is None
