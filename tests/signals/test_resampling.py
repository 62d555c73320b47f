import numpy as np
import pytest

from jilc.errors import InputError
from jilc.signals import read_signal, read_signals, write_signals


@pytest.fixture
def log(tmp_path):
    def log(**columns):
        write_signals(tmp_path / "log.csv", columns)
        return tmp_path / "log.csv"

    return log


def test_a_jittery_clock(log):
    time = 0.01 * (np.arange(400) + np.r_[0, np.random.default_rng(0).uniform(-0.3, 0.3, 399)])
    path = log(time=time, y=np.sin(5 * time))
    with pytest.raises(InputError, match=r"uneven.*--resample"):
        read_signal(path)
    found = read_signals(path, ["y"], resample=True)
    assert found.dt == pytest.approx(0.01, rel=0.01)
    np.testing.assert_allclose(
        found.values[0], np.sin(5 * found.dt * np.arange(len(found.values[0]))), atol=5e-4
    )


def test_a_reference_at_another_rate(log):
    path = log(time=0.1 * np.arange(31), r=np.sin(0.1 * np.arange(31)))
    with pytest.raises(InputError, match=r"0.025 s.*--resample"):
        read_signal(path, dt=0.025)
    np.testing.assert_allclose(
        read_signal(path, dt=0.025, resample=True), np.sin(0.025 * np.arange(121)), atol=1e-3
    )


def test_an_input_keeps_its_area(log):
    path = log(time=[0, 0.5, 2, 3], u=[4, 2, 6, 0])
    found = read_signals(path, ["u"], dt=1, resample=True, may_end_early=["u"])
    assert found.values[0].tolist() == [3, 2, 6, 0]


def test_a_gap_is_bridged_with_a_warning(log):
    time = np.r_[0:10, 20:30] / 2
    with pytest.warns(UserWarning, match="gap of 5.5 s"):
        np.testing.assert_allclose(
            read_signal(log(time=time, y=3 * time), resample=True), 1.5 * np.arange(30)
        )


def test_too_many_steps_are_refused(log):
    with pytest.raises(InputError, match="unit of time"):
        read_signal(log(time=[0, 1e8, 2e8], y=[1, 2, 3]), dt=1e-3, resample=True)
