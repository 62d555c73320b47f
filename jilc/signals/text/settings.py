"""The sample period that a file states in its titles or comments, as in 'Sample rate: 2 kHz'."""

import math
import re
from collections.abc import Iterable

from jilc.signals import names
from jilc.signals.columns import Period
from jilc.signals.text import cells
from jilc.signals.time.digits import printed_period

_SETTING = re.compile(
    r"""(?:^|(?<=[,;\t|(]))\W*(?:the\ )?
    (?:(?P<period>ts|dt|delta[ _]?[tx]|x[ _]?inc(?:rement)?|time[ _]?(?:step|increment)|hresolution
            |sampl(?:e|ing)[ _]?(?:time|period|interval))
        |fs|sampl(?:e|ing)[ _]?(?:rate|freq(?:uency)?)|scan[ _]rate)
    \ *(?:[\[(](?P<before>[^\])]*)[\])])?[\ :=,;\t|"]+(?:(?:is|was|of)\ +)?
    (?P<number>\d[\d.,'\ ]*?(?:e[-+]?\d+)?)(?![\d:]|[.,'\ ]\d|e[-+]?\d)
    (?:[\ ,;\t|"]*\[?(?P<after>[^\W\d][\w/]*|1/s))?""",
    re.IGNORECASE | re.VERBOSE,
)


def period_in(lines: Iterable[str], decimal: str | None) -> Period | None:
    """None if there is none, or if there are several that differ."""
    stated = (_period(match, decimal) for line in lines for match in _SETTING.finditer(line[:500]))
    found = [period for period in stated if period is not None]
    if not found or max(found).seconds > 1.001 * min(found).seconds:
        return None
    return min(found, key=lambda period: period.doubt)._replace(sure=any(period.sure for period in found))


def _period(match: re.Match[str], decimal: str | None) -> Period | None:
    text, unit = match["number"].strip(", "), (match["before"] or match["after"] or "").strip()
    if "," in text and cells.may_be_thousands(text) and decimal is None:
        return None
    value = cells.to_number(text, cells.proven_mark([text]) or decimal or ".")
    scale = names.seconds_per(unit) if match["period"] else names.hertz_per(unit)
    if not 0 < value < math.inf or (unit and scale is None):
        return None
    if match["period"]:
        return printed_period(value, text, scale or 1.0, sure=bool(unit))
    return Period(float(f"{1 / (value * (scale or 1.0)):.15g}"), sure=bool(unit))
