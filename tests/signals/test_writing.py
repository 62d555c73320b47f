import numpy as np
import pytest

from jilc.errors import InputError
from jilc.signals import read_signal, read_signals, read_table, write_signals

U = np.array([1 / 3, -1e-300, 1.234, 1e22, 0.1 + 0.2])


@pytest.mark.parametrize("suffix", ["csv", "tsv", "txt", "npy", "npz", "mat"])
@pytest.mark.parametrize("header", [True, False])
def test_round_trip(tmp_path, suffix, header):
    path = tmp_path / f"u.{suffix}"
    write_signals(path, {"u": U}, header=header)
    assert read_signal(path).tolist() == U.tolist()
    write_signals(path, {"time": np.arange(5) * 0.01, "u": U}, header=header)
    signals = read_signals(path, ["u" if header else None])
    assert (signals.values[0].tolist(), signals.dt) == (U.tolist(), 0.01)


@pytest.mark.parametrize("suffix", ["csv", "tsv", "npz", "mat"])
def test_an_input_beside_an_output(tmp_path, suffix):
    write_signals(tmp_path / f"a.{suffix}", {"u": U[:-1], "y": U})
    u, y = read_signals(tmp_path / f"a.{suffix}", ["u", "y"], may_end_early=["u"]).values
    assert (u.tolist(), y.tolist()) == (U[:-1].tolist(), U.tolist())


@pytest.mark.parametrize("name", ["=1+1", "+u", "-u", "@u", "#u", "12", "nan", "'u", 'a, "b"', "θ"])
def test_names_stay_text(tmp_path, name):
    write_signals(tmp_path / "a.csv", {name: U})
    assert (tmp_path / "a.csv").read_text(encoding="utf-8")[0] not in "=+-@"
    table = read_table(tmp_path / "a.csv")
    assert (table.names, table.column(name).tolist()) == ((name,), U.tolist())


@pytest.mark.parametrize(
    ("name", "columns"),
    [
        ("a.xlsx", {"u": U}),
        ("a.csv", {}),
        ("a.csv", {"u": [np.nan]}),
        ("a.csv", {"u": U, "y": U[:2]}),
        ("a.csv", {"u\n": U}),
        ("a.npy", {"u": U, "y": U[:-1]}),
        ("a.mat", {"u [V]": U}),
    ],
)
def test_a_refusal_keeps_the_old_file(save, name, columns):
    path = save("old", name)
    with pytest.raises(InputError):
        write_signals(path, columns)
    assert path.read_text() == "old"
