"""Logged records: their checks, their limits, and what they show at a glance."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from numpy.typing import ArrayLike

from jilc.checks import Value, counts
from jilc.errors import InputError
from jilc.fitting.shapes import Mask, Signals, Vector
from jilc.plants.channels import Channels, within_the_limit
from jilc.signals.lengths import as_columns

MOST_SAMPLES, MOST_RECORDS = 5_000_000, 100
LEAST_SAMPLES, SHORTEST = 20, 8


class Record(NamedTuple):
    """u(0..T-1) and y(0..T). In the search for one output's model, y is that output alone."""

    u: Float[np.ndarray, "T inputs"]
    y: Float[np.ndarray, "T+1 *outputs"]


class Units(NamedTuple):
    """The map between the user's units and a model's, for each channel."""

    u_mean: Value
    u_scale: Value
    y_mean: Value
    y_scale: Value

    @classmethod
    def of(cls, records: Sequence[Record]) -> "Units":
        u, y = inputs(records), outputs(records)
        return cls(*map(np.asarray, (u.mean(0), np.where(varies(u), u.std(0), 1), y.mean(0), y.std(0))))

    def normalised(self, records: Sequence[Record]) -> list[Record]:
        return [
            Record((u - self.u_mean) / self.u_scale, (y - self.y_mean) / self.y_scale) for u, y in records
        ]


def as_records(records: Any, what: str = "record") -> list[Record]:
    """One (u, y) pair, or a list of them, checked."""
    pairs = [records] if _is_pair(records) else records
    if not isinstance(pairs, list | tuple) or not pairs or not all(map(_is_pair, pairs)):
        raise InputError(
            f"Give one {what} as a pair of vectors (u, y), or several as [(u1, y1), (u2, y2)]. "
            "For matrices with a trial in each row, pass list(zip(U, Y))."
        )
    if len(pairs) > MOST_RECORDS:
        raise InputError(f"{len(pairs)} {what}s pass the limit of {MOST_RECORDS}. Choose fewer.")
    require_size(sum(len(y) for _, y in pairs))
    found = [as_record(u, y, f"{what} {number}") for number, (u, y) in enumerate(pairs, 1)]
    require_alike(found)
    return found


def channels_of(record: Record) -> Channels:
    return Channels.of(record.u.shape[1], record.y.shape[1])


def require_alike(records: Sequence[Record]) -> None:
    if len(kinds := dict.fromkeys(map(channels_of, records))) > 1:
        raise InputError(
            f"The records differ: they have {', or '.join(map(str, kinds))}. Give them the same columns."
        )


def _columns(signal: ArrayLike) -> int:
    """A matrix with few rows and many columns holds trials, not channels."""
    shape: tuple[int, ...] = getattr(signal, "shape", ())
    return shape[1] if len(shape) == 2 and shape[0] > max(shape[1], SHORTEST - 2) else 1


def checked_delays(delay: int | Sequence[int], records: Sequence[Record]) -> tuple[int, ...]:
    """One for each input."""
    given, channels = counts("delay", delay), channels_of(records[0])
    each = given if isinstance(given, tuple) else (given,) * len(channels.inputs)
    if len(each) != len(channels.inputs):
        raise InputError(
            f"delay has {len(each)} entries, but the records have {channels}. Give one for each input."
        )
    if max(each) > (shortest := min(len(record.y) for record in records)) - SHORTEST:
        raise InputError(
            f"A delay of {max(each)} leaves too little of a record of {shortest} samples. It counts samples, "
            "not seconds. Give a shorter delay, or log for longer."
        )
    return each


def require_size(samples: int) -> None:
    if samples > MOST_SAMPLES:
        raise InputError(
            f"{samples:,} samples pass the limit of {MOST_SAMPLES:,} for one fit. Choose a part of the data."
        )


def as_record(given_u: ArrayLike, given_y: ArrayLike, name: str) -> Record:
    u = as_columns(given_u, f"the input of {name}", (within_the_limit("inputs", _columns(given_u)),))
    y = as_columns(given_y, f"the output of {name}", (within_the_limit("outputs", _columns(given_y)),))
    if len(y) - len(u) not in (0, 1):
        raise InputError(
            f"In {name} the input has {len(u)} samples and the output {len(y)}. Log both at the same "
            "instants, so that the output has as many samples as the input, or one more."
        )
    if len(y) < SHORTEST:
        raise InputError(f"There are only {len(y)} samples in {name}. Log at least {SHORTEST} in each.")
    if max(np.abs(u).max(), np.abs(y).max()) > 1e30:
        raise InputError(f"There are values above 1e30 in {name}. Leave out a run that diverged.")
    return Record(u[: len(y) - 1], y)


def _is_pair(value: Any) -> bool:
    if not isinstance(value, list | tuple) or len(value) != 2:
        return False
    return all(_is_signal(part) for part in value)


def _is_signal(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return len(value) == 0 or not hasattr(value[0], "__len__") or _is_single(value[0])
    return len(getattr(value, "shape", ())) > 0


def _is_single(value: Any) -> bool:
    return isinstance(value, str) or getattr(value, "shape", None) == () or len(value) == 1


def inputs(records: Sequence[Record]) -> Signals:
    return np.concatenate([record.u for record in records])


def outputs(records: Sequence[Record]) -> Float[np.ndarray, "T *outputs"]:
    return np.concatenate([record.y for record in records])


def alone(records: Sequence[Record]) -> list[Record]:
    """Those of one output, without its axis."""
    return [Record(u, y[:, 0]) for u, y in records]


def size_of(records: Sequence[Record]) -> int:
    return sum(len(record.y) for record in records)


def firsts(records: Sequence[Record]) -> Mask:
    """Which of the `outputs` begin a record."""
    return np.concatenate([np.arange(len(record.y)) == 0 for record in records])


def varies(signals: Signals) -> Bool[np.ndarray, " channels"]:
    return np.ptp(signals, axis=0) > 1e-13 * np.abs(signals).max(axis=0)


def require_information(records: Sequence[Record], own_plant: bool) -> None:
    """A plant that brings its own initial state can be fitted to a step, or with an input left idle."""
    u, y = inputs(records), outputs(records)
    if len(y) < LEAST_SAMPLES:
        raise InputError(f"{len(y)} samples are too few to fit a model. Log at least {LEAST_SAMPLES}.")
    step = "or log a run in which it varies. For a step, include the samples before it."
    checks = [("input", u, f", so the records do not show what it does. Check the column, {step}")]
    checks = [*checks * (not own_plant), ("output", y, ". Check the column and the sensor.")]
    for role, signals, rest in checks:
        for j in np.flatnonzero(~varies(signals)):
            which = f" in column {j + 1}" * (signals.shape[1] > 1)
            raise InputError(f"The {role}{which} is constant ({signals[0, j]:g}){rest}")


def are_trials(records: Sequence[Record]) -> bool:
    """Whether the records look like repeats of one task: as long as each other, and from one start."""
    apart = np.std([record.y[0] for record in records], axis=0)
    alike = len({len(record.y) for record in records}) == 1
    return len(records) > 1 and alike and bool(np.all(apart < 0.2 * outputs(records).std(axis=0)))


def saturation(records: Sequence[Record]) -> Vector | None:
    """The least and the greatest of one output, where it sticks at them while an input moves on."""
    y = outputs(records)
    steps = np.diff(np.unique(y))
    found = np.array([-np.inf, np.inf])
    for side, level in enumerate((y.min(), y.max())):
        stuck = 0
        for record in records:
            there = record.y == level
            arrived = np.cumsum(~there) > 0  # A start from rest, or a dead time, is no saturation.
            stuck += np.sum((there & arrived)[2:] & there[1:-1] & np.diff(record.u, axis=0).any(axis=1))
        # A coarse sensor repeats every level, so the count must stand out from that of the levels beside it.
        beside = np.sum((y != level) & (np.abs(y - level) < 3.5 * steps.min())) / 3
        if stuck >= max(4, 0.005 * len(y), 3 * beside):
            found[side] = level
    return found if np.isfinite(found).any() else None


def rms(signal: Float[np.ndarray, "..."]) -> float:
    """Infinite where the signal is not finite."""
    with np.errstate(all="ignore"):
        value = math.sqrt(np.vdot(signal, signal) / signal.size)
    return value if math.isfinite(value) else np.inf
