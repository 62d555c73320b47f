"""What a column's name says: its unit, and whether it is time, a counter or the sample period."""

import re
import unicodedata

# Keys are in the form that `fold` gives, which turns the micro sign into the Greek letter.
_SECONDS = {
    word: scale
    for scale, words in {
        1.0: "s sec secs second seconds sek sekunden",
        1e-3: "ms msec millis millisecond milliseconds",
        1e-6: "us μs usec micros microsecond microseconds",
        1e-9: "ns nsec nanosecond nanoseconds",
        60.0: "min mins minute minutes",
        3600.0: "h hr hour hours",
    }.items()
    for word in words.split()
}
_HERTZ = {
    prefix + unit: scale
    for prefix, scale in {"": 1.0, "k": 1e3, "m": 1e6, "g": 1e9}.items()
    for unit in ("hz", "sa/s", "s/s", "sps", "samples/s")
} | {"1/s": 1.0}
_SPELLINGS = {
    word: unit
    for unit, words in {
        "m": "meter metre",
        "mm": "millimeter millimetre",
        "um": "micron micrometer micrometre",
        "deg": "° degree grad",
        "rad": "radian",
        "°c": "c degc celsius",
        "k": "kelvin",
        "v": "volt",
        "a": "amp amps ampere",
        "n": "newton",
        "%": "percent pct",
    }.items()
    for word in words.split()
}
_TIME = re.compile(
    r"t|tout|x axis|x value|(?:(?:elapsed|rel|relative|abs|absolute|sim|log|run|date|unix) ?)?"
    r"time(?: ?stamp)?"
    r"|times|time elapsed|elapsed|zeit|zeitstempel|temps|tiempo|tempo|tijd|tid|czas|время|時間|时间"
)
_COUNTER = re.compile(r"[kni]|(?:sample|step|tick|count|counter|cycle)s?(?: (?:no|number|index))?")
_ROW_NUMBER = re.compile(r"|#|index|idx|id|row|no\.?|nr\.?|unnamed: 0")
_PERIOD = re.compile(r"ts|dt|sampl(?:e|ing) ?(?:time|period|interval)")
_RATE = re.compile(r"f ?s|sampl(?:e|ing) ?(?:rate|freq(?:uency)?)|scan ?rate")
_SIGNAL = re.compile(
    r"[uyrex]\d*|y ?d|ref|reference|input|output|value|signal|position|setpoint|target|speed|velocity"
)
_UNIT = re.compile(
    r"\[.*\]|\(.*\)|[-%°]|°[CF]|a\.u\.|(?i:volts?|amps?|amperes?|deg(?:rees?|c)?|rpm|db\w{0,2}|counts?|met(?:er|re)s?)"
    r"|[nuµμmckMGh]?(?:m|g|V|A|N|Nm|W|Hz|Pa|K|rad|bar|l|L)(?:\^?[23²³])?(?:/(?:s|min|h)(?:\^?[23²³])?)?|1/\w+"
)


def fold(name: str) -> str:
    """The name without the differences of case and Unicode form that a user cannot see or type."""
    return unicodedata.normalize("NFKC", name).casefold().strip()


def seconds_per(unit: str) -> float | None:
    return _SECONDS.get(fold(unit))


def hertz_per(unit: str) -> float | None:
    return 1e-3 if unit == "mHz" else _HERTZ.get(fold(unit))


def is_unit(cell: str) -> bool:
    return bool(_UNIT.fullmatch(cell)) or seconds_per(cell) is not None


def same_unit(one: str, other: str) -> bool:
    """Whether two spellings name one unit. Only as a prefix does the case matter, in milli and mega."""

    def spelled(unit: str) -> str:
        unit = re.sub(r"[\s·*^.]", "", fold(unit)).replace("μ", "u")
        return _SPELLINGS.get(unit.removesuffix("s") if len(unit) > 4 else unit, unit)

    prefixed = len(one) > 1 and len(spelled(one)) == len(one) and one[0] in "mM" and other[:1] in ("m", "M")
    return spelled(one) == spelled(other) and not (prefixed and one[0] != other[0] and one[1:] != "m")


def split_unit(name: str) -> tuple[str, str]:
    """('time', 'ms') from 'time [ms]', 'time (ms)', 'time/ms', 'time_ms', 'time in ms' or 'timeMs'.

    The 0 of 'data[0]' is an index, and no unit.
    """
    if match := re.fullmatch(r"(.*[^ _])(?:\[\d+\]|\(\d+\))", name):
        return match[1], ""
    if match := re.fullmatch(r"(.*?)[ _]?[\[(](?:in )?([^\[(]*)[\])]", name):
        return match[1].strip(), match[2].strip()
    match = re.fullmatch(r"(.+?)(?: in | ?/ ?|, ?|[ _-]|(?<=[a-z])(?=[A-Z]))([^\W_]+)", name)
    if match and is_unit(match[2]):
        return match[1], match[2]
    return name, ""


def _stem(name: str) -> str:
    # The part before a dot is the MATLAB struct that holds the variable.
    field = re.sub(r"^(?:\w+(?:\(\d+\))?\.)+(?=\w)", "", fold(split_unit(name)[0]))
    return field.replace("_", " ").replace("-", " ").strip()


def is_time(name: str) -> bool:
    unit_alone = seconds_per(name) is not None and fold(name) not in ("s", "h", "hr", "us", "ns", "min")
    return unit_alone or bool(_TIME.fullmatch(_stem(name)))


def mentions_time(name: str) -> bool:
    """Whether the name, like time_exp or PLC time, may be that of a clock."""
    return bool(
        re.search(
            r"\b(?:time|stamp|timestamp)\b|^t ", _stem(re.sub("(?<=[a-z])(?=[A-Z][a-z]{2})", " ", name))
        )
    )


def is_counter(name: str) -> bool:
    return bool(_COUNTER.fullmatch(_stem(name)))


def is_row_number(name: str) -> bool:
    return bool(_ROW_NUMBER.fullmatch(fold(name)))


def is_period(name: str) -> bool:
    return bool(_PERIOD.fullmatch(_stem(name)))


def is_rate(name: str) -> bool:
    return bool(_RATE.fullmatch(_stem(name)))


def is_familiar(name: str) -> bool:
    """Whether the cell is so common a column name that its row must be the header."""
    return is_time(name) or bool(_SIGNAL.fullmatch(_stem(name)))
