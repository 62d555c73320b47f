"""The explicit opt-in to the JAX settings under which jilc is fastest."""

import os
import warnings

import jax

from jilc.checks import count

# XLA's CPU runtime pays a dispatch for each operation in a loop, unless it compiles the loop as one kernel.
_EXTRA_OPTIONS = "--xla_backend_extra_options="
_WHOLE_LOOPS = "xla_cpu_small_while_loop_byte_threshold"


def configure(
    *,
    float64: bool = True,
    cpu_devices: int | None = None,
    distributed: bool = False,
    **cluster: object,
) -> None:
    """Switch on float64, one JAX device for each CPU core, and the fast XLA settings.

    Call it first: JAX fixes its devices and flags at the first computation.

    Args:
        float64: whether JAX computes in double precision.
        cpu_devices: how many CPU devices to make. By default, a count that is already set
            stays; otherwise there is one for each core that the process may use.
        distributed: join other processes, through `jax.distributed.initialize(**cluster)`.
    """
    if cluster and not distributed:
        raise TypeError(f"configure() takes {', '.join(cluster)} only with distributed=True.")
    jax.config.update("jax_enable_x64", float64)
    flags = os.environ.get("XLA_FLAGS", "")
    os.environ["XLA_FLAGS"] = _with_whole_loops(flags)
    chosen = "xla_force_host_platform_device_count" in flags or jax.config.values["jax_num_cpu_devices"] > 0
    if cpu_devices is not None or not chosen:
        try:
            devices = _cores() if cpu_devices is None else count("cpu_devices", cpu_devices, 1)
            jax.config.update("jax_num_cpu_devices", devices)
        except RuntimeError:
            warnings.warn(
                "JAX has already started, so its devices and XLA flags stay as they are and batches run "
                "slower. Call jilc.configure() before anything else that uses JAX.",
                stacklevel=2,
            )
    if distributed:
        jax.distributed.initialize(**cluster)  # type: ignore[arg-type]


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _with_whole_loops(flags: str) -> str:
    if _WHOLE_LOOPS in flags:
        return flags
    option = f"{_EXTRA_OPTIONS}{_WHOLE_LOOPS}=1000000000"
    if _EXTRA_OPTIONS in flags:
        return flags.replace(_EXTRA_OPTIONS, option + ",")
    return f"{flags} {option}".strip()
