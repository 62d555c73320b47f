import numpy as np
import pytest

from jilc.errors import InputError
from jilc.signals import read_signal, read_signals


def log(times, header="time,y\n"):
    return header + "".join(f"{time},{(-1) ** row * 0.5}\n" for row, time in enumerate(times))


@pytest.mark.parametrize("header", ["time,y\n", ""])
@pytest.mark.parametrize(("bad", "fault"), [(0.6, "uneven"), (0.4, "repeats"), (0.1, "goes back")])
def test_uneven_time_names_the_line(save, header, bad, fault):
    path = save(log([0, 0.1, 0.2, 0.3, 0.4, *np.round(bad + 0.1 * np.arange(4), 1)], header))
    with pytest.raises(InputError, match=f"line {6 + bool(header)}.*{fault}"):
        read_signal(path, 2)
    assert len(read_signal(path, 2, time=False)) == len(read_signal(path, 2, time="none")) == 9


def test_a_gap_in_a_counter(save):
    with pytest.raises(InputError, match=r"line 5.*uneven"):
        read_signal(save(log([0, 1, 2, 4, 5], "sample,y\n")))


def test_a_small_change_of_rate(save):
    with pytest.raises(InputError, match=r"line 52.*rate changes"):
        read_signal(save(log(np.cumsum([0] + [0.1] * 50 + [0.105] * 50))))


def test_another_rate(save):
    with pytest.raises(InputError, match=r"line 3.*0.1 s.*0.2 s"):
        read_signal(save(log([0, 0.1, 0.2])), dt=0.2)
    with pytest.raises(InputError, match=r"line 2.*4 s.*2 s"):
        read_signal(save("y,Ts\n1.5,4\n2.5,\n"), dt=2)
    with pytest.raises(InputError, match=r"0.1 s.*4 s"):
        read_signal(save("time,y,Ts\n0,1.5,4\n0.1,2.5,\n"))


@pytest.mark.parametrize(
    ("times", "dt"),
    [
        (np.round(np.arange(100) / 300, 3), 1 / 300),
        (np.arange(100) * 0.01 + np.random.default_rng(0).uniform(-2e-4, 2e-4, 100), 0.01),
        (1.7e9 + np.arange(100) * 0.001, 0.001),
        (["23:59:59.5", "00:00:00.0", "00:00:00.5"], 0.5),
        (["2025-03-01T10:00:00.98Z", "2025-03-01T10:00:01Z", "2025-03-01T10:00:01.02Z"], 0.02),
        (["01.03.2025 10:00:00", "01.03.2025 10:00:02", "01.03.2025 10:00:04"], 2),
    ],
)
def test_even_enough(save, times, dt):
    assert read_signals(save(log(times)), [None], dt=dt).dt == pytest.approx(dt, rel=2e-3)


def test_unreadable_time(save):
    with pytest.raises(InputError, match=r"line 2.*cannot read '10:00'"):
        read_signal(save(log(["10:00", "10:01", "10:02"])))
    with pytest.raises(InputError, match="unit 'days'"):
        read_signal(save(log([0, 1, 2], "time [days],y\n")))


@pytest.mark.parametrize(
    ("name", "dt", "first"),
    [("t", None, 0), ("k", None, 0), ("index", None, None), ("time", 1, 0), ("t [s]", 1, 0)],
)
def test_counters_have_no_period(save, name, dt, first):
    signals = read_signals(save(log([0, 1, 2], f"{name},y\n")), [None])
    assert (signals.dt, signals.first_time) == (dt, first)


def test_choosing_the_time_column(save):
    path = save("t,time,y\n0,0,1.5\n0.1,2,2.5\n")
    with pytest.raises(InputError, match="--time NAME"):
        read_signal(path)
    assert read_signals(path, [None], time="time").dt == 2


def test_signals_that_resemble_time(save):
    assert read_signals(save("T,step\n20.5,0\n20.1,0\n20.7,1\n"), ["T", None]).dt is None
    assert read_signals(save("0.1,5\n0.2,3\n0.7,4\n"), [1, 2]).dt is None
