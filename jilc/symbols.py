"""Spell out the paper's symbols where the output cannot encode them, as on Windows when it is redirected."""

import codecs
import re
import unicodedata
from typing import Any

SPELLED_OUT = "jilc.spelled_out"
"""The name of an error handler for text streams."""

_NAMES = {
    "λ": "lambda",
    "∂": "d",
    "²": "^2",
    "·": "*",
    "×": "x",
    "−": "-",
    "±": "+/-",
    "∞": "inf",
    "\u0302": "_hat",
}
_GREEK = re.compile(r"GREEK (SMALL|CAPITAL) LETTER (\w+)")


def legible(text: str, *streams: Any) -> str:
    """`text` as it is if every stream can encode it, and otherwise with its symbols spelled out."""
    for encoding in (getattr(stream, "encoding", None) or "utf-8" for stream in streams):
        try:
            text.encode(encoding)
        except UnicodeEncodeError:
            # All of them, so that one formula does not mix both spellings.
            text = "".join(_name(c) or c for c in text).encode(encoding, SPELLED_OUT).decode(encoding)
    return text


def _name(character: str) -> str | None:
    if character in _NAMES:
        return _NAMES[character]
    if greek := _GREEK.fullmatch(unicodedata.name(character, "")):
        return greek[2].lower() if greek[1] == "SMALL" else greek[2].title()
    is_subscript = unicodedata.decomposition(character).startswith("<sub>")
    return unicodedata.normalize("NFKC", character) if is_subscript else None


def _spell_out(error: UnicodeError) -> tuple[str, int]:
    if not isinstance(error, UnicodeEncodeError):
        raise error
    names = "".join(_name(c) or c for c in error.object[error.start : error.end])
    return names.encode("ascii", "backslashreplace").decode(), error.end


codecs.register_error(SPELLED_OUT, _spell_out)
