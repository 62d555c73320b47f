"""What tuning on a family gains, on tasks that no tuning saw.

schedule: a schedule for `smooth`, tuned on its own reference or on 16.
trained: the network of tuning/trained_law.py against tuned PD and tuned Algorithm 1.
auto: AutoILC with its constants tuned on that family, against its defaults.
"""

import runpy
import sys
import time
from pathlib import Path
from typing import Any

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


def tuned(name: str, *arguments: Any, **options: Any) -> jilc.Tuning:
    start = time.process_time()
    result = jilc.tune(*arguments, advise=False, **options)
    print(f"{name}, in {time.process_time() - start:.0f} CPU seconds:", result, flush=True)
    return result


def schedule() -> None:
    family, held, unseen = ([on_smooth(i) for i in range(*ends)] for ends in ((16,), (16, 24), (100, 164)))
    tunings = {
        "constants, one reference": (jilc.examples.smooth(), {}),
        "a schedule, one reference": (jilc.examples.smooth(), {"schedule": True}),
        "a schedule, 16 references": (family, {"schedule": True, "held_out": held}),
    }
    for name, (tasks, options) in tunings.items():
        result = tuned(name, tasks, None, 15, NOISE, **options)
        studies = [("unseen", unseen, 64), ("held out", held, 1024)]
        for label, others, samples in studies if result.tasks else studies[:1]:
            errors = curves(others, result.learner, 15, NOISE, samples)
            print(f"  a study of the {len(others)} {label}: {score(errors[..., -1]):.5f}", flush=True)


def example() -> tuple[dict, list]:
    script = runpy.run_path(str(Path(__file__).parents[1] / "tuning/trained_law.py"))
    return script, [script["task"](seed) for seed in range(100, 164)]


def report(name: str, errors: np.ndarray) -> None:
    worst, last = max(map(score, errors[..., 5])), errors[..., -1]
    print(f"  {name}, {len(errors)} unseen plants: {score(errors[..., 5]):.3g} at trial 5, worst {worst:.3g}")
    print(f"  trial {errors.shape[-1] - 1}: {score(last):.3g}, worst run {last.max():.3g}")
    print(f"  {np.isinf(last).sum()} of {last.size} diverged; growth {np.max(errors / errors[..., :1]):.3g}")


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
        result = tuned(name, family, law, 5, noise, constraint=constraint)
        report(name, curves(unseen, result.learner, 200, noise, 16))


def auto() -> None:
    """Each update refits a model, so it is tuned on four plants without noise, and studied on few runs."""
    script, unseen = example()
    options = {"held_out": [], "method": "evolution", "budget": 0.1, "look_ahead": 1}
    result = tuned("AutoILC", script["family"][:4], "AutoILC", 5, **options)
    for name, law in (("defaults", result.start), ("tuned", result.learner)):
        print(f"{name}: probe {law.probe:.3g}, growth {law.growth:.3g}, caution {law.caution:.3g}")
        report(name, curves(unseen, law, 5, script["noise"], 1))
        report(name, curves(unseen[:4], law, 200, script["noise"], 1))


if __name__ == "__main__":
    jilc.configure()
    for part in sys.argv[1:] or ("schedule", "trained", "auto"):
        {"schedule": schedule, "trained": trained, "auto": auto}[part]()
