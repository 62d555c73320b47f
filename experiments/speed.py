"""Time 1,024 realizations of 200 trials of the paper's example: jilc, plain JAX and a NumPy loop."""

import argparse
import subprocess
import tempfile
import time
from pathlib import Path

import baselines
import jax
import numpy as np
from isolated import isolated, seconds, timed

import jilc

SAMPLES, TRIALS, NUMPY_SAMPLES = 1024, 200, 16
NOISE = jilc.Disturbance(w=baselines.LEVEL, delta=baselines.LEVEL)


def fast(float64: bool) -> tuple[float, float]:
    jilc.configure(float64=float64)
    problem = jilc.examples.paper()
    return timed(lambda: jilc.study(problem, jilc.AdaptiveILC(), TRIALS, NOISE, SAMPLES).final_rms)


def cpu_seconds() -> float:
    """Of all threads together."""
    jilc.configure()
    problem, found = jilc.examples.paper(), []
    for _ in range(6):
        start = time.process_time()
        jilc.study(problem, jilc.AdaptiveILC(), TRIALS, NOISE, SAMPLES)
        found.append(time.process_time() - start)
    return min(found)


def against_c(source: Path) -> None:
    flags = "-O3 -march=native -mprefer-vector-width=512 -funroll-loops -ffast-math -fopenmp-simd"
    with tempfile.TemporaryDirectory() as folder:
        program = Path(folder) / "limit"
        subprocess.run(["cc", *flags.split(), source, "-lm", "-o", program], check=True)
        theirs = float(subprocess.check_output(program).split()[0])
    ours = isolated(cpu_seconds)
    print(f"CPU seconds: C {theirs:.3g}, jilc.study {ours:.3g}, ratio {ours / theirs:.2f}", flush=True)


def plain(float64: bool, by_solve: bool) -> tuple[float, float]:
    jax.config.update("jax_enable_x64", float64)
    run, keys = (
        baselines.plain_run(jilc.examples.paper(), by_solve),
        jax.random.split(jax.random.key(0), SAMPLES),
    )
    batch = jax.jit(jax.vmap(lambda p, key: run(p, *baselines.draw(key, TRIALS, 50)), (None, 0)))
    return timed(lambda: batch(baselines.TABLE_1, keys))


def numpy_loop() -> tuple[float, float]:
    """It also checks that all three compute the same thing, before chaos parts them."""
    jax.config.update("jax_enable_x64", True)
    problem, (w, delta) = (
        jilc.examples.paper(),
        map(np.asarray, baselines.draw(jax.random.key(0), TRIALS, 50)),
    )
    truth = jilc.simulate(problem, jilc.AdaptiveILC(), 10, jilc.Realization(w[:11], delta[:11])).rms_error[-1]
    found = [baselines.plain_run(problem, by)(baselines.TABLE_1, w[:11], delta[:11]) for by in (False, True)]
    np.testing.assert_allclose(
        [*found, baselines.numpy_run(problem.reference, w[:11], delta[:11])], truth, 1e-6
    )
    some = seconds(lambda: [baselines.numpy_run(problem.reference, w, delta) for _ in range(NUMPY_SAMPLES)])
    return some * SAMPLES / NUMPY_SAMPLES, 0.0


def gradient() -> dict[str, tuple[float, float]]:
    jilc.configure()
    problem, learner = jilc.examples.paper(), jilc.AdaptiveILC()

    def error(learner: jilc.Learner) -> jax.Array:
        return jilc.simulate(problem, learner, TRIALS, NOISE, key=0).rms_error[-1]

    calls = {
        "one run": jax.jit(error),
        "its gradient, reverse mode": jax.jit(jax.grad(error)),
        "one directional derivative": jax.jit(
            lambda x: jax.jvp(error, (x,), (jax.tree.map(np.ones_like, learner),))
        ),
    }
    return {name: timed(lambda call=call: call(learner), 20) for name, call in calls.items()}


def first_call(axes: int, law: str) -> float:
    """The seconds that `simulate` takes to compile and run 10 trials, on coupled axes."""
    jilc.configure()
    plant = jilc.from_lti((0.5 * np.eye(axes), np.eye(axes) + 0.01, np.eye(axes), 0, 0.1))
    problem = jilc.Problem(plant, np.sin(np.outer(np.linspace(0, 3, 51), 1 + np.arange(axes) / axes)))
    learners = {"AdaptiveILC": jilc.AdaptiveILC(), "PILC": jilc.PILC(0.3 * np.eye(axes), np.ones(axes))}
    learner = learners.get(law) or getattr(jilc, law)(problem, lam=0.1)
    return seconds(lambda: jilc.simulate(problem, learner, 10).rms_error.block_until_ready())


def over_axes() -> None:
    for law in ("AdaptiveILC", "PILC", "NormOptimalILC", "FrequencyILC", "BasisILC"):
        few, many = (min(isolated(first_call, axes, law) for _ in range(3)) for axes in (2, 20))
        print(
            f"{law:16} first call on 2 axes {few:.2f} s, on 20 {many:.2f} s, ratio {many / few:.2f}",
            flush=True,
        )


def show(rows: dict[str, tuple[float, float]]) -> None:
    unit = next(iter(rows.values()))[0]
    print(f"\n{'':44}{'seconds':>9}{'ratio':>8}{'compile':>9}")
    for name, (run, compiling) in rows.items():
        print(f"{name:44}{run:9.3g}{run / unit:8.1f}{compiling:9.1f}", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--c", type=Path, help="a C program that does the job, and first prints its CPU seconds"
    )
    if source := parser.parse_args().c:
        against_c(source)
    over_axes()
    for float64, name in ((True, "float64"), (False, "float32")):
        rows = {
            f"jilc.study, {name}": isolated(fast, float64),
            "plain JAX, the input law as a scan": isolated(plain, float64, False),
            "plain JAX, the input law as a solve": isolated(plain, float64, True),
        }
        show(
            rows
            | (
                {f"NumPy, scaled up from {NUMPY_SAMPLES} realizations": isolated(numpy_loop)}
                if float64
                else {}
            )
        )
    show(isolated(gradient))
