"""Which samples are used: the telling parts of a long log, and the part that is held out."""

from collections.abc import Sequence

import numpy as np

from jilc.fitting.data.records import LEAST_SAMPLES, Record, inputs, outputs, size_of, varies

MOST_FITTED = 50_000
"""A model is fitted to `segments` of a longer log."""
SEARCHED = 4000
"""The samples on which a structure is chosen."""


def segments(records: Sequence[Record], length: int) -> list[Record]:
    """Stretches of a long log: its start, and the liveliest of each part. Short records stay whole."""
    if size_of(records) <= MOST_FITTED:
        return list(records)
    pieces = _pieces(records, length, length)
    wanted = min(max(MOST_FITTED // max(len(y) for _, y in pieces) - 1, 1), len(pieces) - 1)
    parts = np.array_split(np.arange(1, len(pieces)), wanted) if wanted else []
    chosen = [pieces[0], *(max((pieces[i] for i in part), key=_motion) for part in parts)]
    return _with_every_input(chosen, records, length)


def liveliest(records: Sequence[Record], samples: int = SEARCHED) -> list[Record]:
    """About this many samples, from where the records move the most. Trials stay whole."""
    if size_of(records) <= samples:
        return list(records)
    pieces = _pieces(records, samples, samples // 4)
    order = np.argsort([-_motion(piece) for piece in pieces], kind="stable")
    chosen = order[np.cumsum([len(pieces[i].y) for i in order]) <= samples]
    found = _with_every_input([pieces[i] for i in sorted(chosen)], records, samples)
    return found if size_of(found) < size_of(records) else list(records)


def _with_every_input(chosen: list[Record], records: Sequence[Record], length: int) -> list[Record]:
    """An input that moves far more somewhere else brings that stretch with it."""
    pieces = _pieces(records, length, length // 2) + [
        Record(u[1 - length :], y[-length:]) for u, y in records
    ]
    for j, spreads in enumerate(np.transpose([u.std(axis=0) for u, _ in pieces])):
        if max(u[:, j].std() for u, _ in chosen) < 0.3 * spreads.max():
            chosen = [*chosen, pieces[spreads.argmax()]]
    return chosen


def _pieces(records: Sequence[Record], length: int, apart: int) -> list[Record]:
    return [
        Record(u[at : at + length - 1], y[at : at + length])
        for u, y in records
        for at in range(0, max(len(y) - length, 0) + 1, apart)
    ]


def _motion(piece: Record) -> float:
    return float(piece.u.std(axis=0).sum() * piece.y.std())


def kept_lengths(records: Sequence[Record], share: float, least: int) -> list[int] | None:
    """How many output samples of each record stay in the fit. None if too little would be left.

    From three records on, the last ones are held out whole. Otherwise the end of each record is. Less is
    held out if that lets the fit see every input move.
    """
    lengths, fallback = [len(record.y) for record in records], None
    whole = min(max(1, round(share * len(records))), len(records) - 1)
    plans = [[max(least, n - max(1, round(share * n / 2**k))) for n in lengths] for k in range(4)]
    if len(records) >= 3:
        plans.insert(0, lengths[:-whole] + [0] * whole)
    for plan in plans:
        kept = shortened(records, plan)
        enough = sum(plan) >= max(0.7 * LEAST_SAMPLES, 0.3 * (1 - share) * sum(lengths))
        if enough and plan != lengths and varies(inputs(kept)).any() and varies(outputs(kept)).all():
            if not unseen_inputs(kept, records):
                return plan
            fallback = fallback or plan
    return fallback


def unseen_inputs(kept: Sequence[Record], records: Sequence[Record]) -> set[int]:
    """Those that hardly move in the part that is `kept`."""
    return set(np.flatnonzero(inputs(kept).std(axis=0) < 0.05 * inputs(records).std(axis=0)).tolist())


def shortened(records: Sequence[Record], lengths: Sequence[int]) -> list[Record]:
    return [
        Record(u[: length - 1], y[:length]) for (u, y), length in zip(records, lengths, strict=True) if length
    ]


def padded_length(steps: int) -> int:
    """Short records are padded to a few lengths, so that they share their compiled programs."""
    return next((size for size in (512, 1024, 2048, 4096) if size >= steps), steps)
