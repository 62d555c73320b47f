"""Run `jilc tune` as a user does, for five seeds, and score each learner on 4,096 fresh realizations.

Any arguments go to the command, such as: --anneal --free lam,gamma,mu1,mu2,theta_max,theta0
"""

import subprocess
import sys
import tempfile
import time
from pathlib import Path

import jilc

if __name__ == "__main__":
    jilc.configure()
    problem, noise = jilc.examples.paper(), jilc.Disturbance(w=0.01, delta=0.01)
    print("Table 1:", jilc.study(problem, jilc.AdaptiveILC(), 50, noise, 4096, seed=1000).score())
    for seed in range(5):
        with tempfile.TemporaryDirectory() as out:
            command = [sys.executable, "-m", "jilc", "tune", "--seed", str(seed), "--out", out, *sys.argv[1:]]
            start = time.perf_counter()
            subprocess.run(command, check=True, capture_output=True)
            seconds, learner = time.perf_counter() - start, jilc.load(Path(out) / "learner.json")
        score, certificate = (
            jilc.study(problem, learner, 50, noise, 4096, 1000).score(),
            jilc.certify(problem, learner),
        )
        print(f"seed {seed}: {score} in {seconds:.0f} s; (19) is {certificate.verdict}", flush=True)
