"""What tuning on a family gains, on tasks that no tuning saw.

schedule: a schedule for `smooth`, tuned on its own reference or on 16.
trained: the network of tuning/trained_law.py against tuned PD and tuned Algorithm 1.
auto: AutoILC with its constants tuned on that family, against its defaults.
"""

import runpy
import sys
import time
import warnings
from pathlib import Path

import numpy as np

import jilc

NOISE = jilc.Disturbance(w=0.01, delta=0.01)


def on_smooth(seed: int) -> jilc.Problem:
    """The example's sine and step, with other sizes and times."""
    rng, t = np.random.default_rng(seed), np.arange(51)
    sine = rng.choice([-1, 1]) * rng.uniform(0.5, 1.5) * np.sin(2 * np.pi * t / rng.uniform(15, 40))
    return jilc.examples.smooth().replace(reference=sine + rng.uniform(-0.7, 0.7) * (t > rng.integers(5, 45)))


def curves(
    tasks: list, learner: jilc.Learner, trials: int, noise: jilc.Disturbance, samples: int
) -> np.ndarray:
    """RMS errors [tasks, samples, trials + 1], from studies that share nothing with the tuner."""
    studies = (jilc.study(task, learner, trials, noise, samples, 1000 + i) for i, task in enumerate(tasks))
    return np.array([study.rms_error for study in studies])


def score(errors: np.ndarray) -> float:
    return float(np.exp(np.log(errors).mean()))


def schedule() -> None:
    family, held, unseen = ([on_smooth(i) for i in range(*ends)] for ends in ((16,), (16, 24), (100, 164)))
    tunings = {
        "constants, one reference": (jilc.examples.smooth(), {}),
        "a schedule, one reference": (jilc.examples.smooth(), {"schedule": True}),
        "a schedule, 16 references": (family, {"schedule": True, "held_out": held}),
    }
    for name, (tasks, options) in tunings.items():
        start = time.process_time()
        with warnings.catch_warnings(record=True) as caught:
            result = jilc.tune(tasks, None, 15, NOISE, advise=False, **options)
        print(
            f"{name}, in {time.process_time() - start:.0f} CPU seconds:", result, *(x.message for x in caught)
        )
        print(
            f"  on 64 unseen references: {score(curves(unseen, result.learner, 15, NOISE, 64)[..., -1]):.5f}"
        )
        if result.held_out:
            print(
                f"  a study of the held out: {score(curves(held, result.learner, 15, NOISE, 1024)[..., -1]):.5f}"
            )


def example() -> tuple[dict, list]:
    script = runpy.run_path(str(Path(__file__).parents[1] / "tuning/trained_law.py"))
    return script, [script["task"](seed) for seed in range(100, 164)]


def report(name: str, errors: np.ndarray) -> None:
    by_task, last = np.exp(np.log(errors[..., 5]).mean(axis=1)), errors[..., -1]
    print(
        f"{name}: {score(errors[..., 5]):.3g} at trial 5 (worst task {by_task.max():.3g}), {score(last):.3g} at "
        f"trial {errors.shape[-1] - 1} (worst run {last.max():.3g}), {np.isinf(last).sum()} of {last.size} "
        f"diverged, growth {np.max(errors / errors[..., :1]):.3g}",
        flush=True,
    )


def trained() -> None:
    script, unseen = example()
    family, noise = script["family"], script["noise"]
    laws = {
        "trained": (script["untrained"](), "cap"),
        "PD": ("PDILC", "cap"),
        "Algorithm 1": ("AdaptiveILC", "cap"),
        "Algorithm 1 without (19)": ("AdaptiveILC", "none"),
    }
    for name, (law, constraint) in laws.items():
        start = time.process_time()
        result = jilc.tune(family, law, 5, noise, constraint=constraint, advise=False)
        print(f"{name}, in {time.process_time() - start:.0f} CPU seconds:", result)
        report(f"  {name} on 64 unseen plants", curves(unseen, result.learner, 200, noise, 16))


if __name__ == "__main__":
    jilc.configure()
    for part in sys.argv[1:] or ("schedule", "trained"):
        {"schedule": schedule, "trained": trained}[part]()
