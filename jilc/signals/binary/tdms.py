"""LabVIEW's binary TDMS files. A channel is named group.channel, and found by its own name too."""

import io
import logging
from typing import Any

import numpy as np

from jilc.errors import InputError
from jilc.signals import names, source
from jilc.signals.binary.arrays import columns_of
from jilc.signals.columns import Column, Period
from jilc.signals.table import Table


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
        columns = [_column(path, channel) for group in groups for channel in group.channels()]
    if not columns:
        raise InputError(f"{path} holds no channels. Check that the program that writes it has finished.")
    return Table(path, tuple(columns))


def _column(path: str, channel: Any) -> Column:
    values, properties = np.asarray(channel[:]), channel.properties
    if values.dtype.kind == "M":
        values = (values - values[:1]) / np.timedelta64(1, "s")
    (column,) = columns_of(path, f"{channel.group_name}.{channel.name}", values)
    column.alias = channel.name
    column.unit = column.unit or str(properties.get("unit_string", ""))
    step, scale = (
        properties.get("wf_increment"),
        names.seconds_per(str(properties.get("wf_xunit_string") or "s")),
    )
    if isinstance(step, int | float) and scale and 0 < step < np.inf:
        column.period = Period(step * scale, sure=step != 1)  # LabVIEW writes 1 where it was given no timing.
    return column
