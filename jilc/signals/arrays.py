"""Build a table from a .npy, .npz or .mat file. Nothing is ever unpickled."""

import io
import math
import struct
import warnings
import zipfile
import zlib
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np

from jilc.errors import InputError
from jilc.signals import source
from jilc.signals.columns import ArrayColumn
from jilc.signals.table import Table

Loader = Callable[[str, bytes], Mapping[str, Any]]
_MAT_COMPRESSED = 15


def loader_for(path: str, content: bytes) -> Loader | None:
    """The loader for a binary format, known by its content, or None for text."""
    if content.startswith(b"\x93NUMPY"):
        return lambda path, content: {"": _load_npy(path, content)}
    if content.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        return _load_npz
    if content.startswith((b"MATLAB 7.3 MAT", b"\x89HDF")):
        raise InputError(f"{path} is HDF5, as MATLAB's v7.3 files are. Save it with save(..., '-v7').")
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise _spreadsheet(path)
    # Version 4 of the format has no signature.
    if content[124:128] in (b"\x00\x01IM", b"\x01\x00MI") or path.lower().endswith(".mat"):
        return _load_mat if b"\x00" in content[:128] or content.startswith(b"MATLAB") else None
    if path.lower().endswith((".npy", ".npz")):
        raise InputError(f"{path} is not a NumPy file. Save it again with numpy.save or numpy.savez.")
    return None


def read_arrays(path: str, content: bytes, loader: Loader) -> Table:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            variables = dict(_flatten(loader(path, content)))
    except InputError:
        raise
    # The loaders raise a dozen unrelated types for a damaged file.
    except Exception as error:
        raise InputError(f"{path} is damaged or cut off ({error}). Save it again.") from error
    alone = sum(array.size > 1 for array in variables.values()) == 1
    # Settings go last, so that the signals' numbers do not depend on them.
    ordered = sorted(variables.items(), key=lambda item: item[1].size <= 1)
    columns = [column for name, array in ordered for column in _columns(path, name, array, alone)]
    if not columns:
        raise InputError(f"{path} holds no arrays. Save each signal as a numeric vector.")
    return Table(path, tuple(columns))


def _spreadsheet(path: str) -> InputError:
    return InputError(f"{path} is a spreadsheet workbook. Save the sheet as CSV.")


def _limit(path: str, size: int) -> None:
    if size > source.MAX_UNPACKED_BYTES:
        raise source.too_large(path, f"{source.MAX_UNPACKED_BYTES / 1e6:g} MB when unpacked")


def _load_npy(path: str, content: bytes) -> np.ndarray:
    file = io.BytesIO(content)
    old = np.lib.format.read_magic(file) == (1, 0)
    read_header = np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0
    shape, _, dtype = read_header(file)
    if dtype.hasobject:
        return np.empty(0, dtype=object)
    _limit(path, math.prod(shape) * dtype.itemsize)
    return np.load(io.BytesIO(content), allow_pickle=False)


def _load_npz(path: str, content: bytes) -> dict[str, np.ndarray]:
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        if {"[Content_Types].xml", "mimetype", "xl/workbook.xml"} & set(archive.namelist()):
            raise _spreadsheet(path)
        members = [member for member in archive.infolist() if member.filename.endswith(".npy")]
        if not members:
            raise InputError(
                f"{path} is an archive without NumPy arrays. Unpack it, or save the data as CSV."
            )
        _limit(path, sum(member.file_size for member in members))
        arrays = {}
        for member in members:
            with archive.open(member) as file:
                arrays[member.filename.removesuffix(".npy")] = _load_npy(path, file.read(member.file_size))
        return arrays


def _load_mat(path: str, content: bytes) -> dict[str, Any]:
    # Importing SciPy takes longer than reading most files.
    from scipy.io import loadmat

    if content[126:128] in (b"IM", b"MI"):
        _limit_mat(path, content)
    variables = loadmat(io.BytesIO(content), simplify_cells=True)
    return {name: value for name, value in variables.items() if not name.startswith("__")}


def _limit_mat(path: str, content: bytes) -> None:
    """The format does not record unpacked sizes, so unpack in pieces and count."""
    tag = "<II" if content[126:128] == b"IM" else ">II"
    offset, total = 128, 0
    while offset + 8 <= len(content):
        kind, size = struct.unpack_from(tag, content, offset)
        offset += 8
        if kind == _MAT_COMPRESSED:
            stream = zlib.decompressobj()
            for start in range(offset, min(offset + size, len(content)), 16384):
                total += len(stream.decompress(content[start : min(start + 16384, offset + size)]))
                _limit(path, total)
        offset += size


def _flatten(variables: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, np.ndarray]]:
    for name, value in variables.items():
        full = f"{prefix}.{name}" if prefix else name
        if type(value) is np.ndarray and value.dtype.names:
            value = {field: value[field] for field in value.dtype.names}
        if isinstance(value, Mapping):
            yield from _flatten(value, full)
        elif isinstance(value, np.ndarray | np.generic | int | float | complex):
            yield full, np.squeeze(np.asarray(value))
        else:
            yield full, np.empty(0, dtype=object)


def _columns(path: str, name: str, array: np.ndarray, alone: bool) -> list[ArrayColumn]:
    if fault := _fault(array):
        return [ArrayColumn(path, name, array, fault)]
    if array.ndim < 2:
        return [ArrayColumn(path, name, array.reshape(-1))]
    signals = array.T if array.shape[0] > array.shape[1] else array
    return [
        ArrayColumn(path, "" if alone else f"{name}:{index + 1}", signal)
        for index, signal in enumerate(signals)
    ]


def _fault(array: np.ndarray) -> str:
    if array.dtype.kind == "c":
        return "is complex. Save its real part, or its magnitude."
    if array.dtype.kind not in "biuf":
        return (
            "holds text or objects (a table, a cell array, a pickle), which are not read. "
            "Save each signal as a numeric vector."
        )
    if array.size == 0:
        return "is empty. Save it again with its samples."
    if array.ndim > 2:
        return f"has the shape {array.shape}. Save a vector, or a matrix with one column for each signal."
    if array.ndim == 2 and array.shape[0] == array.shape[1]:
        return (
            f"is square, {len(array)} by {len(array)}, so its signals may be the rows or the columns. "
            "Save each signal as a vector of its own, in a .npz or .mat file."
        )
    return ""
