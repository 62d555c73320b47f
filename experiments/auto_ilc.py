"""Measure `AutoILC`, with its default constants, on eight seeds.

rivals: its error against trials, beside tuned laws and any --baseline. plants [NAME ...]: trial 10 on each
plant, with three probes. paper: 100 trials, and a change of reference. scale: an update's time and memory.
"""

import argparse
import runpy
import warnings
from collections.abc import Callable
from pathlib import Path

import jax
import numpy as np
from further_plants import FURTHER
from isolated import isolated, peak_gib, seconds
from plant_collection import PLANTS, Case

import jilc
from jilc.learners.spaces.auto import usual_probe
from jilc.plots.canvas import GUIDE, MAIN, OTHER, THIRD, panels, save_figure
from jilc.simulation.analysis.survey import survey
from jilc.simulation.disturbance import realize

SEEDS, TRIALS = 8, 12
PROBES = {"paper": 1.0, "gantry": 2.0, "robot": [1.0, 0.5], "oven": 0.15}
"""Every other plant gets 0.3 times the RMS change of input that its task needs."""


def case(name: str) -> tuple[Case, np.ndarray]:
    if name in jilc.examples.BY_NAME:
        task = jilc.examples.BY_NAME[name](), jilc.examples.disturbance(name)
    else:
        task = (PLANTS | FURTHER)[name]()
    return task, np.array(PROBES[name] if name in PROBES else usual_probe(survey(task[0]).facts))


def machine(
    problem: jilc.Problem, noise: jilc.Disturbance | None, seed: int, errors: list[float]
) -> Callable:
    """It returns the measured output, and notes the true RMS error."""

    def run(u: np.ndarray) -> np.ndarray:
        drawn = realize(noise, problem, 0, jax.random.fold_in(jax.random.key(seed), len(errors)))
        found = jilc.simulate(problem.replace(u0=u), jilc.PILC(1.0), 0, drawn)
        errors.append(float(found.rms_error[0]))
        return found.y if drawn.noise is None else found.y.at[1:].add(drawn.noise[0])

    return run


def curves(task: Case, learner: jilc.Learner, trials: int) -> np.ndarray:
    return jilc.study(task[0], learner, trials, task[1], SEEDS).rms_error


def score(errors: np.ndarray) -> np.ndarray:
    return np.exp(np.log(errors).mean(0))


def rivals(names: list[str], options: argparse.Namespace) -> None:
    names = names or ["paper", "dc_motor", "lugre_slide", "boost_converter"]
    figure, grid = panels(2, -(-len(names) // 2))
    for name, ax in zip(names, grid, strict=False):
        (problem, noise), probe = task, _ = case(name)
        found = {"AutoILC": (MAIN, score(curves(task, jilc.AutoILC(probe), TRIALS)))}
        if options.baseline:
            learn, runs = runpy.run_path(str(options.baseline))["learn"], []
            for seed in range(SEEDS):
                run = machine(problem, noise, seed, errors := [])
                try:
                    learn(run, np.asarray(problem.reference), probe, TRIALS, np.asarray(problem.u0), seed)
                except (ValueError, np.linalg.LinAlgError):
                    print(f"{name}: the baseline broke down after trial {len(errors) - 1} of seed {seed}")
                else:
                    runs.append(errors)
            if runs:
                found["the baseline"] = GUIDE, score(np.array(runs))
        for label, law, colour in (
            ("Algorithm 1, tuned", "AdaptiveILC", OTHER),
            ("norm-optimal, true model, tuned", "NormOptimalILC", THIRD),
        ):
            tuned = jilc.tune(problem, law, TRIALS, noise, advise=False, budget=0.3)
            found[label] = colour, score(curves(task, tuned.learner, TRIALS))
        for label, (colour, errors) in found.items():
            print(f"{name}, {label}:", *(f"{errors[k]:.2g}" for k in (0, 2, 5, 10)), flush=True)
            ax.semilogy(errors, ".-", color=colour, label=label)
        ax.set(title=name, xlabel="trial", ylabel="RMS error")
    grid[0].legend(fontsize="small", edgecolor="none")
    save_figure(options.out / "auto_ilc.png", figure)


def on_a_rig(task: Case, probe: np.ndarray, seed: int, objections: list[str]) -> list[float]:
    """The true errors of trials 0 to 10. Where a guard objects, that is noted, and overridden."""
    problem, errors = task[0], []
    run = machine(*task, seed, errors)
    rig = jilc.Rig(problem.fitted(jilc.AutoILC(probe)), problem.reference, problem.u0, limits=problem.limits)
    for _ in range(10):
        y = run(rig.ask())
        try:
            rig.tell(y)
        except jilc.InputError as error:
            objections.append(str(error))
            rig.tell(y, accept=True, repeat=True)
        if rig.stopped:
            objections.append(rig.stopped)
            rig.resume(None)
    run(rig.ask())
    return errors


def plants(names: list[str], options: argparse.Namespace) -> None:
    print("The worst seed's trial 10 (and largest), over its first. Then with the probe ÷3 and ×3")
    for name in names or [*PLANTS, "gantry", "robot", *FURTHER]:
        (task, probe), cells, said = case(name), [], []
        for factor in (1, 1 / 3, 3) if name in PLANTS else (1,):
            seeds, objections = range(SEEDS if task[1] else 1), []
            x = np.array([on_a_rig(task, probe * factor, seed, objections) for seed in seeds])
            cells.append(f"{(x[:, -1] / x[:, 0]).max():.1e} ({(x / x[:, :1]).max():.2f})")
            said += [f"×{factor:.2g}, {len(objections)} objection(s): {text}" for text in objections[:1]]
        print(f"{name:16}", *cells, *(f"\n    {text}" for text in said), flush=True)


def paper(names: list[str], options: argparse.Namespace) -> None:
    task, probe = case("paper")
    errors = score(curves(task, jilc.AutoILC(probe), 100))
    print(f"Score in trial 10: {errors[10]:.4f}. In trials 15 to 100: {score(errors[15:]):.4f}")
    problem, noise = task
    for factor in (0.8, 1.15, -0.8):
        other, moved, fresh = problem.replace(reference=factor * problem.reference), [], []
        for seed in range(SEEDS):
            rig = jilc.Rig(jilc.AutoILC(probe), problem.reference, growth_limit=None)
            campaign(rig, machine(problem, noise, seed, []), 12)
            rig.change_reference(other.reference)
            moved.append(campaign(rig, machine(other, noise, seed + SEEDS, []), 10))
            rig = jilc.Rig(jilc.AutoILC(probe), other.reference, growth_limit=None)
            fresh.append(campaign(rig, machine(other, noise, seed + SEEDS, []), 10))
        for label, found in (("after the change", moved), ("afresh", fresh)):
            print(
                f"The reference ×{factor}, {label}:",
                *(f"{x:.2g}" for x in score(np.array(found))),
                flush=True,
            )


def campaign(rig: jilc.Rig, run: Callable, trials: int) -> np.ndarray:
    for _ in range(trials + 1):
        rig.tell(run(rig.ask()), accept=True)
    return rig.rms_error[-trials - 1 :]


def _updates(horizon: int) -> str:
    jilc.configure()
    problem, noise = jilc.examples.stage(horizon), jilc.examples.disturbance("stage")
    learner = jilc.AutoILC((2000 / horizon) ** 2)  # A slower move needs less force.
    rig, run, times = jilc.Rig(learner, problem.reference), machine(problem, noise, 0, []), []
    for _ in range(7):
        y = np.asarray(run(rig.ask()))
        times.append(seconds(lambda y=y: rig.tell(y, accept=True)))
    errors = f"the error went from {rig.rms_error[0]:.2g} to {rig.rms_error[-1]:.2g}"
    return f"{max(times[1:]):.2f} s at most, the first {times[0]:.0f} s, {peak_gib():.2f} GiB; {errors}"


def scale(names: list[str], options: argparse.Namespace) -> None:
    for horizon in (100, 2000, 20_000):
        print(f"T = {horizon}: {isolated(_updates, horizon)}", flush=True)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (rivals, plants, paper, scale)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=parts)
    parser.add_argument("names", nargs="*", help="the plants")
    parser.add_argument(
        "--baseline", type=Path, help="a file with learn(machine, reference, probe, trials, u0, seed)"
    )
    parser.add_argument("--out", type=Path, default=Path("jilc-out"), help="the folder for the figure")
    given = parser.parse_args()
    jilc.configure()
    warnings.simplefilter("ignore")
    parts[given.part](given.names, given)
