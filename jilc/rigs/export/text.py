"""Numbers and words as source text. Users' names come through here, and never become identifiers."""

import re
import textwrap
from collections.abc import Iterable

import numpy as np

_WIDTH = 108


def comment(paragraphs: Iterable[str], opening: str = "/*", closing: str = "*/") -> str:
    """No star, backslash, question mark, brace, quote or line break of the text gets in."""
    plain = (re.sub(r"[^A-Za-z0-9 _.,:;=+%()\[\]/-]|(?<=/)/", "_", text) for text in paragraphs)
    lines = [line for text in plain for line in textwrap.wrap(text, _WIDTH - 6, break_on_hyphens=False)]
    return f"{opening} " + "\n   ".join(lines) + f" {closing}"


def c_string(text: str) -> str:
    """Octal escapes have three digits at most, so unlike hexadecimal ones they cannot swallow a letter."""
    plain = re.compile(r"[A-Za-z0-9 _.\[\]-]")
    return '"' + "".join(chr(b) if plain.match(chr(b)) else f"\\{b:03o}" for b in text.encode()) + '"'


def literals(values: np.ndarray, suffix: str = "") -> str:
    """Indented lines of numbers that read back exactly. C and ST spell finite ones alike."""
    if values.dtype.kind == "i":
        words = list(map(str, values.ravel().tolist()))
    else:
        digits = 8 if values.dtype == np.float32 else 16
        special = {"INF": "INFINITY", "-INF": "-INFINITY"}
        spelled = (f"{x:.{digits}E}" if x else "0.0" for x in values.ravel().tolist())
        words = [special.get(word) or word + suffix for word in spelled]
    each = _WIDTH // (max(map(len, words)) + 2)
    return ",\n".join("    " + ", ".join(words[i : i + each]) for i in range(0, len(words), each))
