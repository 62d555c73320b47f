"""LabVIEW's text files, in which a recording may come in segments, each under a header of its own."""

import contextlib
import datetime
import itertools
import math
from typing import NamedTuple

import numpy as np

from jilc.errors import InputError
from jilc.signals.columns import Period, Start
from jilc.signals.text import cells
from jilc.signals.text.export import Channel, Export, number_in, period_of
from jilc.signals.text.header import filled, misfit
from jilc.signals.text.splitting import LABVIEW, Row, cell_at
from jilc.signals.time.digits import simplest

_TIME, _COMMENT = "X_Value", "Comment"


class _Segment(NamedTuple):
    settings: dict[str, Row]
    data: list[Row]

    def setting(self, key: str, index: int = 1) -> str:
        return cell_at(self.settings[key].cells, index) if key in self.settings else ""

    def titles(self) -> list[str]:
        return self.settings[_TIME].cells[: filled(self.settings[_TIME].cells)]

    def signals(self) -> list[int]:
        return [index for index, title in enumerate(self.titles()) if title not in (_TIME, _COMMENT)]

    def count(self, index: int) -> int:
        """A channel at a lower rate has fewer samples."""
        return filled([cell_at(row.cells, index) for row in self.data])

    def starts(self, index: int) -> tuple[float, float]:
        """By the offset X0, and by the date and the time of day. Writers keep one or the other, or both."""
        parts = reversed(self.setting("Time", index).split(":"))
        stamp = sum(number_in(text) * 60**power for power, text in enumerate(parts))
        with contextlib.suppress(ValueError):
            day = datetime.datetime.strptime(self.setting("Date", index), "%Y/%m/%d")
            stamp += (day - datetime.datetime(2020, 1, 1)).total_seconds()
        return number_in(self.setting("X0", index)), stamp


def read_labview(path: str, rows: list[Row], data_line: int, separator: str) -> Export:
    segments = [part for part in _segments(rows) if part.data and part.data[-1].line >= data_line]
    if not segments or _TIME not in segments[0].settings:
        raise InputError(f"{path} is a LabVIEW file with no samples below a row X_Value. Save it again.")
    if not _continue(segments):
        if not data_line:
            lines = ", ".join(str(part.data[0].line) for part in segments[:20])
            raise InputError(
                f"{path} holds {len(segments)} segments that do not continue each other. They start on the "
                f"lines {lines}. Choose one with {cells.DATA_LINE_OPTION}."
            )
        segments = segments[:1]
    first, data = segments[0], [row for part in segments for row in part.data if row.line >= data_line]
    titles, width, wrong = first.titles(), max(len(row.cells) for row in data), ""
    if (count := len(titles) - (titles[-1] == _COMMENT)) > width:
        wrong = misfit(path, first.settings[_TIME].line, count, width, separator)
    starts, skipped = _starts(first), sum(row.line < data_line for row in first.data)
    channels, clock, timed = [], None, True
    for index, name in enumerate(titles[:width] if wrong else titles):
        if name == _TIME:
            timed = first.setting("X_Dimension", index + 1) in ("", "Time")
            used = bool(cell_at(first.data[0].cells, index))
            clock = index if used and timed else None
            channel = Channel(name if timed else "X", "s" * timed, idle=not used)
        elif name == _COMMENT:
            channel = Channel(name, idle=True)
        else:
            period, start = _period(segments, index) if timed else None, starts.get(index)
            if start and period:
                start = start._replace(seconds=start.seconds + skipped * period.seconds)
            # A time column that several channels share is that of the first.
            own = clock is not None and first.setting("Delta_X", index) in (
                "",
                first.setting("Delta_X", clock + 1),
            )
            unit = first.setting("Y_Unit_Label", index)
            channel = Channel("" if wrong else name, unit, period, clock if own else None, start=start)
        channels.append(channel._replace(rows=None if channel.idle else _rows(segments, index, skipped)))
    return Export(channels, data, {".": ".", ",": ","}.get(first.setting("Decimal_Separator")), wrong)


def _segments(rows: list[Row]) -> list[_Segment]:
    """Each inherits the settings of those before it."""
    found, in_data = [_Segment({}, [])], False
    for row in rows:
        if not any(row.cells):
            continue
        if in_data and row.cells[0] in ("Channels", "Notes", "Test_Name", LABVIEW):
            found.append(_Segment(dict(found[-1].settings), []))
            in_data = False
        if in_data:
            found[-1].data.append(row)
        else:
            found[-1].settings[row.cells[0]] = row
            in_data = row.cells[0] == _TIME
    return found


def _starts(segment: _Segment) -> dict[int, Start]:
    """Of each channel, by whichever of the two settings tells them apart."""
    signals = segment.signals()
    offsets, stamps = np.reshape([segment.starts(index) for index in signals], (-1, 2)).T
    by_stamp = np.isfinite(stamps).all() and not np.any(offsets != offsets[:1], where=np.isfinite(offsets))
    starts = np.nan_to_num(offsets) + (stamps - stamps[:1] if by_stamp else 0)
    timed = any(
        cell_at(segment.data[0].cells, i) for i, title in enumerate(segment.titles()) if title == _TIME
    )
    if (
        timed
        and not np.any(starts != starts[:1])
        and len({segment.setting("Delta_X", i) for i in signals}) < 2
    ):
        return {}  # The time columns say it all.
    return {
        index: Start(float(start), 1e-6, "column" * timed)
        for index, start in zip(signals, starts, strict=True)
    }


def _rows(segments: list[_Segment], index: int, skipped: int) -> np.ndarray | None:
    """Without the empty cells that end a slower channel in each segment."""
    counts = [part.count(index) for part in segments]
    if all(count == len(part.data) for count, part in zip(counts[:-1], segments, strict=False)):
        return None
    firsts = np.cumsum([0, *(len(part.data) for part in segments[:-1])]) - skipped
    rows = np.concatenate([first + np.arange(count) for first, count in zip(firsts, counts, strict=True)])
    return rows[rows >= 0]


def _period(segments: list[_Segment], index: int) -> Period | None:
    """Delta_X has six decimals, but the segments' starts may show the rest."""
    period = period_of(segments[0].setting("Delta_X", index))
    if period is None:
        return None
    # LabVIEW writes 1 where it was given no timing.
    period = period._replace(sure=period.seconds != 1)
    if len(segments) > 1 and (measured := _measured(segments, index, period)):
        printed = number_in(segments[0].setting("Delta_X", index))
        if measured.doubt < period.doubt and abs(measured.seconds - printed) <= period.doubt:
            return measured
    return period


def _measured(segments: list[_Segment], index: int, period: Period) -> Period | None:
    """The period by the segments' starts, or None if those leave a gap between two of them."""
    before = np.cumsum([0, *(part.count(index) for part in segments[:-1])])
    printed = number_in(segments[0].setting("Delta_X", index))
    for starts in np.transpose([part.starts(index) for part in segments]):
        since = starts - starts[0]
        step = float(since[-1]) / max(before[-1], 1)
        allowed = period.seconds / 2
        as_printed = np.all(np.abs(np.diff(since) - np.diff(before) * printed) < allowed)
        off = float(np.max(np.abs(since - before * step)))
        if as_printed or (off < allowed and abs(step - printed) <= period.doubt):
            doubt = (2 * off + 1e-6) / max(before[-1], 1)
            return Period(simplest(step, doubt), period.sure, doubt) if step > 0 else None
    return None


def _continue(segments: list[_Segment]) -> bool:
    first = segments[0]
    for before, after in itertools.pairwise(segments):
        if before.titles() != after.titles():
            return False
        if any(before.setting("Delta_X", i) != after.setting("Delta_X", i) for i in first.signals()):
            return False
    if len(segments) == 1:
        return True
    if cells.is_number(first.data[0].cells[0]):  # The time column shows any gap.
        lasts = [number_in(part.data[part.count(0) - 1].cells[0]) for part in segments]
        return all(
            number_in(part.data[0].cells[0]) > last for part, last in zip(segments[1:], lasts, strict=False)
        )
    periods = {index: period_of(first.setting("Delta_X", index)) for index in first.signals()}
    stated = {
        index: period
        for index, period in periods.items()
        if period and not all(map(math.isnan, first.starts(index)))
    }
    return bool(stated) and all(_measured(segments, index, period) for index, period in stated.items())
