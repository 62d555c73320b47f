"""How many CPU cores this process can keep busy."""

import math
import os
from collections.abc import Iterator
from pathlib import Path


def usable_cores(root: Path = Path("/")) -> int:
    """The cores that it may run on, or fewer under a CPU quota, such as that of `docker run --cpus`."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return min([cores, *(math.ceil(quota) for quota in _quotas(root))])


def _quotas(root: Path) -> Iterator[float]:
    """The quota of the process's control group and of each group above it, in either version of them."""
    lines = _text(root / "proc/self/cgroup").splitlines()
    groups = {Path("/"), *(Path(line.split(":", 2)[-1]) for line in lines)}
    levels = {str(level).lstrip("/") for group in groups for level in (group, *group.parents)}
    for folder in (
        root / "sys/fs/cgroup" / mount / level for mount in ("", "cpu", "cpu,cpuacct") for level in levels
    ):
        older = f"{_text(folder / 'cpu.cfs_quota_us')} {_text(folder / 'cpu.cfs_period_us')}"
        match (_text(folder / "cpu.max") or older).split():
            case [quota, period] if quota.isdigit() and period.isdigit() and int(quota) and int(period):
                yield int(quota) / int(period)


def _text(path: Path) -> str:
    try:
        return path.read_text(encoding="utf-8")
    except (OSError, ValueError):
        return ""
