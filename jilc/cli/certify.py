"""`jilc certify`."""

from pathlib import Path
from typing import Annotated

from typer import Option

from jilc.certificate.certify import certify
from jilc.cli.options import Json, Seed, require_folder
from jilc.cli.report import say_files, say_learner, write_files
from jilc.cli.setting import concrete_learner, with_setting
from jilc.cli.terminal import finish, say
from jilc.specs.spec import Spec


@with_setting(examples_disturbed=False)
def command(
    spec: Spec,
    estimate_bound: Annotated[
        str, Option(help="The source of the estimate's bound: auto, cap, observed or formula.")
    ] = "auto",
    trials: Annotated[int, Option(help="The trials over which the estimate is observed.")] = 100,
    samples: Annotated[int, Option(help="The realizations in which it is observed.")] = 256,
    seed: Seed = None,
    out: Annotated[Path | None, Option(metavar="DIR", help="Write certificate.json there.")] = None,
    as_json: Json = False,
) -> None:
    """Check condition (19), or the lifted test of a linear law. Exits with 1 unless it holds and applies."""
    if out is not None:
        require_folder(out)
    learner = concrete_learner(spec)
    runs = (trials, spec.disturbance, samples, seed or 0)
    certificate = certify(spec.problem, learner, *runs, estimate_bound=estimate_bound)
    summary = certificate.summary()
    if out is not None:
        summary = write_files(out, {}, "certificate.json", summary)

    def show() -> None:
        say_learner(learner)
        say(f"\n{certificate}")
        if out is not None:
            say_files(summary)

    finish(as_json, summary, show, ok=certificate.holds and certificate.applies)
