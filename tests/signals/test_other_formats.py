"""A valid file is read, or named as what it is. The conversion that a refusal advises is carried out."""

import bz2
import gzip
import lzma
import pickle
import re
import sqlite3
import sys

import h5py
import nptdms
import numpy as np
import pyarrow
import pyarrow.ipc
import pyarrow.parquet
import pytest
import scipy

from jilc.errors import InputError
from jilc.signals import read_signal, read_signals, read_table

Y = np.array([0, 0.5, 0.75, -1.5, 2, 0.25, 0.125, 3])
TIME = np.arange(8) / 1000
TEXT = ("time,y\n" + "".join(f"{t},{y}\n" for t, y in zip(TIME, Y, strict=True))).encode()


def uff(path):
    place = "    1         0    0         0 NONE               1   1 NONE               1   1"
    axes = [f"{kind:10}    0    0    0 {'NONE':21}{'NONE':20}" for kind in (17, 8, 0, 0)]
    layout = f"{2:10}{8:10}{1:10}{0:13.5E}{0.001:13.5E}{0:13.5E}"
    data = ["".join(f"{value:13.5E}" for value in part) for part in (Y[:6], Y[6:])]
    path.write_text(
        "\n".join(["    -1", "    58", "stage", *["NONE"] * 4, place, layout, *axes, *data, "    -1\n"])
    )


def feather(path):
    table = pyarrow.table({"time": TIME, "y": Y})
    with pyarrow.ipc.new_file(path, table.schema) as file:
        file.write_table(table)


CONVERTIBLE = {
    "Universal File": uff,
    "WAV": lambda path: scipy.io.wavfile.write(path, 1000, Y),
    "Parquet": lambda path: pyarrow.parquet.write_table(pyarrow.table({"time": TIME, "y": Y}), path),
    "Feather": feather,
    "gzip": lambda path: path.write_bytes(gzip.compress(TEXT)),
    "bzip2": lambda path: path.write_bytes(bz2.compress(TEXT)),
    "xz": lambda path: path.write_bytes(lzma.compress(TEXT)),
}


@pytest.mark.parametrize("kind", CONVERTIBLE)
def test_the_advised_conversion_works(tmp_path, monkeypatch, cli, kind):
    CONVERTIBLE[kind](tmp_path / "log")
    said = cli("inspect", "log").err
    assert kind in said and "This format is not read" in said
    result, script = re.search(r'convert it to (\S+),.*\n  python -c "(.*)" FILE', said).groups()
    assert not re.search(r'["$`%\\!]', script)  # A shell would act on these.
    monkeypatch.setattr(sys, "argv", ["-c", "log"])
    exec(script, {})
    found = read_signals(result, [None])
    assert found.values[0].tolist() == Y.tolist() and found.dt == 0.001


def database(path):
    with sqlite3.connect(path) as connection:
        connection.execute("create table samples (y real)")
    connection.close()


OCTAVE = "# Created by Octave 9.2.0\n" + "".join(f"# name: {n}\n# type: matrix\n 1.5\n 2.5\n\n" for n in "uy")


@pytest.mark.parametrize(
    ("write", "named"),
    [
        (database, "SQLite"),
        (lambda path: path.write_bytes(pickle.dumps(Y)), "pickle"),
        (lambda path: path.write_bytes(b"MDF     4.10    " + bytes(48)), "MDF"),
        (lambda path: path.write_text('{"y": [1.5,\n2.5,\n3.5]}'), "JSON"),
        (lambda path: path.write_text(OCTAVE), "Octave"),
        (lambda path: Y.tofile(path), "a format that is not read"),
    ],
)
@pytest.mark.parametrize("name", ["log", "log.mat"])
def test_a_valid_file_is_not_called_damaged(tmp_path, write, named, name):
    write(tmp_path / name)
    with pytest.raises(InputError, match="not read") as refusal:
        read_table(tmp_path / name)
    assert "damaged" not in str(refusal.value).replace(str(tmp_path), "")
    assert named in str(refusal.value) or name == "log.mat"


def test_integers_that_start_as_a_universal_file_does(save):
    assert read_signal(save("    -1\n    58\n    60\n")).tolist() == [-1, 58, 60]


def structs(path, version, **fields):
    """An array of structs named runs, and nothing else."""
    if version == 5:
        array = np.empty(len(fields["y"]), [(name, object) for name in fields])
        for name, index in ((name, index) for name in fields for index in range(len(array))):
            array[name][index] = fields[name][index]
        return scipy.io.savemat(path, {"runs": array})
    with h5py.File(path, "w", userblock_size=512) as file:
        runs = file.create_group("runs")
        runs.attrs["MATLAB_class"] = np.bytes_("struct")
        for name, values in fields.items():
            nodes = [
                file.create_dataset(f"#refs#/{name}{n}", data=np.atleast_2d(x)) for n, x in enumerate(values)
            ]
            for node in nodes:
                node.attrs["MATLAB_class"] = np.bytes_("double")
            runs.create_dataset(
                name, data=np.array([node.ref for node in nodes])[:, None], dtype=h5py.ref_dtype
            )
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")


@pytest.mark.parametrize("version", [5, 7.3])
def test_arrays_of_structs(tmp_path, version):
    structs(path := tmp_path / "log.mat", version, t=[TIME, 2 * TIME[:5]], y=[Y, -Y[:5]])
    first, second = (read_signals(path, [f"runs({n}).y"]) for n in (1, 2))
    assert (first.values[0].tolist(), first.dt) == (Y.tolist(), 0.001)
    assert (second.values[0].tolist(), second.dt) == ((-Y[:5]).tolist(), 0.002)
    structs(path, version, t=TIME, y=Y)
    assert read_signal(path, "y", dt=0.001).tolist() == Y.tolist()


def test_what_is_not_read_does_not_hide_the_rest(tmp_path):
    others = {
        "sparse": scipy.sparse.eye(3).tocsc(),
        "cells": np.array([Y, "a", {"b": 1}], object),
        "text": "a",
    }
    scipy.io.savemat(path := tmp_path / "log.mat", others | {"y": Y})
    assert read_signal(path).tolist() == Y.tolist()
    with h5py.File(path := tmp_path / "log.h5", "w") as file:
        file["y"], file["name"], file["names"], file["none"] = Y, "a", ["a", "b"], h5py.Empty("f")
        file["link"], file["type"] = h5py.SoftLink("/absent"), np.dtype("f4")
    assert read_signal(path).tolist() == Y.tolist()
    channels = {"y": Y, "names": ["a", "b"], "none": np.empty(0), "complex": Y * 1j}
    with nptdms.TdmsWriter(path := tmp_path / "log.tdms") as writer:
        writer.write_segment([nptdms.ChannelObject("run", *each) for each in channels.items()])
    assert read_signal(path, "y").tolist() == Y.tolist()
