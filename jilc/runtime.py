"""The explicit opt-in to the JAX settings under which jilc is fastest."""

import functools
import os
import re
import warnings
from pathlib import Path
from typing import Any

import jax

from jilc.checks import count
from jilc.cores import usable_cores
from jilc.resources import choose

_EXTRA_OPTIONS = "--xla_backend_extra_options="
# XLA's CPU runtime pays a dispatch for each operation in a loop, unless it compiles the loop as one kernel.
_WHOLE_LOOPS = "xla_cpu_small_while_loop_byte_threshold=1000000000"
# A short loop that is unrolled is not vectorised, and takes longer to compile.
_ROLLED_LOOPS = "xla_cpu_disable_loop_unrolling"


def configure(
    *,
    float64: bool = True,
    cpu_devices: int | None = None,
    layout: str | None = None,
    distributed: bool = False,
    **cluster: object,
) -> None:
    """Switch on float64, one JAX device for each CPU core, and the fast XLA settings.

    Call it first: JAX fixes its devices and flags at the first computation.

    Args:
        float64: whether JAX computes in double precision.
        cpu_devices: how many CPU devices to make. By default, a count that is already set
            stays; otherwise there is one for each core that the process may use, within any
            CPU quota of its container.
        layout: "narrow" runs small blocks in turn, which suits a CPU. "wide" runs everything in one batch,
            which suits an accelerator. "auto" goes by the device. By default, JILC_LAYOUT decides, if set.
        distributed: join other processes, through `jax.distributed.initialize(**cluster)`.
    """
    if cluster and not distributed:
        raise TypeError(f"configure() takes {', '.join(cluster)} only with distributed=True.")
    if layout is not None:
        choose(layout)
    jax.config.update("jax_enable_x64", float64)
    flags = _flags()
    if flags is not None:
        os.environ["XLA_FLAGS"] = _with_option(_with_option(flags, _ROLLED_LOOPS), _WHOLE_LOOPS)
    flagged = "xla_force_host_platform_device_count" in (flags or "")
    chosen = flagged or jax.config.values["jax_num_cpu_devices"] > 0
    if cpu_devices is not None or not chosen:
        try:
            devices = usable_cores() if cpu_devices is None else count("cpu_devices", cpu_devices, 1)
            jax.config.update("jax_num_cpu_devices", devices)
        except RuntimeError:
            warnings.warn(
                "JAX has already started, so its devices and XLA flags stay as they are and batches run "
                "slower. Call jilc.configure() before anything else that uses JAX.",
                stacklevel=2,
            )
    if distributed:
        jax.distributed.initialize(**cluster)  # type: ignore[arg-type]


def vectorises_short_loops() -> bool:
    return _ROLLED_LOOPS in (_flags() or "")


@functools.cache
def widest_vectors() -> dict[str, Any]:
    """The options for `jax.jit` that use 512-bit vectors where the CPU has them, if this XLA knows how."""
    options = {"xla_cpu_prefer_vector_width": 512}
    try:
        jax.jit(lambda: (), compiler_options=options).lower().compile()
    except jax.errors.JaxRuntimeError:
        return {}
    return options


def _flags() -> str | None:
    """XLA's flags. A value that is no flag names a file of them; None if that cannot be read."""
    value = os.environ.get("XLA_FLAGS", "")
    if not value.strip() or value.lstrip().startswith("--"):
        return value
    try:
        return Path(value).read_text(encoding="utf-8").strip()
    except (OSError, ValueError):
        return None


def _with_option(flags: str, option: str) -> str:
    if option.partition("=")[0] in flags:
        return flags
    if _EXTRA_OPTIONS in flags:
        return re.sub(f"{_EXTRA_OPTIONS}[\"']?", lambda start: f"{start[0]}{option},", flags)
    return f"{flags} {_EXTRA_OPTIONS}{option}".strip()
