"""The sample period that a file states in its titles or comments, as in 'Sample rate: 2 kHz'."""

import math
import re
from collections.abc import Iterable

from jilc.signals import names
from jilc.signals.columns import Period
from jilc.signals.text import cells

_HERTZ = {
    prefix + unit: scale
    for prefix, scale in {"": 1.0, "k": 1e3, "m": 1e6, "g": 1e9}.items()
    for unit in ("hz", "sa/s", "s/s", "sps", "samples/s")
} | {"1/s": 1.0}
_SETTING = re.compile(
    r"""(?:^|(?<=[,;\t|(]))\W*
    (?:(?P<period>ts|dt|delta[ _]?[tx]|x[ _]?inc(?:rement)?|time[ _]?(?:step|increment)|hresolution
            |sampl(?:e|ing)[ _]?(?:time|period|interval))
        |fs|sampl(?:e|ing)[ _]?(?:rate|freq(?:uency)?)|scan[ _]rate)
    \ *(?:[\[(](?P<before>[^\])]*)[\])])?[\ :=,;\t|"]+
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
    return Period(found[0].seconds, any(period.sure for period in found))


def _period(match: re.Match[str], decimal: str | None) -> Period | None:
    text, unit = match["number"].strip(", "), (match["before"] or match["after"] or "").strip()
    if "," in text and cells.may_be_thousands(text) and decimal is None:
        return None
    value = cells.to_number(text, cells.proven_mark([text]) or decimal or ".")
    scale = names.seconds_per(unit) if match["period"] else _HERTZ.get(names.fold(unit))
    if not 0 < value < math.inf or (unit and scale is None) or unit == "mHz":
        return None
    value *= scale or 1.0
    return Period(float(f"{value if match['period'] else 1 / value:.15g}"), sure=bool(unit))
