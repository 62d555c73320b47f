"""What each column of a frequency response holds, by its name and unit, or by the form of its cells."""

import re
from typing import NamedTuple

import numpy as np

from jilc.errors import InputError, warn
from jilc.signals.columns import Column, TextColumn
from jilc.signals.names import fold

HERTZ = {"millihz": 1e-3, "hz": 1.0, "khz": 1e3, "mhz": 1e6, "ghz": 1e9, "rad/s": 0.5 / np.pi}
SIZES, ANGLES = ("db", "abs"), ("deg", "rad")
KINDS = (*HERTZ, *SIZES, *ANGLES, "real", "imag", "ref-db", "ref-abs", "uncertainty", "percent", "-")
OPTION = "say what each column holds, such as columns='hz,db,deg' (--frf-columns)"

_NUMBER = r"[-+−]?(?:\d+(?:[.,]\d+)?\.?|\.\d+)(?:e[-+]?\d+)?|[-+]?(?:nan|inf)"
_DEGREES = r"(?:°|º|deg|\ufffd)"
_PAIRS = {
    rf"\(?({_NUMBER}) ?db ?[,;/∠<@] ?({_NUMBER}) ?{_DEGREES}?\)?": ("magnitude [dB]", "phase [deg]"),
    rf"\(?({_NUMBER}) ?[,;/∠<@] ?({_NUMBER}) ?{_DEGREES}\)?": ("magnitude [abs]", "phase [deg]"),
    rf"\(?({_NUMBER}) ?(?=[-+])\+?({_NUMBER}|[-+] (?:{_NUMBER})) ?\*?[ij]\)?": ("real", "imag"),
    rf"\(?(?=.*\..*[,;].*\.)({_NUMBER}) ?[,;] ?({_NUMBER})\)?": ("real", "imag"),
}


class Part(NamedTuple):
    """A column, or one half of a column whose cells each hold two numbers. `name` is what it is judged by."""

    column: Column
    name: str


def parts_of(column: Column) -> list[Part]:
    texts = list(column.texts) if isinstance(column, TextColumn) else []
    for pattern, halves in _PAIRS.items():
        pair = re.compile(pattern, re.IGNORECASE)
        if any(map(pair.fullmatch, texts[:3] + texts[-3:])):
            found = [match.groups() if (match := pair.fullmatch(text)) else (text, text) for text in texts]
            return [_half(column, half, [both[n] for both in found]) for n, half in enumerate(halves)]
    return [Part(column, f"{column.name} {column.unit}")]


def _half(column: Column, half: str, texts: list[str]) -> Part:
    texts = [text.replace(" ", "") for text in texts]
    return Part(
        TextColumn(column.path, f"{column.name} {half}", "", texts, column.place, None, lambda: "."), half
    )


def words_in(name: str) -> set[str]:
    return set(re.findall(r"[^\W\d_]+|\d+", fold(re.sub("(?<=[a-z]{2})(?=[A-Z])", " ", name))))


def is_level(column: Column) -> bool:
    """Whether a magnitude is that of one signal, in volts or the like, and not a ratio of two."""
    return bool(re.fullmatch(r"db[a-zμ]+|[mμu]?[va](?:olts?|rms|pp|pk)?", fold(column.unit)))


def kind_of(part: Part) -> str:
    """One of `KINDS`. It warns if it assumes a unit."""
    column, text, words = part.column, fold(part.name), words_in(part.name)

    def has(some: str) -> bool:
        return not words.isdisjoint(some.split())

    def assumed(kind: str, meaning: str) -> str:
        warn(
            f"{column.path}: {column.name!r} states no unit, and is read as {meaning}. To be sure, {OPTION}."
        )
        return kind

    if has("uncertainty unc"):
        if has("db deg"):
            raise InputError(
                f"{column.path}: give {column.name!r} as a share of the response, or in percent."
            )
        return "percent" if "%" in text or has("percent") else "uncertainty"
    if has("coherence coh std stdev sigma variance error"):
        return "-"
    if re.search(r"rad ?(/|_|per)? ?s(ec)?\b", text) and not has(
        "mag magnitude gain amplitude real imag re im"
    ):
        return "rad/s"
    if has("phase angle phi arg"):
        if has("deg degree degrees grad") or "°" in text or has("rad radian radians"):
            return "rad" if has("rad radian radians") else "deg"
        wide = np.nanmax(np.abs(column.rough), initial=0) > 4 * np.pi
        return assumed("deg", "degrees") if wide else assumed("rad", "radians")
    if has("re real im imag imaginary"):
        return "real" if has("re real") else "imag"
    if has("db dbv dbm dbu dbmv dbfs"):
        return "db"
    if has("mag magnitude gain amplitude amp abs modulus betrag"):
        if column.unit or has("abs linear lin"):
            return "abs"
        return assumed("db", "decibels") if np.any(column.rough < 0) else assumed("abs", "a plain ratio")
    if "mHz" in part.name:
        return "millihz"
    if units := sorted(words & HERTZ.keys()):
        return units[-1]
    if has("f freq frequency frequenz omega w ω") and not column.unit:
        return assumed("rad/s", "rad/s") if has("omega w ω") else assumed("hz", "hertz")
    return "deg" if has("deg degrees") or "°" in text else "-"


def converted(column: Column, kind: str) -> np.ndarray:
    """In hertz, as a plain ratio or in radians."""
    values, kind = column.numbers(), kind.removeprefix("ref-")
    if kind in (*HERTZ, "abs", "uncertainty", "percent"):
        for row in np.flatnonzero(values < 0)[:1]:
            raise column.error(row, f"{values[row]:g} cannot be negative. If it is in decibels, {OPTION}.")
    if kind == "db":
        return 10 ** (np.minimum(values, 6000) / 20)
    return values * (HERTZ | {"deg": np.pi / 180, "percent": 0.01}).get(kind, 1.0)
