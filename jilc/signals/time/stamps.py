"""Times of day, and dates with times, as seconds."""

import re
from collections.abc import Sequence
from datetime import UTC, datetime

import numpy as np

from jilc.signals.columns import Column

_CLOCK = re.compile(r"(?:(\S+) +)?(?:(\d+):)?(\d+):(\d\d(?:[.,]\d+)?)")


def seconds_in(column: Column, stamps: Sequence[str]) -> np.ndarray:
    first = _CLOCK.fullmatch(stamps[0])
    by_clock = first is not None and not re.match(r"\d{4}-\d\d-\d\d", stamps[0])
    times = np.empty(len(stamps))
    for row, stamp in enumerate(stamps):
        try:
            times[row] = _clock_seconds(stamp, first[1]) if first and by_clock else _iso_seconds(stamp)
        except ValueError:
            raise column.error(
                row,
                f"cannot read {stamp[:40]!r} as a time. Write seconds, 14:30:05.25 or "
                "2025-03-01T14:30:05.25. To read the rows as even samples, unchecked, pass time=False "
                "(--time none).",
            ) from None
    if by_clock:
        times[1:] += 86400 * np.cumsum(np.diff(times) < -86000)
    return times


def _clock_seconds(stamp: str, date: str | None) -> float:
    # While the date stays the same, it does not matter whether its day or its month comes first.
    match = _CLOCK.fullmatch(stamp)
    # 14:30 may be hours and minutes, but 14:30.5 can only be minutes and seconds.
    if not match or match[1] != date or (match[2] is None and match[4].isdigit()):
        raise ValueError(stamp)
    return 3600 * int(match[2] or 0) + 60 * int(match[3]) + float(match[4].replace(",", "."))


def _iso_seconds(stamp: str) -> float:
    moment = datetime.fromisoformat(stamp)
    return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()
