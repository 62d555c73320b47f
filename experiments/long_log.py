"""Fit a log of a million samples from the command line, and measure the time and the memory that it takes."""

import argparse
import json
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import scipy


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=1_000_000)
    parser.add_argument("--bent", action="store_true", help="Let the actuator level off.")
    arguments, options = parser.parse_known_args()
    rng = np.random.default_rng(0)
    u = np.repeat(rng.uniform(-1, 1, arguments.samples // 10 + 1), 10)[: arguments.samples]
    y = scipy.signal.lfilter([0, 0, 0.02, 0.01], [1, -1.8, 0.83], np.tanh(1.5 * u) if arguments.bent else u)
    rows = np.column_stack([1e-4 * np.arange(len(u)), u, y + 0.01 * rng.normal(size=len(u))])
    with tempfile.TemporaryDirectory() as folder:
        np.savetxt(log := Path(folder, "log.csv"), rows, "%.8g", ",", header="time,u,y", comments="")
        start = time.perf_counter()
        command = [sys.executable, "-m", "jilc", "fit", str(log), "--out", folder, *options]
        subprocess.run(command, check=True)
        seconds, found = time.perf_counter() - start, json.loads(Path(folder, "fit.json").read_text())
    peak = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / 2**20
    print(
        f"{seconds:.0f} s, {peak:.2f} GiB. Held-out RMSE {found['validation_rmse']:.4f}; the noise is 0.01."
    )


if __name__ == "__main__":
    main()
