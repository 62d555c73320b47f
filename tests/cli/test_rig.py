import itertools
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import jilc
from jilc.signals import write_signals
from tests import cases
from tests.cases import machine


def files():
    return {path: path.read_bytes() for path in Path("rig").iterdir()}


def test_the_loop_matches_the_simulation(rig):
    for _ in range(cases.TRIALS + 1):
        assert rig("tell", machine()).code == 0
    status = rig("status", "--json").json
    expected = jilc.simulate(cases.problem(), jilc.AdaptiveILC(), cases.TRIALS).rms_error
    np.testing.assert_allclose(status["rms_error"], expected, rtol=1e-10)
    assert Path(status["files"]["figure"]).read_bytes().startswith(b"\x89PNG")


def test_a_stop_leaves_only_the_best_input_until_it_is_undone(rig):
    rig("tell", machine())
    rig("tell", machine())
    before = files()
    stopped = rig("tell", machine(gain=9.0))
    assert stopped.code == 1 and "STOPPED" in stopped.out and not Path("rig/input.csv").exists()
    assert files()[Path("rig/best-input.csv")] == before[Path("rig/best-input.csv")]
    assert rig("ask").code == rig("status").code == rig("tell", "log.csv").code == 1
    assert rig("undo", "--json").json["trials"] == 2
    assert files()[Path("rig/input.csv")] == before[Path("rig/input.csv")]
    assert rig("tell", "log.csv").code == 1 and rig("resume", "--growth-limit", 50).code == 0


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda rows: [*rows[:4], "0.3,0,nan", *rows[5:]], "line 5"),
        (lambda rows: rows[:4] + rows[5:], "line 5"),
        (lambda rows: rows[:-3], "10 samples"),
        (lambda rows: rows[:-1], "y(12), is missing"),
        (lambda rows: ["time [ms],u,y", *rows[1:]], "period is 0.1 s"),
        (lambda rows: ["time,a,b", *rows[1:]], "--output"),
        (lambda rows: [row.rpartition(",")[0] for row in rows[:-1]], "no data column"),
        (lambda rows: [*rows[:4], "0.3,900,1", *rows[5:]], "--input none"),
    ],
)
def test_a_bad_log_is_refused_and_nothing_changes(rig, change, cause):
    rig("tell", machine())
    before = files()
    Path("bad.csv").write_text("\n".join(change(Path(machine()).read_text().splitlines())) + "\n")
    outcome = rig("tell", "bad.csv")
    assert outcome.code == 2 and cause in outcome.err and files() == before


def test_the_same_log_is_noticed_in_any_format(rig):
    rig("tell", machine())
    rig("tell", machine())
    write_signals("same.mat", {"y": jilc.read_signal("log.csv", "y")})
    for log in ("log.csv", "same.mat"):
        outcome = rig("tell", log)
        assert outcome.code == 2 and "already handed in, as trial 1" in outcome.err
    assert rig("tell", "same.mat", "--repeat", "--json").json["trials"] == 3


def test_a_rig_is_never_started_over(rig):
    before = files()
    assert (
        "already holds a rig" in rig("start", "--learner", "learner.json", "--reference", "reference.csv").err
    )
    assert files() == before


@pytest.mark.parametrize(
    "fault", [OSError(28, "No space left on device"), SystemExit(137)], ids=["full", "crash"]
)
def test_a_failure_at_each_write_loses_nothing_and_leaves_no_old_input(rig, monkeypatch, fault):
    rig("tell", machine())
    machine()
    shutil.copytree("rig", "kept")
    replace, seen = os.replace, set()
    for failing in range(4):
        shutil.rmtree("rig")
        shutil.copytree("kept", "rig")
        calls = itertools.count()

        def faulty(*paths, calls=calls, failing=failing):
            if next(calls) == failing:
                raise fault
            replace(*paths)

        with monkeypatch.context() as patch:
            patch.setattr(os, "replace", faulty)
            outcome = rig("tell", "log.csv")
        assert outcome.code != 0 or "best-input.csv" in outcome.err
        stored = jilc.Rig.load("rig")
        seen.add(len(stored.trials))
        if Path("rig/input.csv").exists():
            np.testing.assert_array_equal(jilc.read_signal("rig/input.csv"), stored.ask())
        rig("tell", "log.csv")
        assert len(jilc.Rig.load("rig").trials) == 2
        np.testing.assert_array_equal(jilc.read_signal("rig/input.csv"), jilc.Rig.load("rig").ask())
    assert seen == {1, 2}


@pytest.mark.long
def test_commands_at_once_neither_lose_nor_double_a_trial(rig):
    for name, level in (("a", 0.1), ("b", 0.2)):
        write_signals(f"{name}.csv", {"y": np.full(cases.T, level)})
    commands = [[sys.executable, "-m", "jilc", "rig", "tell", "rig", f"{name}.csv"] for name in "aab"]
    assert sorted(process.wait(200) for process in [subprocess.Popen(each) for each in commands]) == [0, 0, 2]
    assert sorted(trial.note for trial in jilc.Rig.load("rig").trials) == ["a.csv", "b.csv"]


def test_a_folder_of_version_1_keeps_its_format(cli, fixtures):
    shutil.copytree(fixtures / "rig_v1", "old")
    assert cli("rig", "ask", "old").code == 0
    np.testing.assert_array_equal(np.loadtxt("old/input.txt"), jilc.Rig.load("old").ask())


def test_a_logs_name_stays_text(rig):
    os.rename(machine(), "[red]\x1b[2J$x$.csv")
    rig("tell", "[red]\x1b[2J$x$.csv")
    assert r"[red]\x1b[2J$x$.csv" in rig("status").out


def test_input_files_with_a_decimal_comma(rig):
    rig("tell", machine())
    assert rig("ask", "--input-decimal", ",").code == 0
    for name, u in (("input", jilc.Rig.load("rig").ask()), ("best-input", np.zeros(cases.T))):
        lines = Path(f"rig/{name}.csv").read_text().splitlines()[1:]
        assert not any("." in line for line in lines)
        assert [float(line.replace(",", ".")) for line in lines] == u.tolist()
        np.testing.assert_array_equal(jilc.read_signal(f"rig/{name}.csv"), u)


def test_a_folder_of_version_2_keeps_its_comma(cli, fixtures):
    shutil.copytree(fixtures / "rig_v1", "old")
    shutil.copy(fixtures / "rig_folder_v2.json", "old/folder.json")
    assert cli("rig", "ask", "old").code == 0
    assert Path("old/input.txt").read_text().count(",") == len(jilc.Rig.load("old").ask())


def test_the_header_of_pandas_does_not_shift_a_log(rig):
    y = np.linspace(0.5, 1.5, cases.T + 1)
    Path("log.csv").write_text("\n".join(map(str, [0, *y, ""])))
    assert rig("tell", "log.csv").code == 0
    np.testing.assert_array_equal(jilc.Rig.load("rig").trials[0].y, y)
