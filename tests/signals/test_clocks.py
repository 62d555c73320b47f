"""Units, starts and printed digits of times, and channels that do not share their rows."""

import datetime

import h5py
import nptdms
import numpy as np
import openpyxl
import pytest
from scipy.io import savemat

from jilc.errors import InputError
from jilc.plants.channels import ONE_AXIS
from jilc.rigs.log_file import read_log
from jilc.signals import read_signal, read_signals, read_table

pytestmark = pytest.mark.filterwarnings("error", "ignore:.*left out")

U = np.random.default_rng(0).normal(size=400)
NOON = datetime.datetime(2025, 3, 1, 12)


def table(times, header="", form="{:g}"):
    return header + "".join(f"{form.format(time)}\t{value}\n" for time, value in zip(times, U, strict=False))


@pytest.mark.parametrize("step", [0.1, 0.25, 10, 500])
def test_a_unit_that_is_assumed_is_said(save, step):
    path = save(table(step * np.arange(200)))
    with pytest.warns(UserWarning, match=r"no unit, and are read as s.*--time ms"):
        assert read_signals(path, [2]).dt == step
    for unit, seconds in {"s": 1, "ms": 1e-3, "us": 1e-6, "ns": 1e-9}.items():
        for options in ({"time": unit}, {"time": f"1 [{unit}]"}, {"dt": step * seconds}):
            found = read_signals(path, [2], **options)
            assert found.dt == pytest.approx(step * seconds) and not found.assumed


def test_a_short_step_is_taken_for_seconds_without_a_warning(save):
    found = read_signals(save(table(0.001 * np.arange(20))), [2])
    assert found.dt == 0.001 and "read as s" in found.assumed


def test_the_size_of_a_date_shows_its_unit(save):
    path = save(table(1_700_000_000 * 10**9 + 10**7 * np.arange(50), "%time\ty\n", "{:d}"))
    with pytest.warns(UserWarning, match="read as ns"):
        assert read_signals(path, ["y"]).dt == 0.01


def test_jittery_milliseconds_are_not_blown_up(save, cli):
    times = 10 * np.arange(200) + np.r_[0, np.random.default_rng(0).integers(-2, 3, 199)]
    path = save(table(times))
    found = cli("inspect", path, "--dt", 0.01, "--resample", "--time", "ms", "--json").json
    assert found["rows"] in (199, 200) and found["dt"] == 0.01
    with pytest.warns(UserWarning, match="read as ms, which agrees with dt"):
        assert len(read_signal(path, 2, dt=0.01, resample=True)) == found["rows"]
    with pytest.raises(InputError, match=r"200 samples would become 39.,...\. The unit of time is likely ms"):
        read_signal(path, 2, dt=0.005, resample=True)
    assert len(read_signal(path, 2, dt=0.005, resample=True, time="ms")) == times[-1] // 5 + 1


def test_a_few_waypoints_are_not_taken_for_rounded_times(save):
    path = save("t [s],r\n0,0\n0.3,3\n0.7,7\n1,10\n")
    assert read_signal(path, dt=0.1, resample=True) == pytest.approx(np.arange(11))


@pytest.mark.parametrize("dt", [0.001, 0.1])
def test_a_severalfold_change_of_rows_must_be_confirmed(save, dt):
    path = save(table(0.01 * np.arange(101), "time [s]\ty\n"))
    with pytest.raises(InputError, match=r"101 samples would become.*0.01 s apart.*--time s"):
        read_signal(path, dt=dt, resample=True)
    assert len(read_signal(path, dt=dt, resample=True, time="s")) == round(1 / dt) + 1


def test_the_unit_to_confirm_is_the_one_that_was_read(save):
    path = save(table(500 * np.arange(101), "Sample rate: 2 kHz\ntime\ty\n"))
    with pytest.raises(InputError, match="--time us"):
        read_signal(path, dt=0.005, resample=True)
    assert read_signal(path, dt=0.005, resample=True, time="us") == pytest.approx(U[:101:10])


def test_a_wild_time_is_named_as_the_cause_of_too_many_rows(save):
    with pytest.raises(InputError, match=r"jumps by 59.5.* at line 52"):
        read_signal(save(table([*0.01 * np.arange(50), 60], "time [s]\ty\n")), resample=True)


@pytest.mark.parametrize("rate", [{"fs": 2000}, {"Fs": 2000.0}, {"sample_rate_kHz": 2}, {"Ts": 5e-4}])
def test_the_files_own_rate_shows_the_unit(tmp_path, rate):
    savemat(path := tmp_path / "log.mat", {"time": 500 * np.arange(200, dtype="i4"), "y": U[:200], **rate})
    assert read_signals(path, [None]).dt == 5e-4
    savemat(path, {"y": U[:200], **rate})
    assert read_signals(path, [None]).dt == 5e-4
    with pytest.raises((InputError, UserWarning), match=r"period of 0.0005 s, but"):
        read_signal(path, dt=0.001)


def test_a_rate_among_the_attributes_of_hdf5(tmp_path):
    with h5py.File(path := tmp_path / "log.h5", "w") as file:
        file["u"], file["y"] = U[:200:2], U[:200]
        file["u"].attrs["fs"], file.attrs["dt"] = 500, 0.001
    assert [read_signals(path, [name]).dt for name in "uy"] == [0.002, 0.001]


def tdms(path, u, y, late, key="wf_start_offset"):
    timing = {"wf_increment": 0.01, "wf_start_offset": 0.0, "wf_start_time": NOON}
    later = timing | {key: late if key == "wf_start_offset" else NOON + datetime.timedelta(seconds=late)}
    with nptdms.TdmsWriter(path) as writer:
        writer.write_segment(
            [nptdms.ChannelObject("run", "u", u, timing), nptdms.ChannelObject("run", "y", y, later)]
        )
    return path


@pytest.mark.parametrize("key", ["wf_start_offset", "wf_start_time"])
def test_tdms_channels_that_start_apart_keep_their_delay(tmp_path, key):
    path = tdms(tmp_path / "log.tdms", U, np.roll(U, 7 - 5), 0.05, key)
    with pytest.warns(UserWarning, match="'run.y' starts 0.05 s after 'run.u'"):
        u, y = read_signals(path, ["u", "y"]).values
    assert len(u) == 395 and y[7:].tolist() == u[:-7].tolist()
    with pytest.warns(UserWarning, match="paired as they stand"):
        assert read_signals(path, ["u", "y"], time=False).values[0].tolist() == U.tolist()


@pytest.mark.parametrize(
    ("late", "count", "first"), [(0, 21, 1), (0.01, 20, 0), (0.01, 21, 0), (-0.05, 26, 6)]
)
def test_a_trial_begins_with_its_input(tmp_path, late, count, first):
    log = read_log(tdms(tmp_path / "log.tdms", U[:20], U[:count], late), ONE_AXIS, 20, 0.01, None, None)
    assert log.u.tolist() == U[:20].tolist() and log.y[-20:].tolist() == U[first : first + 20].tolist()


@pytest.mark.parametrize(("late", "count"), [(0.02, 21), (0.05, 21), (-0.01, 21)])
def test_a_trial_whose_outputs_miss_an_end_is_refused(tmp_path, late, count):
    with pytest.raises(InputError, match=r"first samples are missing" if late > 0 else "is missing"):
        read_log(tdms(tmp_path / "log.tdms", U[:21], U[:count], late), ONE_AXIS, 20, 0.01, None, None)


@pytest.mark.parametrize("late", [0.004, 0.01])
def test_a_resampled_trial_begins_with_its_input_too(tmp_path, late):
    path = tdms(tmp_path / "log.tdms", U[:20], late + 0.01 * np.arange(21), late)
    log = read_log(path, ONE_AXIS, 20, 0.01, None, None, resample=True)
    assert log.u == pytest.approx(U[:20]) and log.y[1:] == pytest.approx(0.01 * np.arange(1, 21))


def labview(starts, step="0.000977"):
    parts = [
        f"Channels\t1\nDate\t2013/08/30\nTime\t09:18:{10 + start:09.6f}\n"
        f"X0\t0\nDelta_X\t{step}\nX_Value\ty\tComment\n"
        + "".join(f"\t{2048 * part + n}.5\n" for n in range(2048))
        for part, start in enumerate(starts)
    ]
    return "LabVIEW Measurement\t\nSeparator\tTab\n" + "".join(parts)


@pytest.mark.parametrize(("rate", "printed"), [(1024, "0.000977"), (51200, "0.000020"), (1651.6, "0.000605")])
def test_a_period_that_was_printed_to_six_decimals(save, rate, printed):
    found = read_signals(save(labview(2048 / rate * np.arange(2), printed)), ["y"])
    assert found.values[0].tolist() == (np.arange(4096) + 0.5).tolist()
    assert 1 / found.dt == pytest.approx(rate, rel=1e-5)
    assert read_signals(save(labview([0], printed)), ["y"], dt=1 / rate).dt == 1 / rate


@pytest.mark.parametrize("starts", [(0, 2.004), (0, 2, 4 + 2 / 1024)])
def test_a_gap_between_segments_is_still_found(save, starts):
    with pytest.raises(InputError, match="do not continue"):
        read_signal(save(labview(starts)))


@pytest.mark.parametrize("dated", [False, True])
@pytest.mark.parametrize(("rate", "digits"), [(400, 6), (400, 3), (300, 3), (4000, 6)])
def test_times_of_day_in_a_workbook(tmp_path, rate, digits, dated):
    book = openpyxl.Workbook()
    book.active.append(["time", "y"])
    for n in range(50):
        moment = NOON + datetime.timedelta(seconds=round(n / rate, digits))
        book.active.append([moment if dated else moment.time(), U[n]])
    book.save(tmp_path / "log.xlsx")
    assert read_signals(tmp_path / "log.xlsx", ["y"]).dt == 1 / rate


@pytest.mark.parametrize(
    ("times", "rate"),
    [
        ([f"{t:.3f}" for t in np.arange(200) / 400], 400),
        ([f"{t:.3f}" for t in np.arange(200) / 437.31], 437.31),
        ([f"{t:.6g}" for t in 99.9 + np.arange(200) / 400], 400),
        ([repr(float(t)) for t in np.float32(3000 + np.arange(200) / 1000)], 1000),
    ],
    ids=["three decimals", "an odd rate", "six digits", "single precision"],
)
def test_rounding_is_not_unevenness_and_hides_no_lost_sample(save, times, rate):
    found = read_signals(path := save(table(times, "t [s]\ty\n", "{}")), ["y"])
    assert 1 / found.dt == pytest.approx(rate, rel=2e-3)
    assert read_signal(path, resample=True)[:199] == pytest.approx(U[:199], abs=1e-6)
    for lost in (1, 100, 198):
        with pytest.raises(InputError, match=rf"line {lost + 2}.*uneven"):
            read_signal(save(table(np.delete(times, lost), "t [s]\ty\n", "{}")))


@pytest.mark.parametrize("rate", [800, 3000])
def test_digits_that_could_hide_a_lost_sample_need_the_period(save, rate):
    path = save(table(np.arange(200) / rate + 1e-5, "t [s]\ty\n", "{:.3f}"))
    with pytest.raises(InputError, match=f"too few digits.*--dt {1 / rate:.10g}"):
        read_signal(path)
    assert read_signal(path, dt=float(f"{1 / rate:.10g}")).tolist() == U[:200].tolist()


def topics(late=0.0004, count=50):
    rows = (f"{1e9 + 0.01 * n:.6f},{U[n]},\n{1e9 + 0.01 * n + late:.6f},,{-U[n]}\n" for n in range(count))
    return "__time,/cmd/data[0],/state/position[0]\n" + "".join(rows)


def test_a_row_for_each_message(save):
    found = read_signals(path := save(topics()), ["/cmd/data[0]", "/state/position[0]"])
    assert [each.tolist() for each in found.values] == [U[:50].tolist(), (-U[:50]).tolist()]
    assert found.dt == 0.01 and [column.unit for column in read_table(path).columns] == ["", "", ""]
    with pytest.raises(InputError, match=r"0.40 of a sample out of step.*--resample"):
        read_signals(path := save(topics(0.004)), [2, 3])
    u, _ = read_signals(path, [2, 3], resample=True, may_end_early=[2]).values
    assert u == pytest.approx(U[1:50], abs=1e-4)


@pytest.mark.parametrize("lost", [[0], [7], [49], [7, 20, 21], range(25, 50)])
def test_an_empty_cell_is_no_message_in_an_ordinary_table(save, lost):
    rows = [f"{n},{U[n]},{'' if n in lost else U[n]},{'' if n % 10 != 3 else 1}\n" for n in range(50)]
    with pytest.raises(InputError, match="cell is empty"):
        read_signal(save("t [s],u,y,marker\n" + "".join(rows)), "y")


def test_records_that_hardly_overlap_are_refused(save):
    rows = "".join(f"{n},{U[n]},{n + 45},{U[n]}\n" for n in range(50))
    path = save("time [s],u,time [s],y\n" + rows)
    for resample in (False, True):
        with pytest.raises(InputError, match=r"starts 45 s after 'u', so they share only 4 s"):
            read_signals(path, ["u", "y"], resample=resample)
    with pytest.warns(UserWarning, match="left out"):
        assert read_signals(path, ["u", "y"], time="s").values[1].tolist() == U[:5].tolist()
    assert len(read_signals(path, ["u", "y"], time=False).values[1]) == 50


def test_a_rising_signal_is_not_its_neighbours_clock(save):
    rows = "".join(f"{n / 100},{U[n]},{20 + n},{5 + 2 * n},{U[n]}\n" for n in range(20))
    found = read_signals(save("time,u,t1,PLC time,y\n" + rows), ["u", "y"])
    assert found.dt == 0.01 and len(found.values[1]) == 20
