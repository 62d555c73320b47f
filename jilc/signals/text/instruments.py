"""Text exports that are more than a table under a title: those of LabVIEW, TwinCAT, Rigol and Tektronix.

Columns keep their places in the file, so that a column's number is the one that a user counts there.
"""

import itertools
import math
from typing import NamedTuple

from jilc.errors import InputError
from jilc.signals import names
from jilc.signals.columns import Period
from jilc.signals.text import cells
from jilc.signals.text.header import filled
from jilc.signals.text.splitting import LABVIEW, Row, cell_at


class Channel(NamedTuple):
    """A column of an export. `clock` is the place of its own time column, and `idle` ones hold no samples."""

    name: str = ""
    unit: str = ""
    period: Period | None = None
    clock: int | None = None
    idle: bool = False


class Export(NamedTuple):
    channels: list[Channel]
    data: list[Row]
    decimal: str | None = None


def find_export(path: str, rows: list[Row], data_line: int | None) -> Export | None:
    top = list(itertools.islice((row for row in rows if any(row.cells)), 200))
    if any(row.cells[0] == LABVIEW for row in top[:10]):
        return _labview(path, rows, data_line or 0)
    found = _twincat(top, rows) or _rigol(top, rows) or _tektronix(top, rows)
    return found and found._replace(data=[row for row in found.data if row.line >= (data_line or 0)])


def _number(text: str) -> float:
    return cells.to_number(text, "," if "," in text else ".")


def _period(text: str, scale: float = 1.0) -> Period | None:
    seconds = _number(text) * scale
    return Period(float(f"{seconds:.15g}")) if 0 < seconds < math.inf else None


def _from(rows: list[Row], line: int) -> list[Row]:
    return [row for row in rows if row.line >= line and any(row.cells)]


def _twincat(top: list[Row], rows: list[Row]) -> Export | None:
    """Each channel is a pair of columns: settings and then times in the first, values in the second."""
    above = list(itertools.takewhile(lambda row: not cells.is_value(row.cells[0]), top))
    settings = {row.cells[0]: row.cells for row in above}
    if not {"Name", "SampleTime[ms]"} <= settings.keys() or len(above) == len(top):
        return None
    first, channels, clock = top[len(above)], [], 0
    for index, name in enumerate(settings["Name"][: filled(settings["Name"])]):
        # Times may also be exported as Windows' ticks since 1601, too long for a float.
        ticks = _number(cell_at(first.cells, clock := index if name == "Name" else clock)) > 1e15
        unit = cell_at(settings.get("Unit", []), index).replace("(None)", "")
        period = _period(cell_at(settings["SampleTime[ms]"], index), 1e-3)
        if name == "Name":
            channels.append(Channel("time", "ms", idle=ticks))
        else:
            channels.append(Channel(name, unit, period, None if ticks else clock))
    return Export(channels, [row for row in _from(rows, first.line) if row.cells[0] != "EOF"])


def _rigol(top: list[Row], rows: list[Row]) -> Export | None:
    """The first time and the period stand at the end of the unit row."""
    for upper, lower in itertools.pairwise(top[:10]):
        width = filled(upper.cells) - 2
        if upper.cells[width : width + 2] == ["Start", "Increment"] and width > 0:
            period = _period(cell_at(lower.cells, width + 1))
            channels = [
                Channel(name, "samples") if unit == "Sequence" else Channel(name, unit, period)
                for name, unit in zip(upper.cells[:width], lower.cells, strict=False)
            ]
            clock = 0 if lower.cells[0] == "Sequence" else None
            timed = [
                each if index == clock else each._replace(clock=clock) for index, each in enumerate(channels)
            ]
            return Export(timed, _from(rows, lower.line + 1))
    return None


def _tektronix(top: list[Row], rows: list[Row]) -> Export | None:
    """For each channel, three columns of settings stand beside its time and its values."""
    first = next((row for row in top[:10] if row.cells[0] == "Record Length"), None)
    if first is None or not all(cells.is_number(cell_at(first.cells, index)) for index in (3, 4)):
        return None
    channels: list[Channel] = []
    for at in (index for index, cell in enumerate(first.cells) if cell == "Record Length"):
        settings = {cell_at(row.cells, at): cell_at(row.cells, at + 1) for row in top}
        in_time = names.seconds_per(settings.get("Horizontal Units", "s")) is not None
        period = _period(settings.get("Sample Interval", "")) if in_time else None
        name, unit = settings.get("Source", "value"), settings.get("Vertical Units", "")
        channels += [Channel(idle=True)] * (at + 3 - len(channels))
        channels += [Channel("time", "s") if in_time else Channel("x", settings["Horizontal Units"])]
        channels += [Channel(name, unit, period, at + 3 if in_time else None)]
    return Export(channels, _from(rows, first.line))


class _Segment(NamedTuple):
    settings: dict[str, list[str]]
    data: list[Row]

    def setting(self, key: str, index: int = 1) -> str:
        return cell_at(self.settings.get(key, []), index)


def _labview(path: str, rows: list[Row], data_line: int) -> Export:
    segments = [part for part in _segments(rows) if part.data and part.data[-1].line >= data_line]
    if not segments or "X_Value" not in segments[0].settings:
        raise InputError(f"{path} is a LabVIEW file with no samples below a row X_Value. Save it again.")
    if not all(itertools.starmap(_continues, itertools.pairwise(segments))):
        if not data_line:
            starts = ", ".join(str(part.data[0].line) for part in segments[:20])
            raise InputError(
                f"{path} holds {len(segments)} segments that do not continue each other. They start on the "
                f"lines {starts}. Choose one with {cells.DATA_LINE_OPTION}."
            )
        segments = segments[:1]
    first, channels, clock = segments[0], [], None
    titles = first.settings["X_Value"]
    for index, name in enumerate(titles[: filled(titles)]):
        if name == "X_Value":
            timed = first.setting("X_Dimension", index + 1) in ("", "Time")
            used = bool(cell_at(first.data[0].cells, index))
            clock = index if used and timed else None
            channels.append(Channel(name if timed else "X", "s" * timed, idle=not used))
        elif name == "Comment":
            channels.append(Channel(name, idle=True))
        else:
            period = _period(first.setting("Delta_X", index)) if timed else None
            # LabVIEW writes 1 where it was given no timing.
            period = period and period._replace(sure=period.seconds != 1)
            channels.append(Channel(name, first.setting("Y_Unit_Label", index), period, clock))
    data = [row for part in segments for row in part.data if row.line >= data_line]
    return Export(channels, data, {".": ".", ",": ","}.get(first.setting("Decimal_Separator")))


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
            found[-1].settings[row.cells[0]] = row.cells
            in_data = row.cells[0] == "X_Value"
    return found


def _continues(before: _Segment, after: _Segment) -> bool:
    step = _number(before.setting("Delta_X"))
    if any(before.settings.get(key) != after.settings.get(key) for key in ("X_Value", "Delta_X")):
        return False
    if cells.is_number(before.data[0].cells[0]):  # The time column shows any gap.
        return _number(after.data[0].cells[0]) > _number(before.data[-1].cells[0])

    def stamp(part: _Segment) -> float:
        parts = reversed(part.setting("Time").split(":"))
        return sum(_number(text) * 60**power for power, text in enumerate(parts))

    gaps = (_number(after.setting("X0")) - _number(before.setting("X0")), stamp(after) - stamp(before))
    return any(abs(gap - len(before.data) * step) < step / 2 for gap in gaps)
