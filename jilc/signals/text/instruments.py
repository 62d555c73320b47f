"""Text exports that are more than a table under a title: those of LabVIEW, TwinCAT, Rigol and Tektronix."""

import itertools

from jilc.signals import names
from jilc.signals.columns import Start
from jilc.signals.text import cells
from jilc.signals.text.export import Channel, Export, number_in, period_of
from jilc.signals.text.header import filled, misfit
from jilc.signals.text.labview import read_labview
from jilc.signals.text.splitting import LABVIEW, Row, cell_at


def find_export(path: str, rows: list[Row], data_line: int | None, separator: str) -> Export | None:
    top = list(itertools.islice((row for row in rows if any(row.cells)), 200))
    if any(row.cells[0] == LABVIEW for row in top[:10]):
        return read_labview(path, rows, data_line or 0, separator)
    found = _twincat(path, top, rows, separator) or _rigol(top, rows) or _tektronix(top, rows)
    return found and found._replace(data=[row for row in found.data if row.line >= (data_line or 0)])


def _from(rows: list[Row], line: int) -> list[Row]:
    return [row for row in rows if row.line >= line and any(row.cells)]


def _twincat(path: str, top: list[Row], rows: list[Row], separator: str) -> Export | None:
    """A column with settings, and then times, stands before the values of each channel or group of them."""
    above = list(itertools.takewhile(lambda row: not cells.is_value(row.cells[0]), top))
    titles = {row.cells[0]: row for row in above}.get("Name")
    # Between spaces, the row 'Unit Offset' starts as the row 'Unit' does.
    settings = {row.cells[0]: row.cells for row in reversed(above)}
    if titles is None or "SampleTime[ms]" not in settings or len(above) == len(top):
        return None
    first, periods, channels, clock = top[len(above)], settings["SampleTime[ms]"], [], 0
    width, labels, units = filled(first.cells), titles.cells[: filled(titles.cells)], settings.get("Unit", [])
    if wrong := misfit(path, titles.line, len(labels), width, separator) * (len(labels) != width):
        labels = ["Name" * (cell_at(periods, index) == periods[0]) for index in range(width)]
    for index, name in enumerate(labels):
        time = cell_at(first.cells, clock := index if name == "Name" else clock)
        # Times may also be exported as Windows' ticks since 1601, too long for a float.
        ticks = number_in(time) > 1e15
        start = (
            Start((int(time) - int(first.cells[0])) / 1e7)
            if ticks and (time + first.cells[0]).isdecimal()
            else None
        )
        unit = cell_at(units, index).replace("(None)", "") * (filled(units) == width or separator != " ")
        period = period_of(cell_at(periods, index), 1e-3)
        if name == "Name":
            channels.append(Channel("time", "ms", idle=ticks))
        else:
            channels.append(Channel(name, unit, period, None if ticks else clock, start=start))
    # Between spaces, nothing marks the cells of a channel that has ended, so those after it would slip.
    fastest = min(range(width), key=lambda index: ((channels[index].period or (1e9,))[0], -index))
    data = [row for row in _from(rows, first.line) if row.cells[0] != "EOF"]
    return Export(channels, data, misfit=wrong, needed=(fastest + 1) * (separator == " "))


def _rigol(top: list[Row], rows: list[Row]) -> Export | None:
    """The first time and the period stand at the end of the unit row."""
    for upper, lower in itertools.pairwise(top[:10]):
        width = filled(upper.cells) - 2
        if upper.cells[width : width + 2] == ["Start", "Increment"] and width > 0:
            period = period_of(cell_at(lower.cells, width + 1))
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
        period = period_of(settings.get("Sample Interval", "")) if in_time else None
        name, unit = settings.get("Source", "value"), settings.get("Vertical Units", "")
        channels += [Channel(idle=True)] * (at + 3 - len(channels))
        channels += [Channel("time", "s") if in_time else Channel("x", settings["Horizontal Units"])]
        channels += [Channel(name, unit, period, at + 3 if in_time else None)]
    return Export(channels, _from(rows, first.line))
