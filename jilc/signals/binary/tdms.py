"""LabVIEW's binary TDMS files. A channel is named group.channel, and found by its own name too."""

import io
import logging
from typing import Any

import numpy as np

from jilc.errors import InputError
from jilc.signals import names, source
from jilc.signals.binary.arrays import columns_of
from jilc.signals.columns import Column, Period, Start
from jilc.signals.table import Table

_UNSET = np.datetime64("1904-01-02")


def read_tdms(path: str, content: bytes) -> Table:
    from nptdms import TdmsFile
    from nptdms.log import log_manager

    log_manager.set_level(logging.ERROR)
    with source.decoding(path):
        outline = TdmsFile.read_metadata(io.BytesIO(content))
        if outline.file_status.incomplete_final_segment:
            raise InputError(f"{path} is cut off. Let the program that writes it close it, or save it again.")
        source.limit_unpacked(
            path, sum(8 * len(each) for group in outline.groups() for each in group.channels())
        )
        groups = TdmsFile.read(io.BytesIO(content)).groups()
        channels = {channel: np.asarray(channel[:]) for group in groups for channel in group.channels()}
    zero = min(
        (values[0] for values in channels.values() if values.dtype.kind == "M" and values.size), default=None
    )
    columns = [_column(path, channel, values, zero) for channel, values in channels.items()]
    if not columns:
        raise InputError(f"{path} holds no channels. Check that the program that writes it has finished.")
    return Table(path, tuple(columns))


def _column(path: str, channel: Any, values: np.ndarray, zero: np.datetime64 | None) -> Column:
    """Channels of timestamps count from `zero`, the earliest in the file."""
    properties, stamped = channel.properties, values.dtype.kind == "M" and zero is not None
    values = (values - zero) / np.timedelta64(1, "s") if stamped else values  # type: ignore[operator]
    (column,) = columns_of(path, f"{channel.group_name}.{channel.name}", values)
    column.alias = channel.name
    column.unit = "s" if stamped else column.unit or str(properties.get("unit_string", ""))
    step, scale = (
        properties.get("wf_increment"),
        names.seconds_per(str(properties.get("wf_xunit_string") or "s")),
    )
    if isinstance(step, int | float) and scale and 0 < step < np.inf:
        column.period = Period(
            step * scale, sure=step * scale != 1
        )  # LabVIEW writes 1 where it was given no timing.
        column.start = _start(properties.get("wf_start_time"), properties.get("wf_start_offset"), scale)
    return column


def _start(moment: Any, offset: Any, scale: float) -> Start:
    """The offset counts from the moment. LabVIEW leaves that at its epoch, in 1904, if time is relative."""
    seconds = offset * scale if isinstance(offset, int | float) and np.isfinite(offset) else 0.0
    if not isinstance(moment, np.datetime64):
        return Start(seconds)
    relative = moment < _UNSET
    since = (moment - np.datetime64("1904" if relative else "2020")) / np.timedelta64(1, "s")
    return Start(seconds + float(since), 1e-6, "" if relative else "date")
