"""How the time of a default fit grows with the samples and with the axes, on linear and nonlinear machines.

Each fit has a fresh process, so each pays for its own compilation. The times are CPU seconds.
"""

import argparse
import math
import time

import numpy as np
from isolated import isolated

import jilc

NOISE = 0.01
MACHINES = {
    "linear": (0.0, lambda u: u),
    "spring": (0.02, lambda u: u),
    "valve": (0.0, lambda u: np.tanh(1.5 * u)),
}
"""How much each axis's spring hardens, and its actuator."""


def logged(machine: str, samples: int, axes: int, coupled: int) -> tuple[np.ndarray, np.ndarray]:
    """Each axis is a resonance, which the inputs of the next `coupled` axes move too."""
    rng, (hardening, actuator) = np.random.default_rng(0), MACHINES[machine]
    u = np.repeat(rng.uniform(-1, 1, (samples // 4, axes)), 4, axis=0)
    others = sum(np.roll(u, -k, axis=1) for k in range(1, min(coupled, axes - 1) + 1))
    force, y = actuator(u) + 0.3 * others, np.zeros((len(u), axes))
    for t in range(1, len(u) - 1):
        y[t + 1] = 1.5 * y[t] - 0.7 * y[t - 1] - hardening * y[t] ** 3 + 0.2 * force[t]
    return u, y + NOISE * y.std(axis=0) * rng.normal(size=y.shape)


def measured(*size: object) -> tuple[float, str, float]:
    jilc.configure()
    u, y = logged(*size)
    start = time.process_time()
    fit = jilc.fit((u, y), time_limit=math.inf)
    kinds = ", ".join(sorted(set(np.ravel(fit.summary()["output_model"]))))
    return time.process_time() - start, kinds, float(np.max(fit.validation_rmse / y.std(axis=0)))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--machines", nargs="+", default=list(MACHINES), choices=list(MACHINES))
    parser.add_argument("--grow", nargs="+", default=["samples", "axes"], choices=["samples", "axes"])
    parser.add_argument("--coupled", type=int, default=1, help="how many other inputs move each axis")
    arguments = parser.parse_args()
    pairs = {"samples": [(10_000, 1), (100_000, 1)], "axes": [(2000, 2), (2000, 20)]}
    print(f"machine  samples  axes  seconds  ratio  worst held-out error (the noise is {NOISE:.0%})")
    for machine in arguments.machines:
        for grown in arguments.grow:
            times = []
            for samples, axes in pairs[grown]:
                seconds, kinds, error = isolated(measured, machine, samples, axes, arguments.coupled)
                times.append(seconds)
                sizes = f"{machine:7}{samples:9,}{axes:6}"
                print(f"{sizes}{seconds:9.1f}{seconds / times[0]:7.1f}  {error:.2%}, {kinds}", flush=True)


if __name__ == "__main__":
    main()
