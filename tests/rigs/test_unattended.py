"""Unattended runs. Every machine is the same lag, so a loop of `ask` and `tell` gives the truth for all."""

import os
import runpy
import shlex
import signal
import subprocess
import sys
import threading
import time
from pathlib import Path

import numpy as np
import pytest
from scipy.signal import lfilter

import jilc
from jilc.signals import write_signals

T = 50
BUMP = np.sin(np.pi * np.arange(T + 1) / T) ** 2
TUNING = Path(__file__).parents[2] / "tuning"
long = pytest.mark.long
posix = pytest.mark.skipif(os.name == "nt", reason="It sends signals.")

# Each notes the trials that it has run. A file with the name of a fault brings that about, once.
LAG = """
import os, sys, time

def run(u):
    print("moving")
    for fault in ("raise", "abort", "hang"):
        if os.path.exists(fault):
            os.remove(fault)
            open("began", "w").close()
            try:
                1 / 0 if fault == "raise" else os._exit(3) if fault == "abort" else time.sleep(60)
            finally:
                open("parked", "w").close()
    time.sleep(float(os.environ.get("PAUSE", 0)))
    y = [0.0]
    for value in u:
        y.append(0.6 * y[-1] + 0.4 * float(value))
    with open("ran", "a") as file:
        file.write(f"{float(u[10])!r}\\n")
    return y

if __name__ == "__main__":
    y = run(open(sys.argv[1]).read().split()[1:])
    open(sys.argv[2], "w").write("\\n".join(["y", *map(repr, y)]))
"""
MODEL = """
from pythonfmu import Fmi2Causality as Is, Fmi2Slave, Fmi2Variability, Real

class Lag(Fmi2Slave):
    def __init__(self, **arguments):
        super().__init__(**arguments)
        self.force = self.position = self.time = 0.0
        self.gain = 1.0
        self.register_variable(Real("force", causality=Is.input))
        self.register_variable(Real("gain", causality=Is.parameter, variability=Fmi2Variability.tunable))
        self.register_variable(Real("position", causality=Is.output))
        self.register_variable(Real("double", causality=Is.output, getter=lambda: 2 * self.position))

    def do_step(self, time, step):
        pole = 0.6 ** (step / 0.01)
        self.position = pole * self.position + (1 - pole) * self.gain * self.force
        return True
"""
KINDS = {
    "function": ["--machine", "lag.py:run"],
    "program": ["--command", f"{shlex.quote(sys.executable)} -S lag.py"],
}


def lag(u):
    return np.r_[0, lfilter([0.4], [1, -0.6], u)]


def noisy(seed=0):
    rng = np.random.default_rng(seed)
    return lambda u: lag(u) + 1e-3 * rng.normal(size=T + 1)


def new_rig(kp=0.2, **options):
    return jilc.Rig(jilc.PILC(kp), BUMP, **options)


@pytest.fixture(scope="module")
def truth():
    rig = new_rig()
    for _ in range(30):
        rig.tell(lag(rig.ask()))
    return rig


@pytest.fixture
def run(cli):
    Path("lag.py").write_text(LAG)
    jilc.save("learner.json", jilc.PILC(0.2))
    write_signals("reference.csv", {"r": BUMP})
    started = cli(
        "rig", "start", "rig", "--learner", "learner.json", "--reference", "reference.csv", "--dt", 0.01
    )
    assert started.code == 0
    return lambda *arguments: cli("rig", "run", "rig", *arguments)


@pytest.fixture(scope="module")
def fmu(tmp_path_factory):
    folder = tmp_path_factory.mktemp("fmu")
    (folder / "lag_model.py").write_text(MODEL)
    subprocess.run([sys.executable, "-m", "pythonfmu", "build", "-f", "lag_model.py"], cwd=folder, check=True)
    return folder / "Lag.fmu"


def assert_complete(truth, count=30):
    """Each trial is there, the machine ran each once, and the folder's files are up to date."""
    rig = jilc.Rig.load("rig")
    np.testing.assert_allclose(rig.rms_error, truth.rms_error[:count], rtol=1e-9)
    np.testing.assert_array_equal(jilc.read_signal("rig/input.csv"), rig.ask())
    if Path("lag.py").exists():
        assert list(map(float, Path("ran").read_text().split())) == [trial.u[10] for trial in rig.trials]


@pytest.mark.parametrize("kind", KINDS)
def test_thirty_trials_run_on_a_function_and_on_a_program(run, truth, kind):
    done = run(*KINDS[kind], "--trials", 30, "--json")
    assert (done.code, done.json["ending"]["reason"]) == (0, "count") and "1 of 30 trials" in done.err
    assert run(*KINDS[kind], "--trials", 30).code == 0  # Nothing is left to do.
    assert_complete(truth)


@long
def test_thirty_trials_run_on_an_fmu(run, truth, fmu):
    Path("lag.py").unlink()
    unclear = run("--machine", fmu)
    assert unclear.code == 2 and "position, double" in unclear.err
    assert run("--machine", fmu, "-y", "double", "--parameter", "gain=0.5", "--trials", 30).code == 0
    assert_complete(truth)


@long
def test_an_fmu_gives_several_outputs_by_their_names(fmu):
    idle = jilc.GradientILC(np.ones((T, 2, 1)), 0.001)
    rig = jilc.Rig(
        idle, np.c_[2 * BUMP, BUMP], BUMP[1:, None], inputs=1, outputs=["double", "position"], dt=0.01
    )
    rig.run(fmu, 1)
    np.testing.assert_allclose(rig.trials[0].y, np.outer(lag(BUMP[1:]), [2, 1]), atol=1e-12)
    with pytest.raises(jilc.InputError, match="this rig is periodic"):
        jilc.Rig(jilc.PILC(0.1), BUMP, periodic=True).run(fmu, 1)


@posix
@pytest.mark.parametrize("kind", KINDS)
def test_the_same_command_goes_on_after_any_failure(run, truth, kind, monkeypatch):
    monkeypatch.setattr("jilc.machines.worker._GRACE", 1.0)
    said = {"raise": "ZeroDivisionError" if kind == "function" else "exited with 1", "abort": "exited with 3"}
    for count, fault in enumerate(["raise", "abort", "hang"], 1):
        assert run(*KINDS[kind], "--trials", count).code == 0
        Path("parked").unlink(missing_ok=True), Path(fault).touch()
        failed = run(*KINDS[kind], "--timeout", 1 if fault == "hang" else 60)
        assert failed.code == 1 and said.get(fault, "time-out of 1 s") in failed.out
        assert Path("parked").exists() == (fault != "abort")
    assert run(*KINDS[kind], "--trials", 5).code == 0
    assert_complete(truth, 5)


@long
@posix
@pytest.mark.parametrize("kind", KINDS)
def test_kills_at_random_moments_lose_nothing(run, truth, kind, tmp_path_factory):
    """A kill strikes once the machine has run another trial, after a delay of up to two trials."""
    rng, ran = np.random.default_rng(len(kind)), Path("ran")
    ran.touch()
    command = [sys.executable, "-m", "jilc", "rig", "run", "rig", *KINDS[kind], "--trials", "30"]
    for how in (signal.SIGKILL, signal.SIGTERM):
        size = ran.stat().st_size
        with subprocess.Popen(command, env=os.environ | {"PAUSE": "0.03"}, start_new_session=True) as process:
            while ran.stat().st_size == size and process.poll() is None:
                time.sleep(0.002)
            time.sleep(rng.uniform(0, 0.12))
            os.killpg(process.pid, how)
        assert process.returncode == -how
    assert run(*KINDS[kind], "--trials", 30).code == 0
    assert_complete(truth)


@pytest.mark.parametrize("step", ["jilc.Rig.tell", "jilc.Rig.save", "jilc.rigs.bench.Bench.forget"])
def test_a_trial_that_ran_is_taken_once_wherever_its_run_died(truth, cli, monkeypatch, step):
    class Death(BaseException):
        pass

    def die(*_, **__):
        raise Death

    def machine(u):
        inputs.append(u)
        if len(inputs) == 3:
            monkeypatch.setattr(step, die)
        return lag(u)

    inputs = []
    with monkeypatch.context() as monkeypatch, pytest.raises(Death):
        new_rig().run(machine, 5, save="rig.json")
    with pytest.raises(jilc.InputError, match="holds another rig"):
        new_rig().run(machine, 5, save="rig.json")
    jilc.Rig.load("rig.json").run(machine, 5, save="rig.json")
    np.testing.assert_array_equal(jilc.Rig.load("rig.json").rms_error, truth.rms_error[:5])
    assert len(inputs) == 5


@posix
def test_ctrl_c_reaches_the_machine_and_loses_no_trial(run, truth):
    def press():
        while not Path("began").exists():
            time.sleep(0.01)
        time.sleep(0.05)
        signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)

    run(*KINDS["program"], "--trials", 2), Path("hang").touch()
    threading.Thread(target=press, daemon=True).start()
    stopped = run(*KINDS["program"])
    assert stopped.code == 130 and "after 2 trial" in stopped.out and Path("parked").exists()
    assert_complete(truth, 2)


def test_a_rig_that_another_run_has_overtaken_does_not_move_the_machine(cli):
    new_rig().run(lag, 1, save="rig.json")
    late = jilc.Rig.load("rig.json")
    jilc.Rig.load("rig.json").run(lag, 2, save="rig.json")
    with pytest.raises(jilc.InputError, match="has changed"):
        late.run(lambda u: 1 / 0, 3, save="rig.json")


def test_ctrl_c_waits_for_the_update(monkeypatch):
    rig, tell = new_rig(), jilc.Rig.tell
    monkeypatch.setattr(jilc.Rig, "tell", lambda *a, **k: (signal.raise_signal(signal.SIGINT), tell(*a, **k)))
    with pytest.raises(KeyboardInterrupt):
        rig.run(lag, 5)
    assert len(rig.trials) == 1


def test_a_run_ends_at_its_tolerance_or_says_that_it_missed(truth):
    rig = new_rig()
    assert rig.run(lag, 3, tolerance=0.05)[::2] == ("count", False)
    assert rig.run(lag, 30, tolerance=0.05)[::2] == ("tolerance", True)
    assert len(rig.trials) == 1 + np.argmax(truth.rms_error <= 0.05)


@pytest.mark.parametrize("gain", [0.3, 1.0, 1.7])
def test_a_run_ends_at_the_noise_floor_and_not_before(gain):
    """With y(t+1) = u(t), the error shrinks by 1 - gain, to a floor of σ·sqrt(2 / (2 - gain))."""
    rig, rng, floor = new_rig(gain), np.random.default_rng(0), 1e-3 * np.sqrt(2 / (2 - gain))
    ending = rig.run(lambda u: np.r_[0, u] + 1e-3 * rng.normal(size=T + 1), 60)
    assert rig.rms_error[-4:].mean() < 1.2 * floor
    assert ending.reason == "noise floor" or gain > 1  # An error that swings is left to the count.


def test_slow_learning_is_no_noise_floor():
    assert new_rig(0.02).run(noisy(), 55).reason == "count"


def test_a_guard_ends_the_run():
    rig = new_rig(y_max=0.5)
    with pytest.warns(UserWarning, match="y_max"):
        assert rig.run(lag, 30)[::2] == ("guard", False)
    assert rig.trials[-1].y.max() > 0.5 > rig.trials[-2].y.max()


def test_a_suspect_log_is_set_aside_and_its_trial_runs_again(cli):
    rig, machine = new_rig(), noisy()
    rig.run(machine, 3, save="rig.json")
    with pytest.raises(jilc.InputError, match=r"Trial 3 was not taken.*suspect.*refused\.csv"):
        rig.run(lambda u: 1000 * lag(u), 5, save="rig.json")
    np.testing.assert_array_equal(jilc.read_signal("rig.json.run/refused.csv"), 1000 * lag(rig.ask()))
    with pytest.raises(jilc.InputError, match="already handed in"):
        rig.run(lambda u: rig.trials[2].y, 5)
    assert rig.run(machine, 5, save="rig.json").ok and len(rig.trials) == 5


def test_a_function_in_this_process_may_fail_too():
    rig, release = new_rig(), threading.Event()
    with pytest.raises(jilc.MachineError, match=r"test_unattended\.py, line \d+ with IndexError"):
        rig.run(lambda u: u[T], 2)
    with pytest.raises(jilc.MachineError, match="time-out"):
        rig.run(lambda u: release.wait(), 2, timeout=0.05)
    release.set()
    with pytest.raises(jilc.InputError, match="returned None"):
        rig.run(lambda u: None, 2)
    assert rig.run(lag, 2, timeout=60).ok


def test_no_shell_reads_the_command_and_no_old_log_passes(run):
    Path("words.py").write_text("import sys; open('words', 'w').write(repr(sys.argv[1:]))")
    run(*KINDS["program"], "--trials", 1)
    failed = run("--command", f"{shlex.quote(sys.executable)} -S words.py 'a b' $HOME > --to={{log}}")
    assert failed.code == 1 and "wrote no log" in failed.out
    log, given = (Path("rig/rig.json.run", name).absolute() for name in ("log.csv", "input.csv"))
    assert Path("words").read_text() == repr(["a b", "$HOME", ">", f"--to={log}", str(given)])


@pytest.mark.parametrize(
    ("arguments", "said"),
    [
        ([], "Name one machine"),
        (["--machine", "lag.py:walk"], "Unknown name"),
        (["--machine", "lag.py:run", "-y", "x"], "does not go with"),
        (["--command", "./no-such-program"], "There is no program"),
        (["--command", "a 'b"], "Cannot read the command"),
        (["--machine", "lag.py:run", "--timeout", "0"], "timeout"),
    ],
)
def test_a_machine_that_is_named_wrongly_is_bad_input(run, arguments, said):
    refused = run(*arguments)
    assert refused.code == 2 and said in refused.err


@long
def test_the_opc_ua_example_learns_on_a_real_server(cli):
    server = [sys.executable, TUNING / "opc_ua_plc.py", "opc.tcp://127.0.0.1:0"]
    with subprocess.Popen(server, stdout=subprocess.PIPE, text=True) as plc:
        try:
            url = f"opc.tcp://127.0.0.1:{int(plc.stdout.readline().split()[-1])}"
            rig = runpy.run_path(str(TUNING / "opc_ua.py"))["learn"](url, Path("rig.json"))
        finally:
            plc.kill()
    assert len(rig.trials) < 30 and rig.rms_error[-1] < 0.002 < 0.5 < rig.rms_error[0]
