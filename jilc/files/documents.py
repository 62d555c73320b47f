"""Strict, versioned JSON: the envelope of every file that jilc stores."""

import json
import math
from collections import Counter
from typing import Any

import numpy as np

from jilc.atomic import PathLike, write_atomically
from jilc.errors import InputError
from jilc.files.text import read_text

MOST_MEGABYTES = 256


def plain(value: Any) -> Any:
    """`value` in JSON's types. JSON has no infinity, so that is the text "inf" or "-inf"; NaN is null."""
    if isinstance(value, dict):
        return {str(key): plain(item) for key, item in value.items()}
    if hasattr(value, "tolist"):
        array = np.asarray(value)
        ordinary = array.dtype.kind in "biuf" and np.isfinite(array).all()
        return array.tolist() if ordinary else plain(array.tolist())
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None if math.isnan(value) else str(value)
    return value


def with_infinities(value: Any) -> Any:
    """Undo what `plain` does to infinities, in a number or nested lists of them."""
    if isinstance(value, list):
        return [with_infinities(item) for item in value]
    return float(value) if value in ("inf", "-inf") else value


def to_json(value: Any) -> str:
    """Strict JSON, with a line for each key and each array on one line."""
    return _laid_out(plain(value), "") + "\n"


def _laid_out(value: Any, indent: str) -> str:
    inner = indent + "  "
    if isinstance(value, dict) and value:
        rows = (f"{inner}{json.dumps(key)}: {_laid_out(item, inner)}" for key, item in value.items())
        return "{\n" + ",\n".join(rows) + f"\n{indent}}}"
    if isinstance(value, list) and value and isinstance(value[0], dict):
        return "[\n" + ",\n".join(inner + _laid_out(item, inner) for item in value) + f"\n{indent}]"
    return json.dumps(value, allow_nan=False)


def write_document(path: PathLike, kind: str, version: int, body: dict[str, Any]) -> None:
    text = to_json({"format": kind, "version": version} | body)
    if len(text) > MOST_MEGABYTES * 10**6:
        raise InputError(f"{path} would pass the limit of {MOST_MEGABYTES} MB, and is left as it was.")
    write_atomically(path, text)


def read_document(path: PathLike, newest: dict[str, int]) -> dict[str, Any]:
    """The document at `path`. `newest` gives the formats to accept, with the last version of each."""
    text = read_text(path, MOST_MEGABYTES)
    try:
        document = json.loads(text, object_pairs_hook=_without_repeats)
    except (ValueError, RecursionError) as error:
        raise InputError(
            f"{path} is damaged, or is not JSON: {error}. Restore it, or write it again."
        ) from error
    kind = document.get("format") if isinstance(document, dict) else None
    if not isinstance(kind, str) or kind not in newest:
        found = 'it has no "format" key' if kind is None else f"its format is {kind!r}"
        raise InputError(f"{path} is not a {' or '.join(newest)} file: {found}. Check the path.")
    version = document.get("version")
    if type(version) is not int or version < 1:
        raise InputError(f'{path} is damaged: its "version" is {version!r}, not a positive whole number.')
    if version > newest[kind]:
        raise InputError(
            f"{path} has format version {version}, which is newer than this jilc reads "
            f"(up to {newest[kind]}). Upgrade jilc."
        )
    return document


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    repeated = [key for key, times in Counter(key for key, _ in pairs).items() if times > 1]
    if repeated:
        raise ValueError(f"the key {repeated[0]!r} appears twice")
    return dict(pairs)
