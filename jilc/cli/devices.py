"""`jilc devices`."""

from typing import Annotated

import jax

from jilc import resources
from jilc.checks import count
from jilc.cli.options import Json, run
from jilc.cli.terminal import finish, number, progress_bar, say, table
from jilc.tuner.explain.device_check import TOLERANCE, Check, checks

_CHECKS = 6


def command(
    samples: Annotated[int, run(help="How many realizations the study has.")] = 1024, as_json: Json = False
) -> None:
    """Check and time jilc on this computer's CPU or GPU.

    It runs a study, a generation of the tuner and its gradients, in both layouts. It compares each with
    single runs on the CPU, and exits with 1 if one differs.
    """
    found: list[Check] = []
    with progress_bar() as progress:
        for check in checks(count("--samples", samples, 1)):
            found.append(check)
            progress(len(found) / _CHECKS, f"{check.layout}: {check.job}")
    summary = {
        "jax": jax.__version__,
        "devices": [device.device_kind for device in jax.devices()],
        "layout": "wide" if resources.is_wide() else "narrow",
        "ok": all(check.ok for check in found),
        "checks": [check._asdict() | {"ok": check.ok} for check in found],
    }

    def show() -> None:
        devices = jax.devices()
        say(f"JAX {jax.__version__} on {len(devices)} × {devices[0].device_kind}.\n")
        rows = [(*check[:2], *map(number, check[2:]), "yes" if check.ok else "NO") for check in found]
        table(("job", "layout", "seconds", "compilation", "difference", "agrees"), rows)
        say(f"\njilc uses the {summary['layout']} layout here. {resources.VARIABLE} chooses the other.")
        if not summary["ok"]:
            say(f"A result differs by more than {TOLERANCE:g}. Avoid that layout, or set JAX_PLATFORMS=cpu.")

    finish(as_json, summary, show, ok=all(check.ok for check in found))
