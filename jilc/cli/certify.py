"""`jilc certify`."""

from pathlib import Path
from typing import Annotated

from jilc.certificate.certify import certify
from jilc.cli.options import Json, Seed, output, require_folder, run
from jilc.cli.report import figure, say_files, say_learner, write_files
from jilc.cli.setting import concrete_learner, with_setting
from jilc.cli.terminal import finish, say
from jilc.specs.spec import Spec
from jilc.tuner.options import FIELDS

_BOUND = (
    "Where (19) gets its bound on the learner's estimate of the gain: cap (theta_max), observed (in runs), "
    "formula (the paper's), or auto (the cap if there is one, or else observed)."
)


@with_setting(examples_disturbed=False)
def command(
    spec: Spec,
    estimate_bound: Annotated[str, run(help=_BOUND)] = "auto",
    test: Annotated[str, run(help="For a linear law: lifted, frequency, or auto (by the length).")] = "auto",
    trials: Annotated[int, run(help="For an observed bound: how many trials each run has.")] = 100,
    samples: Annotated[int, run(help="For an observed bound: how many random runs to make.")] = 256,
    seed: Seed = 0,
    trust_model: Annotated[bool, run("--trust-model", help=FIELDS["trust_model"].metadata["help"])] = False,
    out: Annotated[
        Path | None, output(metavar="DIR", help="Write certificate.json and any plot here.")
    ] = None,
    as_json: Json = False,
) -> None:
    """Check whether theory says that a learner converges on a plant.

    It checks condition (19) for Algorithm 1, and the lifted or the frequency test for a fixed linear law. It
    exits with 1 unless the test is passed, its theory applies, and a long disturbed rehearsal goes well.
    """
    if out is not None:
        require_folder(out)
    learner = concrete_learner(spec)
    runs = (trials, spec.disturbance, samples, seed)
    certificate = certify(
        spec.problem, learner, *runs, estimate_bound=estimate_bound, test=test, trust_model=trust_model
    )
    summary = certificate.summary()
    if out is not None:
        summary = write_files(
            out,
            {"certificate.png": figure(certificate.plot)} if certificate.curve else {},
            "certificate.json",
            summary,
        )

    def show() -> None:
        say_learner(learner)
        say(f"\n{certificate}")
        if out is not None:
            say_files(summary)

    finish(as_json, summary, show, ok=certificate.holds and certificate.applies)
