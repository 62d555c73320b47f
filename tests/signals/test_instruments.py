"""Exports of instruments give the samples that were logged, and their sampling time."""

import numpy as np
import pytest

from jilc.errors import InputError
from jilc.signals import read_signal, read_signals, read_table

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture
def logged(logs):
    """The u and y that every export holds."""
    return np.loadtxt(logs / "time_exp.csv", delimiter=",", skiprows=1)[:, 1:].T


@pytest.mark.parametrize("form", ["as it is", "Windows", "decimal comma"])
@pytest.mark.parametrize(
    ("name", "columns", "digits"),
    [
        ("keysight.csv", ["name=1", "name=2"], 1e-6),
        ("keysight.csv", ["column=2", "column=3"], 1e-6),
        ("twincat.csv", ["u", "y"], 1e-5),
        ("rigol.csv", ["CH1", "CH2"], 1e-2),
        ("labview.lvm", ["u", "y"], 1e-6),
        ("tek.csv", [None], 1e-5),
        ("time_exp.csv", ["u", "y"], 0),
    ],
)
def test_an_export(logs, logged, save, name, columns, digits, form):
    text = (logs / name).read_text()
    if form == "decimal comma":
        text = text.replace(",", ";").replace(".", ",")
    content = text.replace("\n", "\r\n").encode("utf-16") if form == "Windows" else text
    found = read_signals(save(content, name), columns)
    np.testing.assert_allclose(found.values, logged[-len(columns) :], rtol=0, atol=digits)
    assert found.dt == 0.001


def test_a_number_that_is_also_a_name(logs, logged):
    with pytest.warns(UserWarning, match=r"ambiguous.*name=[12].*column=[12]"):
        found = read_signals(logs / "keysight.csv", ["1", "2"])
    np.testing.assert_allclose(found.values, logged, atol=1e-6)
    with pytest.raises(InputError, match="ambiguous"):
        read_signal(logs / "keysight.csv", 1)


def test_twincat_channels_at_two_rates(save):
    top = "Name\tu\tName\ty\nSampleTime[ms]\t2\tSampleTime[ms]\t1\n\n"
    rows = [f"{2 * n}\t{n}.5" if n < 4 else "\t" for n in range(7)]
    path = save(top + "".join(f"{row}\t{n}\t{n}.25\n" for n, row in enumerate(rows)) + "EOF\n")
    assert [read_signals(path, [name]).dt for name in "uy"] == [0.002, 0.001]
    with pytest.raises(InputError, match="--resample"):
        read_signals(path, ["u", "y"])
    u, y = read_signals(path, ["u", "y"], resample=True, may_end_early=["u"]).values
    np.testing.assert_allclose([u, y], [np.arange(7) // 2 + 0.5, np.arange(7) + 0.25])


def test_rigol_with_a_sequence_column(save):
    top = "X,CH1,Start,Increment,\nSequence,Volt,-6.0e-03,2.0e-05\n"
    found = read_signals(save(top + "0,1.5e-01,\n1,2.5e-01,\n2,3.5e-01,\n"), [None])
    assert (found.values[0].tolist(), found.dt) == ([0.15, 0.25, 0.35], 2e-5)


def segment(start, values):
    top = f"Channels\t1\nX0\t{start}\nDelta_X\t0.5\n***End_of_Header***\nX_Value\ty\tComment\n"
    return top + "".join(f"\t{value}\n" for value in values) + "\n"


def test_labview_segments_are_joined_only_if_they_continue(save):
    top = "LabVIEW Measurement\t\nSeparator\tTab\n***End_of_Header***\n\n" + segment(0, [1.5, 2.5])
    assert read_signal(save(top + segment(1, [3.5, 4.5]))).tolist() == [1.5, 2.5, 3.5, 4.5]
    with pytest.raises(InputError, match=r"lines 10, 18.*--data-line"):
        read_signal(path := save(top + segment(9, [3.5, 4.5])))
    assert read_signal(path, data_line=18).tolist() == [3.5, 4.5]


@pytest.mark.parametrize(
    ("title", "dt"),
    [
        ("Sample rate: 2 kHz", 5e-4),
        ("# Ts = 0.25 s", 0.25),
        ("Sampling interval [ms]: 4", 0.004),
        ("Test 7 of 12, 3 bar", None),
    ],
)
def test_a_header_that_states_the_period(save, title, dt):
    assert read_signals(save(f"{title}\nu,y\n1.5,2.5\n2.5,3.5\n0.5,1.5\n"), ["y"]).dt == dt


def test_the_time_column_is_believed_over_a_header(save):
    with pytest.warns(UserWarning, match="time column is believed"):
        assert read_signals(save("Sample rate: 2 kHz\nt [s],y\n0,1.5\n0.1,2.5\n0.2,1.5\n"), ["y"]).dt == 0.1


def test_the_line_on_which_the_data_start(save):
    path = save("a,b\n7,3\n1.5,9\n0.5,1.5\n2.5,3.5\n")
    assert read_signal(path, "b", data_line=4).tolist() == [1.5, 3.5]
    with pytest.raises(InputError, match="no numbers from line 9"):
        read_table(path, data_line=9)


@pytest.mark.parametrize("units", ["s,-,mm", "s,-,-", "-,-,-"])
def test_a_dash_is_a_unit(save, units):
    assert read_signal(save(f"time,u,y\n{units}\n0,1.5,2.5\n1,0.5,3.5\n"), "y").tolist() == [2.5, 3.5]


def test_the_header_that_pandas_writes(save):
    path = save("0\n0.5\n1.5\n2.5\n")
    assert read_signal(path, expected=[3]).tolist() == [0.5, 1.5, 2.5]
    assert read_signal(path, expected=[4]).tolist() == [0, 0.5, 1.5, 2.5]
    with pytest.warns(UserWarning, match="pandas"):
        assert len(read_signal(path)) == 4
    assert len(read_signal(save("0.0\n0.5\n1.5\n2.5\n"), expected=[3])) == 4


def test_a_computers_clock_is_accepted_with_a_warning(logs):
    dt = read_signals(logs / "pc_clock.csv", ["y"], time="s").dt
    assert dt == pytest.approx(1.002, abs=1e-3)
    with pytest.warns(UserWarning, match=r"Each row is taken as one sample.*--resample"):
        assert len(read_signal(logs / "ref_1s.csv", dt=dt)) == 21


def test_a_first_time_that_repeats(logs, logged):
    with pytest.warns(UserWarning, match="first time repeats"):
        found = read_signals(logs / "repeat.csv", ["u", "y"], dt=1)
    assert found.dt == 1
    np.testing.assert_array_equal(found.values, logged)
