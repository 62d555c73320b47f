"""Tune on a plant of your own, then check the result on many more realizations."""

import numpy as np
from plants import valve

import jilc

jilc.configure()

problem = jilc.Problem(valve, np.sin(np.linspace(0, np.pi, 51)), bounds=jilc.Bounds(0.5, 1.1))
uncertainty = jilc.Disturbance(noise=0.01, params={"pole": 0.05})
result = jilc.tune(problem, trials=20, disturbance=uncertainty)
print(result, result.certificate, sep="\n")
print(jilc.study(problem, result.learner, trials=200, disturbance=uncertainty, samples=10_000))
jilc.save("jilc-out/learner.json", result.learner)
