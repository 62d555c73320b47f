import zipfile

import numpy as np
import pytest
from scipy.io import savemat

from jilc.errors import InputError
from jilc.signals import read_signal, read_signals, source

Y = np.array([0.0, 1.5, -2.25, 3.0, 0.125])
TIME = np.arange(5) * 0.1
SAVERS = {
    "a.npy": lambda path, variables: np.save(path, variables["y"]),
    "a.npz": lambda path, variables: np.savez_compressed(path, **variables),
    "a.mat": lambda path, variables: savemat(path, variables, do_compression=True),
    "v4.mat": lambda path, variables: savemat(path, variables, format="4"),
}


@pytest.fixture
def store(tmp_path):
    def store(name, **variables):
        SAVERS[name](tmp_path / name, variables)
        return tmp_path / name

    return store


@pytest.mark.parametrize("name", SAVERS)
@pytest.mark.parametrize(
    "array", [Y, Y[None], Y[:, None], Y.astype("f4"), np.stack([TIME, Y]), np.stack([TIME, Y], axis=1)]
)
def test_rows_columns_and_matrices(store, name, array):
    values = read_signal(store(name, y=array), dt=0.1)
    assert values.dtype == np.float64
    assert values.tolist() == Y.tolist()


@pytest.mark.parametrize("name", ["a.npz", "a.mat"])
def test_variables(store, name):
    signals = read_signals(store(name, Ts=0.25, gain=2, note="hello", y=Y), [None])
    assert (signals.values[0].tolist(), signals.names, signals.dt) == (Y.tolist(), ("y",), 0.25)
    path = store(name, t=TIME, u=Y[:-1], y=Y)
    assert read_signals(path, ["u", "y"], may_end_early=["u"]).dt == 0.1
    with pytest.raises(InputError, match="'u' has 4 samples, but 't' has 5"):
        read_signals(path, ["u", "y"])


def test_a_matlab_struct(store):
    signals = read_signals(store("a.mat", log={"time": TIME, "y": Y}), ["log.y"])
    assert (signals.values[0].tolist(), signals.dt) == (Y.tolist(), 0.1)


@pytest.mark.parametrize("name", ["a.npy", "a.npz", "a.mat"])
@pytest.mark.parametrize(
    ("array", "message"),
    [
        (np.eye(2), "square"),
        (Y * 1j, "complex"),
        (np.ones((2, 3, 4)), "shape"),
        (np.empty(0), "empty"),
        (np.array([1, np.nan, 2]), "row 2"),
        (np.array([1, "a"], dtype=object), "objects"),
    ],
)
def test_refused_arrays(store, name, array, message):
    with pytest.raises(InputError, match=message):
        read_signal(store(name, y=array))


@pytest.mark.parametrize("name", SAVERS)
def test_cut_off(store, name):
    path = store(name, y=Y)
    path.write_bytes(path.read_bytes()[:-12])
    with pytest.raises(InputError, match="damaged"):
        read_signal(path)


@pytest.mark.parametrize("name", ["a.npz", "a.mat"])
def test_unpacked_size(store, name, monkeypatch):
    monkeypatch.setattr(source, "MAX_UNPACKED_BYTES", 50_000)
    with pytest.raises(InputError, match="unpacked"):
        read_signal(store(name, y=np.zeros(10_000)))


def test_other_formats(save, tmp_path):
    with pytest.raises(InputError, match="damaged"):
        read_signal(save(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM", "a.mat"))
    with zipfile.ZipFile(tmp_path / "a.xlsx", "w") as archive:
        archive.writestr("[Content_Types].xml", "")
    with pytest.raises(InputError, match="as CSV"):
        read_signal(tmp_path / "a.xlsx")
