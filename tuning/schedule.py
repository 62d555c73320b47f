"""Tune a value for every time step, on a plant whose gain varies over the trial."""

import jilc

jilc.configure()

noise = jilc.Disturbance(w=0.01, delta=0.01)
result = jilc.tune(jilc.examples.smooth(), trials=15, disturbance=noise, schedule=True)
print(result)
jilc.save("jilc-out/schedule.json", result.learner)
