"""Logged records: their checks, their limits, and the part that is held out of a fit."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jilc.checks import count
from jilc.errors import InputError
from jilc.plants.channels import Channels
from jilc.signals.lengths import as_columns

MOST_SAMPLES, MOST_RECORDS = 5_000_000, 100
MOST_FITTED = 50_000
"""A model is fitted to `segments` of a longer log."""
LEAST_SAMPLES, SHORTEST = 20, 8


class Record(NamedTuple):
    """u(0..T-1) and y(0..T)."""

    u: np.ndarray
    y: np.ndarray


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
    return Channels.of(record.u[0].size, record.y[0].size)


def require_alike(records: Sequence[Record]) -> None:
    if len(kinds := dict.fromkeys(map(channels_of, records))) > 1:
        raise InputError(
            f"The records differ: they have {', or '.join(map(str, kinds))}. Give them the same columns."
        )


def _columns(signal: Any) -> int:
    """A matrix with few rows and many columns holds trials, not channels."""
    shape: tuple[int, ...] = getattr(signal, "shape", ())
    return shape[1] if len(shape) == 2 and shape[0] > max(shape[1], SHORTEST - 2) else 1


def checked_delay(delay: Any, records: Sequence[Record]) -> int:
    shortest = min(len(record.y) for record in records)
    if count("delay", delay) > shortest - SHORTEST:
        raise InputError(
            f"A delay of {delay} leaves too little of a record of {shortest} samples. It counts samples, "
            "not seconds. Give a shorter delay, or log for longer."
        )
    return int(delay)


def require_size(samples: int) -> None:
    if samples > MOST_SAMPLES:
        raise InputError(
            f"{samples:,} samples pass the limit of {MOST_SAMPLES:,} for one fit. Choose a part of the data."
        )


def as_record(u: Any, y: Any, name: str) -> Record:
    channels = Channels.of(_columns(u), _columns(y))
    u, y = (
        as_columns(u, f"the input of {name}", channels.u_shape),
        as_columns(y, f"the output of {name}", channels.y_shape),
    )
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


def inputs(records: Sequence[Record]) -> np.ndarray:
    return np.concatenate([record.u for record in records])


def outputs(records: Sequence[Record]) -> np.ndarray:
    return np.concatenate([record.y for record in records])


def varies(signal: np.ndarray) -> bool:
    return bool(np.ptp(signal) > 1e-13 * np.abs(signal).max())


def require_information(records: Sequence[Record], own_plant: bool) -> None:
    """A plant that brings its own initial state can be fitted to a step, which is a constant input."""
    u, y = inputs(records), outputs(records)
    if len(y) < LEAST_SAMPLES:
        raise InputError(f"{len(y)} samples are too few to fit a model. Log at least {LEAST_SAMPLES}.")
    if u.ndim > 1:
        for role, signals in (("output", y), ("input", u))[: 2 - own_plant]:
            for index in (i for i, signal in enumerate(signals.T) if not varies(signal)):
                raise InputError(
                    f"The {role} in column {index + 1} is constant ({signals[0, index]:g}), so the records "
                    "show nothing of it. Check the column, or log a run in which it varies."
                )
        return
    if not varies(u) and not (own_plant and u[0] != 0 and varies(y)):
        raise InputError(
            f"The input is constant ({u[0]:g}), so the records do not show what it does. Check the column, "
            "or log a run in which it varies. For a step, include the samples before it."
        )
    if not varies(y):
        raise InputError(f"The output is constant ({y[0]:g}). Check the column and the sensor.")


def are_trials(records: Sequence[Record]) -> bool:
    """Whether the records look like repeats of one task: as long as each other, and from one start."""
    starts = [record.y[0] for record in records]
    alike = len({len(record.y) for record in records}) == 1
    return len(records) > 1 and alike and bool(np.std(starts) < 0.2 * np.std(outputs(records)))


def saturation(records: Sequence[Record]) -> np.ndarray | None:
    """The least and the greatest output, where it sticks at them while the input moves on."""
    y = outputs(records)
    steps = np.diff(np.unique(y))
    found = np.array([-np.inf, np.inf])
    for side, level in enumerate((y.min(), y.max())):
        stuck = 0
        for record in records:
            there = record.y == level
            arrived = np.cumsum(~there) > 0  # A start from rest, or a dead time, is no saturation.
            stuck += np.sum((there & arrived)[2:] & there[1:-1] & (np.diff(record.u) != 0))
        # A coarse sensor repeats every level, so the count must stand out from that of the levels beside it.
        beside = np.sum((y != level) & (np.abs(y - level) < 3.5 * steps.min())) / 3
        if stuck >= max(4, 0.005 * len(y), 3 * beside):
            found[side] = level
    return found if np.isfinite(found).any() else None


def segments(records: Sequence[Record], length: int) -> list[Record]:
    """Stretches of a long log: its start, and the liveliest of each part. Short records stay whole."""
    if len(outputs(records)) <= MOST_FITTED:
        return list(records)
    pieces = _pieces(records, length, length)
    wanted = min(max(MOST_FITTED // max(len(y) for _, y in pieces) - 1, 1), len(pieces) - 1)
    parts = np.array_split(np.arange(1, len(pieces)), wanted) if wanted else []
    return [
        pieces[0],
        *(max((pieces[i] for i in part), key=_motion) for part in parts),
    ]


def liveliest(records: Sequence[Record], samples: int) -> list[Record]:
    """About this many samples, from where the records move the most. Trials stay whole."""
    if len(outputs(records)) <= samples:
        return list(records)
    pieces = _pieces(records, samples, samples // 4)
    order = np.argsort([-_motion(piece) for piece in pieces], kind="stable")
    chosen = order[np.cumsum([len(pieces[i].y) for i in order]) <= samples]
    return [pieces[i] for i in sorted(chosen)]


def _pieces(records: Sequence[Record], length: int, apart: int) -> list[Record]:
    return [
        Record(u[at : at + length - 1], y[at : at + length])
        for u, y in records
        for at in range(0, max(len(y) - length, 0) + 1, apart)
    ]


def _motion(piece: Record) -> float:
    return float(piece.u.std() * piece.y.std())


def kept_lengths(records: Sequence[Record], share: float, least: int) -> list[int] | None:
    """How many output samples of each record stay in the fit. None if too little would be left.

    From three records on, the last ones are held out whole. Otherwise the end of each record is.
    """
    lengths = [len(record.y) for record in records]
    whole = min(max(1, round(share * len(records))), len(records) - 1)
    plans = [[max(least, length - max(1, round(share * length))) for length in lengths]]
    if len(records) >= 3:
        plans.insert(0, lengths[:-whole] + [0] * whole)
    for plan in plans:
        kept = shortened(records, plan)
        enough = sum(plan) >= max(0.7 * LEAST_SAMPLES, 0.3 * (1 - share) * sum(lengths))
        if enough and plan != lengths and varies(inputs(kept)) and varies(outputs(kept)):
            return plan
    return None


def shortened(records: Sequence[Record], lengths: Sequence[int]) -> list[Record]:
    return [
        Record(u[: length - 1], y[:length]) for (u, y), length in zip(records, lengths, strict=True) if length
    ]


def aligned(records: Sequence[Record], delay: int) -> list[Record]:
    """The records as a plant without dead time would have logged them."""
    return [Record(u[: len(u) - delay], y[delay:]) for u, y in records]


def rms(signal: np.ndarray) -> float:
    """Infinite where the signal is not finite."""
    with np.errstate(all="ignore"):
        value = float(np.sqrt(np.mean(np.square(signal))))
    return value if np.isfinite(value) else np.inf
