"""Workbooks, TDMS, MATLAB's v7.3 and Simulink's structures, each written by another library."""

import datetime
import sys

import h5py
import nptdms
import numpy as np
import openpyxl
import pytest
from scipy.io import savemat

from jilc.errors import InputError
from jilc.signals import read_signal, read_signals

pytestmark = pytest.mark.filterwarnings("error")

TIME, U, Y = 0.25 * np.arange(5), [1.234, -0.5, 2.0, 1e-7, 3.125], [0.0, 1.5, 2.75, 1000.0, -4.0]
ROWS = [list(row) for row in zip(TIME.tolist(), U, Y, strict=True)]
NAMES = ["time [s]", "u", "y"]


def check(path, columns=("u", "y"), **options):
    found = read_signals(path, columns, **options)
    assert ([each.tolist() for each in found.values], found.dt) == ([U, Y], 0.25)


@pytest.fixture
def workbook(tmp_path):
    def workbook(**sheets):
        book = openpyxl.Workbook()
        book.remove(book.active)
        for title, rows in sheets.items():
            page = book.create_sheet(title)
            for row in rows:
                page.append(row)
        book.save(tmp_path / "log.xlsx")
        return tmp_path / "log.xlsx"

    return workbook


START = datetime.datetime(2025, 3, 1, 14, 30)


@pytest.mark.parametrize(
    "rows",
    [
        [NAMES, *ROWS],
        [["Servo test, axis 2"], [], NAMES, ["s", "V", "-"], *ROWS, [], []],
        [[], [None, *NAMES], *([None, *row] for row in ROWS)],
        [NAMES, *ROWS[:2], [], *ROWS[2:]],
        [NAMES, *([str(cell) for cell in row] for row in ROWS)],
        [NAMES, *([str(cell).replace(".", ",") for cell in row] for row in ROWS)],
        [NAMES, *([START + datetime.timedelta(seconds=t), u, y] for t, u, y in ROWS)],
    ],
    ids=["clean", "title", "moved", "empty row", "text", "text with commas", "dates"],
)
def test_a_workbook(workbook, rows):
    check(workbook(Notes=[["Measured on Monday"]], Data=rows))


def test_several_sheets_need_a_choice(workbook):
    path = workbook(First=[NAMES, *ROWS[:3]], Second=[NAMES, *ROWS])
    with pytest.raises(InputError, match=r"--sheet NAME.*First, Second"):
        check(path)
    check(path, sheet="Second")
    check(path, sheet=2)


@pytest.mark.parametrize("cell", ["#DIV/0!", "=B2*2", None, "lost"])
def test_a_cell_without_a_number_is_named(workbook, cell):
    with pytest.raises(InputError, match="line 4"):
        check(workbook(Data=[NAMES, *ROWS[:2], [0.5, 2.0, cell], *ROWS[3:]]))


def test_tdms(tmp_path):
    path, timing = tmp_path / "log.tdms", {"wf_increment": 0.25, "wf_start_offset": 0.0}
    with nptdms.TdmsWriter(path) as writer:
        for part in (slice(2), slice(2, None)):
            signals = {"u": np.array(U[part]), "y": np.array(Y[part])}
            writer.write_segment([nptdms.ChannelObject("Run", *each, timing) for each in signals.items()])
    check(path)
    check(path, ["Run.u", "Run.y"])
    path.write_bytes(path.read_bytes()[:-12])
    with pytest.raises(InputError, match="cut off"):
        check(path)


@pytest.fixture
def v73(tmp_path):
    """A struct and a Simulink structure, laid out as MATLAB does it."""
    path = tmp_path / "log.mat"

    def put(group, name, values, kind="double"):
        node = group.create_dataset(name, data=np.atleast_2d(values))
        node.attrs["MATLAB_class"] = np.bytes_(kind)
        return node.ref

    with h5py.File(path, "w", userblock_size=512) as file:
        refs, log, scope = (file.create_group(name) for name in ("#refs#", "log", "scope"))
        for name, values in {"a": U, "b": Y, "Ts": 0.25}.items():
            put(log, name, values)
        put(scope, "time", TIME)
        signals = scope.create_group("signals")
        values = [put(refs, "1", U), put(refs, "2", Y)]
        labels = [put(refs, name, np.array([ord(name)], np.uint16), "char") for name in "uy"]
        for name, entries in {"values": values, "label": labels}.items():
            signals.create_dataset(name, data=np.array(entries)[:, None], dtype=h5py.ref_dtype)
        for group in (log, scope, signals):
            group.attrs["MATLAB_class"] = np.bytes_("struct")
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")
    return path


def test_matlabs_v73(v73):
    check(v73, ["log.a", "log.b"])
    check(v73)


def test_hdf5_names_its_extra(v73, monkeypatch):
    monkeypatch.setitem(sys.modules, "h5py", None)
    with pytest.raises(InputError, match=r"jilc\[hdf5\]"):
        check(v73)


def structure(*signals):
    entries = [(np.array(values)[:, None], 1, label) for label, values in signals]
    fields = [(name, object) for name in ("values", "dimensions", "label")]
    return {"time": TIME[:, None], "signals": np.array(entries, fields), "blockName": "model/Scope"}


def test_simulinks_structure_with_time(tmp_path):
    savemat(path := tmp_path / "log.mat", {"ScopeData": structure(("u", U), ("<y>", Y))})
    check(path)
    savemat(path, {"u": structure(("", U)), "y": structure(("", Y))})
    check(path)
    savemat(path, {"simout": structure(("", Y))})
    assert read_signal(path).tolist() == Y
