"""Write signals in the formats that the reader reads."""

import csv
import io
import itertools
import re
import zipfile
from collections.abc import Iterable, Mapping
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from jilc.atomic import PathLike, write_atomically
from jilc.errors import InputError
from jilc.signals.lengths import as_vector
from jilc.signals.text.cells import is_lost, may_be_thousands

_SEPARATORS = {".csv": ",", ".tsv": "\t", ".txt": "\t"}


def write_signals(
    path: PathLike, columns: Mapping[str, ArrayLike], *, header: bool = True, decimal: str = "."
) -> None:
    """Replace `path` atomically with the signals, at full precision, in the format of its extension.

    A column may be one sample shorter than the others, as an input is beside an output, except in .npy.
    `header=False` leaves the names out of text and .npy files. `decimal=","` writes text with a decimal
    comma, and a .csv file then has semicolons between its columns.
    """
    write_atomically(path, encoded(path, columns, header, decimal))


def encoded(path: PathLike, columns: Mapping[str, ArrayLike], header: bool, decimal: str) -> bytes:
    if decimal not in (".", ","):
        raise InputError(f"The decimal mark must be '.' or ',', not {decimal!r}.")
    for name in columns:
        if not (isinstance(name, str) and name and name.isprintable() and name == name.strip()):
            raise InputError(f"Cannot name a column {name!r}. Use text on one line, without outer spaces.")
    vectors = {name: as_vector(values, f"column {name!r}") for name, values in columns.items()}
    lengths = [len(vector) for vector in vectors.values()]
    if not lengths or min(lengths) == 0 or max(lengths) > min(lengths) + 1:
        raise InputError(
            f"Cannot write columns of lengths {lengths} to {path}. "
            "Give at least one, none empty, with lengths that differ by one at most."
        )
    suffix = Path(path).suffix.lower()
    if suffix in _SEPARATORS:
        content = _text(vectors, _SEPARATORS[suffix].replace(decimal, ";"), header, decimal)
    elif suffix == ".npy":
        content = _npy(_one_array(vectors, header))
    elif suffix == ".npz":
        content = _npz(vectors)
    elif suffix == ".mat":
        content = _mat(vectors)
    else:
        raise InputError(f"Cannot tell the format of {path}. End it in .csv, .tsv, .txt, .npy, .npz or .mat.")
    return content


def _text(vectors: Mapping[str, np.ndarray], separator: str, header: bool, decimal: str) -> bytes:
    file = io.StringIO()
    writer = csv.writer(file, delimiter=separator, lineterminator="\n")
    if header:
        file.write(header_line(vectors, separator))
    texts = ([_number(value, decimal) for value in vector.tolist()] for vector in vectors.values())
    writer.writerows(itertools.zip_longest(*texts))
    return file.getvalue().encode()


def header_line(names: Iterable[str], separator: str) -> str:
    """Names that stay text in a spreadsheet, at whichever separator it splits them.

    An apostrophe keeps a name from being read as a formula, a number or a comment. A spreadsheet heeds quotes
    only at the start of its own cells, so what follows another separator within a name gets one too.
    """

    def cell(name: str) -> str:
        name = name if name[:1].isalpha() and not is_lost(name) else f"'{name}"
        if not re.search(r'[,;\t"\n\r]', name):
            return name
        return '"' + re.sub(r'([,;\t\n\r])(?=[\s"]*[=+@-])', r"\1'", name).replace('"', '""') + '"'

    return separator.join(map(cell, names)) + "\n"


def _number(value: float, decimal: str) -> str:
    text = repr(value).replace(".", decimal)
    return text + "0" if decimal == "," and may_be_thousands(text) else text


def _one_array(vectors: Mapping[str, np.ndarray], header: bool) -> np.ndarray:
    signals = list(vectors.values())
    if len({len(signal) for signal in signals}) > 1:
        raise InputError("A .npy file cannot hold columns of different lengths. Write a .npz file.")
    if len(signals) == 1:
        return signals[0]
    if header:
        return np.array(list(zip(*signals, strict=True)), dtype=[(name, np.float64) for name in vectors])
    if len(signals[0]) <= len(signals):
        raise InputError("A matrix with no more rows than columns would be misread. Write a .npz file.")
    return np.column_stack(signals)


def _npy(array: np.ndarray) -> bytes:
    file = io.BytesIO()
    np.save(file, array, allow_pickle=False)
    return file.getvalue()


def _npz(vectors: Mapping[str, np.ndarray]) -> bytes:
    # numpy.savez takes names as keywords, so it would choke on a column called "file".
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w") as archive:
        for name, vector in vectors.items():
            archive.writestr(zipfile.ZipInfo(f"{name}.npy"), _npy(vector))
    return file.getvalue()


def _mat(vectors: Mapping[str, np.ndarray]) -> bytes:
    from scipy.io import savemat

    for name in vectors:
        if not re.fullmatch(r"[A-Za-z][A-Za-z0-9_]{0,62}", name):
            raise InputError(f"MATLAB cannot name a variable {name!r}. Use letters, digits and underscores.")
    file = io.BytesIO()
    savemat(file, dict(vectors), oned_as="column")
    # The title would hold the time of day, and the same signals are to give the same bytes.
    return b"MATLAB 5.0 MAT-file, written by jilc".ljust(116) + file.getvalue()[116:]
