"""The variables in an HDF5 file, as MATLAB's -v7.3 writes it. Links to other files are not followed."""

import io
from typing import Any

import numpy as np

from jilc.errors import InputError
from jilc.signals import source

_DEEPEST, _MOST_NODES = 12, 20_000
_NUMERIC = {"double", "single", "logical"} | {f"{u}int{bits}" for u in ("", "u") for bits in (8, 16, 32, 64)}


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
        kind = node.attrs.get("MATLAB_class", "")
        kind = kind.decode() if isinstance(kind, bytes) else str(kind)
        if isinstance(node, h5py.Group):
            if kind not in ("", "struct"):
                return None
            own = [key for key in node if isinstance(node.get(key, getlink=True), h5py.HardLink)]
            return _struct({key: value_of(node[key], depth + 1) for key in own if not key.startswith("#")})
        if not isinstance(node, h5py.Dataset) or node.is_virtual or node.external or node.shape is None:
            return None
        if node.attrs.get("MATLAB_empty"):
            return "" if kind == "char" else np.empty(0)
        source.limit_unpacked(path, size := size + node.nbytes)
        if node.dtype == h5py.ref_dtype and not kind:  # A field of an array of structs.
            return [value_of(file[reference], depth + 1) for reference in node[()].ravel()]
        if kind == "char":
            return "".join(map(chr, node[()].ravel()))
        if node.dtype.names == ("real", "imag"):
            return node["real"] + 1j * node["imag"]
        if not kind:
            return node[()]
        return node[()].T if kind in _NUMERIC else None

    with h5py.File(io.BytesIO(content), "r") as file:
        return value_of(file, 0)


def _struct(fields: dict[str, Any]) -> Any:
    if fields and all(isinstance(value, list) for value in fields.values()):
        return [dict(zip(fields, values, strict=True)) for values in zip(*fields.values(), strict=True)]
    return fields
