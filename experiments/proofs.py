"""List each example and each plant of the collection as proved everywhere, proved on a box, or not proved.

Arguments choose plants by name. `--tuning` instead measures the proof's share of a tuning of the paper's
plant. Times are CPU seconds in this process, with tracing and compilation.
"""

import sys
import time
import warnings
from typing import Any
from unittest import mock

from plant_collection import PLANTS

import jilc
from jilc.certificate.proof import Proof, Prover
from jilc.simulation.analysis.survey import survey

EXAMPLES = {
    name: lambda name=name: (jilc.examples.BY_NAME[name](), jilc.examples.disturbance(name))
    for name in jilc.examples.BY_NAME
}


def examine(name: str) -> None:
    problem, disturbance = (EXAMPLES | PLANTS)[name]()
    if problem.channels.several:
        print(f"{name}: not proved. The theorem covers one axis.")
        return
    prover, times = Prover(problem, disturbance, None, survey(problem).trials), [time.process_time()]
    proofs = [prover.everywhere]
    times.append(time.process_time())
    if prover.everywhere.bounds is None:
        proofs.append(prover.near_the_task)
        times.append(time.process_time())
    outcome = "not proved" if proofs[-1].bounds is None else "on a box" if proofs[-1].box else "everywhere"
    print(f"{name}: {outcome}")
    for proof, start, end in zip(proofs, times, times[1:], strict=False):
        print(f"    {end - start:.1f} s. {proof}", flush=True)


def share_of_a_tuning() -> None:
    spent, within = [], Prover.within

    def timed(*arguments: Any) -> Proof:
        start = time.process_time()
        proof = within(*arguments)
        spent.append(time.process_time() - start)
        return proof

    problem, disturbance = EXAMPLES["paper"]()
    start = time.process_time()
    with mock.patch.object(Prover, "within", timed):
        result = jilc.tune(problem.replace(bounds=None), disturbance=disturbance)
    print(f"{len(spent)} proof(s) took {sum(spent):.2f} s of {time.process_time() - start:.1f} s.")
    print(result, result.certificate, sep="\n")


if __name__ == "__main__":
    jilc.configure()
    warnings.simplefilter("ignore")
    if sys.argv[1:] == ["--tuning"]:
        share_of_a_tuning()
    else:
        for name in sys.argv[1:] or EXAMPLES | PLANTS:
            examine(name)
