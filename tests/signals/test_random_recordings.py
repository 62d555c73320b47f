"""Random recordings at several rates, in every format that has times, come back aligned or truly refused.

Each sample's value is the time at which it was taken, so a read shows how its channels were lined up.
"""

import datetime
import itertools
import re
import warnings
from typing import NamedTuple

import h5py
import nptdms
import numpy as np
import openpyxl
import pytest
from scipy.io import savemat

from jilc.errors import InputError
from jilc.signals import read_signals

UNITS = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9}
NOON = datetime.datetime(2025, 3, 1, 11, 59, 59)


class Recording(NamedTuple):
    """Times count from `origin`, and are printed in `unit` to the nearest `digit` seconds."""

    times: dict[str, np.ndarray]
    steps: dict[str, float]
    origin: float
    unit: str
    labelled: bool
    digit: float
    lost: bool

    def printed(self, name):
        decimals = max(round(-np.log10(self.digit / UNITS[self.unit])), 0)
        rounded = np.round((self.origin + self.times[name]) / self.digit) * self.digit
        return [f"{time:.{decimals}f}" for time in rounded / UNITS[self.unit]]

    def numbers(self, name):
        return np.array(self.printed(name), float)

    def moments(self, name):
        rounded = np.round(self.times[name] / self.digit) * self.digit
        return [NOON + datetime.timedelta(seconds=time) for time in rounded]

    def title(self, name="time", form="{} [{}]"):
        return form.format(name, self.unit) if self.labelled else name

    def messages(self, stamps):
        rows = [
            (t, stamp, name) for name in "uy" for t, stamp in zip(self.times[name], stamps(name), strict=True)
        ]
        return [(stamp, name, float(t)) for t, stamp, name in sorted(rows, key=lambda row: row[0])]


def text(path, rows, separator=","):
    path.write_text("".join(separator.join(map(str, row)) + "\n" for row in rows))


def wide(messages):
    return [(stamp, *((value, None) if name == "u" else (None, value))) for stamp, name, value in messages]


def blank(rows):
    return [["" if cell is None else cell for cell in row] for row in rows]


def side_by_side(*columns):
    return blank(itertools.zip_longest(*(np.asarray(column).tolist() for column in columns)))


def topics(path, r):
    text(path, [(r.title(), "u", "y"), *blank(wide(r.messages(r.printed)))])


def dated_topics(path, r):
    rows = [(stamp.isoformat(), *values) for stamp, *values in wide(r.messages(r.moments))]
    text(path, [("time", "u", "y"), *blank(rows)], ";")


def long_form(path, r):
    text(path, [(r.title(), "topic", "value"), *r.messages(r.printed)])


def named_values(path, r):
    text(path, [(stamp, f"{name}={value}") for stamp, name, value in r.messages(r.printed)], " ")


def pairs(path, r):
    columns = (r.printed("u"), r.times["u"], r.printed("y"), r.times["y"])
    text(path, [(r.title(), "u", r.title(), "y"), *side_by_side(*columns)], "\t")


def workbook(path, r):
    book = openpyxl.Workbook()
    for row in [("time", "u", "y"), *wide(r.messages(r.moments))]:
        book.active.append(row)
    book.save(path)


def twincat(path, r):
    r = r._replace(unit="ms")
    periods = [f"{1e3 * r.steps[name]:.6g}" for name in "uy"]
    top = [("Name", "u", "Name", "y"), ("SampleTime[ms]", periods[0], "SampleTime[ms]", periods[1]), ()]
    text(
        path,
        [*top, *side_by_side(r.printed("u"), r.times["u"], r.printed("y"), r.times["y"]), ("EOF",)],
        "\t",
    )


def labview(path, r, timed=False):
    def setting(key, form):
        return (key, form("u"), *[""] * timed, form("y"))

    rows, end = [("LabVIEW Measurement", ""), ("Separator", "Tab")], min(t[-1] for t in r.times.values())
    for low, high in itertools.pairwise([-np.inf, 0.8 * end, np.inf]):
        own = {name: t[(t >= low) & (t < high)] for name, t in r.times.items()}
        columns = [column for name in "uy" for column in [np.round(own[name], 6)] * timed + [own[name]]]
        rows += [
            ("Channels", 2),
            setting("X0", lambda name, own=own: f"{own[name][0]:.16E}"),
            setting("Delta_X", lambda name: f"{r.steps[name]:.6f}"),
            ("X_Value", "u", *["X_Value"] * timed, "y", "Comment"),
            *side_by_side(*[[]] * (not timed), *columns),
        ]
    text(path, rows, "\t")


def timed_labview(path, r):
    labview(path, r, timed=True)


def tdms(path, r):
    def timing(name):
        start, scale = float(r.times[name][0]), UNITS[r.unit]
        own = {"wf_increment": r.steps[name] / scale, "wf_xunit_string": r.unit}
        moment = NOON + datetime.timedelta(seconds=start * r.labelled)
        return own | {"wf_start_time": moment, "wf_start_offset": start / scale * (not r.labelled)}

    with nptdms.TdmsWriter(path) as writer:
        writer.write_segment(
            [nptdms.ChannelObject("run", name, r.times[name], timing(name)) for name in "uy"]
        )


def stamped_tdms(path, r):
    channels = [(name, "time", np.array(r.moments(name), "M8[us]")) for name in "uy"]
    channels += [(name, name, r.times[name]) for name in "uy"]
    with nptdms.TdmsWriter(path) as writer:
        writer.write_segment([nptdms.ChannelObject(*channel) for channel in channels])


def structs(path, r):
    fields = {f"of_{name}": {r.title("t", "{}_{}"): r.numbers(name), name: r.times[name]} for name in "uy"}
    savemat(path, fields, appendmat=False)


def simulink(path, r):
    r = r._replace(unit="s")
    logs = {name: {"time": r.numbers(name), "signals": {"values": r.times[name]}} for name in "uy"}
    savemat(path, logs, appendmat=False)


def arrays(path, r):
    with path.open("wb") as file:
        np.savez(file, **{r.title(f"t_{name}"): r.numbers(name) for name in "yu"}, **r.times)


def hdf5(path, r):
    with h5py.File(path, "w") as file:
        for name in "uy":
            file[f"of_{name}/{name}"], file[f"of_{name}/time"] = r.times[name], r.numbers(name)
            if r.labelled:
                file[f"of_{name}/time"].attrs["units"] = r.unit


FORMATS = [topics, dated_topics, long_form, named_values, pairs, workbook, twincat, labview, timed_labview]
FORMATS += [tdms, stamped_tdms, structs, simulink, arrays, hdf5]
NO_TIME_COLUMN = (labview, tdms)


def drawn(rng, may_lose):
    step = 1 / rng.choice([2, 10, 50, 300, 400, 1000, 1024, 2000, 4096])
    steps = dict(zip(rng.permutation(["u", "y"]), (step, step * rng.choice([1, 1, 1, 2, 5])), strict=True))
    late = dict(
        zip(rng.permutation(["u", "y"]), (0, rng.integers(9) + rng.choice([0, 0, 0.04, 0.37])), strict=True)
    )
    times = {
        name: step * late[name] + steps[name] * np.arange(round(rng.integers(150, 160) * step / steps[name]))
        for name in "uy"
    }
    if lost := may_lose and rng.random() < 0.2:
        times["y"] = np.delete(times["y"], rng.integers(10, 20))
    digit = max(10.0 ** np.floor(np.log10(step / rng.choice([2.4, 30, 1000]))), 1e-6)
    origin, unit = rng.choice([0, 0, -0.5, 7200.0]), rng.choice(list(UNITS))
    return Recording(times, steps, origin, str(unit), bool(rng.integers(2)), digit, lost)


def true_causes(r):
    """What a refusal may say of this recording. Digits blur a start by their own worth."""
    (step, slow), apart = sorted(r.steps.values()), abs(r.times["u"][0] - r.times["y"][0])
    return {
        r"uneven|cell is empty|rate changes": r.lost,
        r"but every \S+ and every|but the sample period is": slow > step,
        r"out of step": abs((apart / step + 0.5) % 1 - 0.5) + r.digit / step > 0.1,
    }


def read(path, r, options):
    """The signals and the warnings, after any advice was followed."""
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            return read_signals(path, ["u", "y"], **options), " ".join(str(each.message) for each in caught)
    except InputError as error:
        message = str(error)
    assert any(true and re.search(cause, message) for cause, true in true_causes(r).items()), message
    assert "--resample" in message and "resample" not in options, message
    return read(path, r, options | {"resample": True})


@pytest.mark.parametrize("write", FORMATS)
def test_channels_are_aligned_or_refused_for_the_true_cause(tmp_path, write, seeds=range(25)):
    for seed in seeds:
        rng = np.random.default_rng([seed, FORMATS.index(write)])
        r, path = drawn(rng, write not in NO_TIME_COLUMN), tmp_path / "log"
        write(path, r)
        step = min(r.steps.values())
        found, said = read(path, r, {"dt": step} if rng.integers(2) else {})
        u, y = found.values
        assert len(u) == len(y) > 120, seed
        assert np.abs(u - y).max() < 0.11 * step + r.digit, seed
        assert np.abs(np.diff(y) - step).max() < 0.01 * step + 1.5 * r.digit, seed
        counts = found.dt is None and not r.labelled and step == UNITS[r.unit]
        assert found.dt == pytest.approx(step, rel=0.01) or "have no unit" in said or counts, seed
