"""What an instrument's export says of its columns.

They keep their places in the file, so that a column's number is the one that a user counts there.
"""

from typing import NamedTuple

import numpy as np

from jilc.signals.columns import Period, Start
from jilc.signals.text import cells
from jilc.signals.text.splitting import Row
from jilc.signals.time.digits import printed_period


class Channel(NamedTuple):
    """A column. `clock` is the place of its own time column, and `idle` ones hold no samples.

    `rows` are those that hold its samples, if they are not simply the first ones.
    """

    name: str = ""
    unit: str = ""
    period: Period | None = None
    clock: int | None = None
    idle: bool = False
    start: Start | None = None
    rows: np.ndarray | None = None


class Export(NamedTuple):
    """Each row must have `needed` cells. `misfit` is as for `Table`."""

    channels: list[Channel]
    data: list[Row]
    decimal: str | None = None
    misfit: str = ""
    needed: int = 0


def number_in(text: str) -> float:
    return cells.to_number(text, "," if "," in text else ".")


def period_of(text: str, scale: float = 1.0) -> Period | None:
    return printed_period(number_in(text), text, scale)
