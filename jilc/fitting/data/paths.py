"""The paths from the inputs to one output, each with its delay."""

import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from jilc.fitting.data.records import Record
from jilc.simulation.analysis.pairing import Timing


class Path(NamedTuple):
    """u(t) of this input first moves y(t + 1 + delay)."""

    input: int
    delay: int


Paths = tuple[Path, ...]
"""The strongest comes first. A model's input gain is the gain of that one."""


def inputs_of(paths: Paths) -> list[int]:
    return [path.input for path in paths]


def soonest(paths: Paths) -> int:
    return min(path.delay for path in paths)


def latest(paths: Paths) -> int:
    return max(path.delay for path in paths)


def later(paths: Paths, samples: int) -> Paths:
    return tuple(Path(j, max(delay + samples, 0)) for j, delay in paths)


def retimed(paths: Paths, placed: Paths, longest: int) -> Iterator[Paths]:
    """A sample earlier and later: all together, and each alone whose input is not among those `placed`."""
    alone = [[path] for path in paths if path.input not in inputs_of(placed)]
    for moved, shift in itertools.product((paths, *alone), (-1, 1)):
        other = tuple(Path(j, delay + shift * ((j, delay) in moved)) for j, delay in paths)
        if soonest(other) >= 0 and latest(other) <= longest:
            yield other


def leading(timing: Timing) -> Paths:
    """For each output of a plant, the path that a `Problem` pairs it with."""
    partners, waits = ((0,), (0,)) if timing.lags is None else (timing.lags.partners, timing.lags.waits)
    return tuple(Path(j, timing.delay + int(wait)) for j, wait in zip(partners, waits, strict=True))


def aligned(records: Sequence[Record], paths: Paths) -> list[Record]:
    """As a plant without dead time would have logged them, from when every path's input has arrived."""
    wait = latest(paths)
    return [
        Record(np.column_stack([u[wait - delay : len(u) - delay, j] for j, delay in paths]), y[wait:])
        for u, y in records
    ]
