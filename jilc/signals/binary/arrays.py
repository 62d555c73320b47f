"""Build a table from a .npy, .npz, .mat or HDF5 file. Nothing is ever unpickled."""

import io
import math
import struct
import warnings
import zipfile
import zlib
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from jilc.errors import InputError
from jilc.signals import source
from jilc.signals.binary.hdf5 import Described, load_hdf5
from jilc.signals.columns import ArrayColumn
from jilc.signals.foreign import SPREADSHEET, not_read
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
        return load_hdf5
    # Version 4 of the format has no signature.
    if content[124:128] in (b"\x00\x01IM", b"\x01\x00MI") or path.lower().endswith(".mat"):
        return _load_mat if b"\x00" in content[:128] or content.startswith(b"MATLAB") else None
    if path.lower().endswith((".npy", ".npz")):
        raise InputError(f"{path} is not a NumPy file. Save it again with numpy.save or numpy.savez.")
    return None


class _Variable(NamedTuple):
    """`alias` is a shorter name that finds it too, and `clock` names its own time.

    `nested` ones are from an array of structs.
    """

    name: str
    array: np.ndarray
    alias: str = ""
    clock: str | None = None
    unit: str = ""
    nested: bool = False


def read_arrays(path: str, content: bytes, loader: Loader) -> Table:
    with source.decoding(path), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        loaded = loader(path, content)
    variables = list(_flatten(loaded))
    alone = sum(each.array.size > 1 and not each.nested for each in variables) == 1
    # Settings go last, so that the signals' numbers do not depend on them.
    variables.sort(key=lambda variable: (variable.array.size <= 1, variable.nested))
    made = {
        each.name: columns_of(path, each.name, each.array, alone and not each.nested) for each in variables
    }
    for variable in variables:
        for column in made[variable.name]:
            column.alias = variable.alias if len(made[variable.name]) == 1 else ""
            column.unit = column.unit or variable.unit
            column.clock = None if variable.clock is None else made[variable.clock][0]
    if not made:
        raise InputError(f"{path} holds no arrays. Save each signal as a numeric vector.")
    return Table(path, tuple(column for columns in made.values() for column in columns))


def _load_npy(path: str, content: bytes) -> np.ndarray:
    file = io.BytesIO(content)
    old = np.lib.format.read_magic(file) == (1, 0)
    read_header = np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0
    shape, _, dtype = read_header(file)
    if dtype.hasobject:
        return np.empty(0, dtype=object)
    source.limit_unpacked(path, math.prod(shape) * dtype.itemsize)
    return np.load(io.BytesIO(content), allow_pickle=False)


def _load_npz(path: str, content: bytes) -> dict[str, np.ndarray]:
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        if {"[Content_Types].xml", "mimetype"} & set(archive.namelist()):
            raise not_read(path, *SPREADSHEET)
        members = [member for member in archive.infolist() if member.filename.endswith(".npy")]
        if not members:
            raise InputError(
                f"{path} is an archive without NumPy arrays. Unpack it, or save the data as CSV."
            )
        source.limit_unpacked(path, sum(member.file_size for member in members))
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
                source.limit_unpacked(path, total)
        offset += size


def _flatten(variables: Mapping[str, Any], prefix: str = "") -> Iterator[_Variable]:
    for name, value in variables.items():
        full = f"{prefix}.{name}" if prefix else name
        if type(value) is np.ndarray and value.dtype.names:
            value = {field: value[field] for field in value.dtype.names}
        if isinstance(value, Described):
            yield from (each._replace(unit=value.unit) for each in _flatten({name: value.value}, prefix))
            yield from _flatten(value.settings, full)
        elif structs := _structs(value):
            yield from (each._replace(nested=True) for each in _flatten(_by_field(structs, name), prefix))
        elif isinstance(value, Mapping):
            yield from _simulink(value, full) if _logged_signals(value) else _flatten(value, full)
        elif isinstance(value, np.ndarray | np.generic | int | float | complex):
            yield _Variable(full, np.squeeze(np.asarray(value)), name if prefix else "")
        else:
            yield _Variable(full, np.empty(0, dtype=object))


def _structs(value: Any) -> list[Mapping[str, Any]]:
    """The elements of an array of structs. SciPy leaves those of a matrix in its own class."""
    if not (isinstance(value, list) or (isinstance(value, np.ndarray) and value.dtype == object)):
        return []
    listed = value if isinstance(value, list) else value.ravel("F").tolist()
    found = [
        {field: getattr(each, field) for field in each._fieldnames} if hasattr(each, "_fieldnames") else each
        for each in listed
    ]
    return found if all(isinstance(each, Mapping) for each in found) else []


def _by_field(structs: list[Mapping[str, Any]], name: str) -> dict[str, Any]:
    """A struct for each sample gives a vector for each field. Otherwise each struct is a record."""
    fields = {key: [each.get(key, np.nan) for each in structs] for key in structs[0]}
    cells = (cell for each in fields.values() for cell in each)
    if all(not isinstance(x, Mapping | list | Described) and np.size(x) <= 1 for x in cells):
        numeric = (
            key for key, each in fields.items() if all(np.asarray(x).dtype.kind in "biuf" for x in each)
        )
        if vectors := {
            key: [np.ravel(x)[0] if np.size(x) else np.nan for x in fields[key]] for key in numeric
        }:
            return {name: {key: np.array(vector) for key, vector in vectors.items()}}
    return {f"{name}({number})": each for number, each in enumerate(structs, 1)}


def _logged_signals(struct: Mapping[str, Any]) -> list[Any]:
    signals = struct.get("signals")
    listed = list(signals) if isinstance(signals, list) else [signals]
    return listed if all(isinstance(each, Mapping) and "values" in each for each in listed) else []


def _simulink(struct: Mapping[str, Any], name: str) -> Iterator[_Variable]:
    """A "Structure With Time". A signal goes by its label too or, if alone, by the struct's name."""
    signals = _logged_signals(struct)
    keys = [f"signals({n + 1})" for n in range(len(signals))] if len(signals) > 1 else ["signals"]
    clock = f"{name}.time" if np.size(struct.get("time", ())) > 1 else None
    labels = {}
    for key, signal in zip(keys, signals, strict=True):
        label = signal.get("label")
        unlabelled = name.rpartition(".")[2] * (len(signals) == 1)
        labels[f"{name}.{key}.values"] = label.strip("<>") if isinstance(label, str) and label else unlabelled
    fields = {key: value for key, value in struct.items() if key != "signals"}
    for each in _flatten(fields | dict(zip(keys, signals, strict=True)), name):
        each = each._replace(unit="s") if each.name == clock else each  # Simulink has no other unit.
        yield each._replace(alias=labels[each.name], clock=clock) if each.name in labels else each


def columns_of(path: str, name: str, array: np.ndarray, alone: bool = False) -> list[ArrayColumn]:
    """A matrix that is `alone` in its file gives columns without names."""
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
