"""The variables in an HDF5 file, as MATLAB's -v7.3 writes it. Links to other files are not followed."""

import io
from typing import Any, NamedTuple

import numpy as np

from jilc.errors import InputError
from jilc.signals import names, source

_DEEPEST, _MOST_NODES = 12, 20_000
_NUMERIC = {"double", "single", "logical"} | {f"{u}int{bits}" for u in ("", "u") for bits in (8, 16, 32, 64)}


class Described(NamedTuple):
    """A dataset whose attributes give its unit, or its sampling."""

    value: np.ndarray
    unit: str
    settings: dict[str, Any]


def load_hdf5(path: str, content: bytes) -> dict[str, Any]:
    try:
        import h5py
    except ImportError:
        raise InputError(
            f"{path} is HDF5, as MATLAB's v7.3 files are. To read it, pip install 'jilc[hdf5]'. "
            "Or save it with save(..., '-v7')."
        ) from None
    size = nodes = 0

    def value_of(node: Any, depth: int) -> Any:
        nonlocal size, nodes
        if (nodes := nodes + 1) > _MOST_NODES or depth > _DEEPEST:
            raise source.too_large(path, f"{_MOST_NODES:,} variables, {_DEEPEST} deep")
        kind = _text(node.attrs.get("MATLAB_class", ""))
        if isinstance(node, h5py.Group):
            if kind not in ("", "struct"):
                return None
            own = [key for key in node if isinstance(node.get(key, getlink=True), h5py.HardLink)]
            fields = {key: value_of(node[key], depth + 1) for key in own if not key.startswith("#")}
            array = all(isinstance(node[key], h5py.Dataset) for key in fields)
            return _struct(_settings(node) | fields, array and depth > 0)
        if not isinstance(node, h5py.Dataset) or node.is_virtual or node.external or node.shape is None:
            return None
        if node.attrs.get("MATLAB_empty"):
            return "" if kind == "char" else np.empty(0)
        source.limit_unpacked(path, size := size + node.nbytes)
        filters = node.id.get_create_plist()
        if not all(h5py.h5z.filter_avail(filters.get_filter(i)[0]) for i in range(filters.get_nfilters())):
            raise InputError(
                f"{path}: {node.name} is compressed by a plug-in of HDF5, and that is not read. Save it "
                "without compression, or with gzip."
            )
        if h5py.check_ref_dtype(node.dtype) and not kind:  # A field of an array of structs.
            return [value_of(file[reference], depth + 1) for reference in np.ravel(node[()]) if reference]
        if kind == "char":
            return "".join(map(chr, node[()].ravel()))
        if node.dtype.names == ("real", "imag"):
            return node["real"] + 1j * node["imag"]
        if not kind:
            unit = _text(node.attrs.get("units", node.attrs.get("unit", "")))
            return Described(node[()], unit, _settings(node)) if unit or _settings(node) else node[()]
        return node[()].T if kind in _NUMERIC else None

    with h5py.File(io.BytesIO(content), "r") as file:
        return value_of(file, 0)


def _text(value: Any) -> str:
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def _settings(node: Any) -> dict[str, Any]:
    return {key: node.attrs[key] for key in node.attrs if names.is_period(key) or names.is_rate(key)}


def _struct(fields: dict[str, Any], array: bool) -> Any:
    """An `array` of structs is stored with a list for each field."""
    if array and fields and all(isinstance(value, list) for value in fields.values()):
        return [dict(zip(fields, values, strict=True)) for values in zip(*fields.values(), strict=True)]
    return fields
