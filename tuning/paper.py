"""What a bare `jilc tune` does: tune the paper's example from its Table 1."""

from pathlib import Path

import jilc

jilc.configure()

noise = jilc.Disturbance(w=0.01, delta=0.01)
result = jilc.tune(jilc.examples.paper(), jilc.AdaptiveILC(), trials=50, disturbance=noise)
print(result, result.certificate, sep="\n")

out = Path("jilc-out")
jilc.save(out / "learner.json", result.learner)
result.plot()[0].figure.savefig(out / "tuning.png")
