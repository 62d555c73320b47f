"""Log a few trials, fit, tune on the fit, and run 30 trials on the rig, with the plant hidden behind files.

It is compared with a learner that is tuned on the true plant, and meets the same disturbances. Each result
is the geometric mean of the last trial's RMS error over several runs of the rig. Where the default law is
not approved, the tuner's first advice is followed.
"""

import argparse
import contextlib
import io
import json
import tempfile
from pathlib import Path

import jax
import numpy as np

import jilc
from jilc.cli.main import run
from jilc.signals import write_signals

TRIALS, RUNS, LOGGED = 30, 6, 5
NOISE = jilc.Disturbance(w=0.01, delta=0.01)


class Machine:
    def __init__(self, problem: jilc.Problem) -> None:
        self.problem = problem

    def log(self, path: str, u: np.ndarray, key: jax.Array) -> float:
        """Run one trial, write its log, and return its RMS error."""
        trial = jilc.simulate(self.problem.replace(u0=u), jilc.PILC(0.0), 0, NOISE, key)
        write_signals(path, {"u": u, "y": trial.y})
        return float(trial.rms_error[0])


def command(*arguments: object) -> None:
    with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()) as said:
        code = run([str(argument) for argument in arguments])
    if code:
        raise SystemExit(f"jilc {arguments} exited with {code}: {said.getvalue()}")


def tune(out: str, *arguments: object) -> None:
    asked = ("tune", *arguments, "--trials", TRIALS, "--out", out)
    try:
        command(*asked)
    except SystemExit:
        changes = json.loads(Path(out, "summary.json").read_text())["advice"][0]["changes"]
        print(f"{out}: not approved, so following the advice {changes}")
        command(*asked, *(f"--{name.replace('_', '-')}={value}" for name, value in changes.items()))


def trial_input(horizon: int, size: float, rng: np.random.Generator) -> np.ndarray:
    """What an engineer might try without a model: a slow swing of a safe size, with random steps on top."""
    swing = rng.uniform(-1, 1) * np.sin(np.pi * np.arange(horizon) / horizon) ** 2
    return size * (swing + 0.3 * np.repeat(rng.uniform(-1, 1, horizon), 4)[:horizon])


def on_the_rig(machine: Machine, learner: str, seed: int) -> float:
    finals = []
    for index in range(RUNS):
        rig = f"{learner}.rig{index}"
        command("rig", "start", rig, "--learner", learner, "--reference", "reference.csv")
        for key in jax.random.split(jax.random.key(1000 * (seed + 1) + index), TRIALS + 1):
            error = machine.log("log.csv", jilc.read_signal(f"{rig}/input.csv"), key)
            command("rig", "tell", rig, "log.csv")
        finals.append(error)
    return float(np.exp(np.mean(np.log(finals))))


def whole_loop(name: str, seed: int) -> tuple[float, float]:
    machine, rng = Machine(jilc.examples.BY_NAME[name]()), np.random.default_rng(seed)
    logs = [f"log{k}.csv" for k in range(LOGGED)]
    for path, key in zip(logs, jax.random.split(jax.random.key(seed), LOGGED), strict=True):
        machine.log(path, trial_input(machine.problem.horizon, 1.5, rng), key)
    write_signals("reference.csv", {"reference": machine.problem.reference})
    command("fit", *logs, "--out", "fit")
    tune("fitted", "fit/plant.json", "--reference", "reference.csv")
    tune("true", name, "--w", NOISE.w, "--delta", NOISE.delta)
    return on_the_rig(machine, "fitted/learner.json", seed), on_the_rig(machine, "true/learner.json", seed)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--plants", nargs="+", default=["smooth", "servo", "arm"])
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    jilc.configure()
    print(f"{'plant':8}{'tuned on the fit':>18}{'on the truth':>14}{'ratio':>7}")
    for name in arguments.plants:
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            fitted, true = whole_loop(name, arguments.seed)
        print(f"{name:8}{fitted:18.4f}{true:14.4f}{fitted / true:7.2f}", flush=True)
