"""Frequency responses as simulators and analysers write them."""

import re

import numpy as np
import pytest

from jilc.errors import InputError
from jilc.files.response_plant import measured_plant
from jilc.signals.response_file import read_frf

pytestmark = pytest.mark.filterwarnings("error", "ignore:.*is read as hertz")

HERTZ = np.geomspace(1, 100, 21)
H = 1 / (1 + 1j * HERTZ / 10)


def text(header, row, rows=range(21)):
    parts = (
        {
            "n": n,
            "f": HERTZ[n],
            "h": H[n],
            "db": 20 * np.log10(abs(H[n])),
            "size": abs(H[n]),
            "deg": np.angle(H[n], True),
        }
        for n in rows
    )
    return (
        header
        + "\n"
        + "".join(
            row.format(**p, high=p["db"] + 6, turned=p["deg"] + 2, mega=p["f"] / 1e6, volts=2 * p["size"])
            + "\n"
            for p in parts
        )
    )


def check(found, rows=slice(None)):
    np.testing.assert_allclose(found.hertz, HERTZ[rows], rtol=1e-6)
    np.testing.assert_allclose(found.response, H[rows], rtol=1e-5)


PLAIN = ("Frequency (Hz),Magnitude (dB),Phase (deg)", "{f},{db},{deg}")
FORMS = {
    "polar cells": ("Freq.\tV(y)", "{f:e}\t({db:e}dB,{deg:e}°)"),
    "polar cells between commas": ("Freq.,V(y)/V(u)", "{f:e},({db:e}dB,{deg:e}°)"),
    "polar cells between spaces": ("Freq. V(y)", "{f:e} ({db:e}dB,{deg:e}°)"),
    "an angle sign": ("f [Hz];G", "{f};{size} < {deg}°"),
    "cartesian cells": ("Freq.\tV(y)", "{f:e}\t{h.real:e},{h.imag:e}"),
    "complex numbers": ("f [Hz],G", "{f},{h}"),
    "complex numbers of MATLAB": ("f [Hz],G", "{f},{h.real}{h.imag:+}i"),
    "a row of units": ("Frequency,Magnitude,Phase\nHz,dB,deg", "{f},{db},{deg}"),
    "units in brackets": ("Frequency;Gain;Phase\n[MHz];[dB];[°]", "{mega};{db};{deg}"),
    "units below any names": ("Sweep 3\nX,Trace 1,Trace 2\nHz,dB,°", "{f},{db},{deg}"),
    "a reference at 0 dB": (
        "Frequency (Hz),Channel 1 Magnitude (dB),Channel 2 Magnitude (dB),Channel 2 Phase (deg)",
        "{f},0,{db},{deg}",
    ),
    "a reference after the response": (
        "f [Hz],CH2 Gain [dB],CH1 Gain [dB],CH2 Phase [deg]",
        "{f},{db},0,{deg}",
    ),
    "the stimulus": (
        "#, Frequency (Hz), Amplitude (Vpp), Gain (dB), Phase (°)",
        "{n}, {f}, 0.2, {db}, {deg}",
    ),
    "the magnitude twice": ("f [Hz],gain [abs],gain [dB],phase [deg]", "{f},{size},{db},{deg}"),
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("encoding", ["cp1252", "utf-16"])
def test_a_form(save, form, encoding):
    check(read_frf(save(text(*FORMS[form]).encode(encoding))))


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("f [Hz],In amplitude [V],Out amplitude [V],Out phase [deg]", "{f},2,{volts},{deg}"),
        ("f [Hz],C1 level [dBV],C2 level [dBV],C2 phase [deg]", "{f},6,{high},{deg}"),
        ("f [Hz],C1 gain [dB],C2 gain [dB],C2 phase [deg]", "{f},6,{db},{deg}"),
        ("f [Hz],C1 gain [dB],C1 phase [deg],C2 gain [dB],C2 phase [deg]", "{f},6,2,{high},{turned}"),
    ],
)
def test_a_reference_channel_that_matters_draws_a_warning(save, header, row):
    with pytest.warns(UserWarning, match="reference channel"):
        check(read_frf(save(text(header, row))))


def test_the_advice_to_divide_by_a_reference_works(save):
    path = save(text("f [Hz],C1 gain [dB],C2 gain [dB],C2 phase [deg]", "{f},6,{high},{deg}"))
    with pytest.warns(UserWarning) as caught:
        read_frf(path)
    check(read_frf(path, re.search(r"--frf-columns (\S+)\)", str(caught[0].message))[1]))


@pytest.mark.parametrize(
    "rest", ["{f},nan,0", "{f},NaN,NaN", "{f},,", "{f}", "{f},0,0", "0,0,0", "{f},-inf,0", ",,"]
)
@pytest.mark.parametrize("reached", [5, 15, 20])
def test_a_sweep_that_was_stopped(save, rest, reached):
    path = save(text(*PLAIN, range(reached)) + text("", rest, range(reached, 21))[1:])
    if rest == ",,":
        return check(read_frf(path), slice(reached))
    with pytest.warns(UserWarning, match=f"stopped. Only {reached} of its 21"):
        check(read_frf(path), slice(reached))


def test_a_lost_point_within_a_sweep_is_refused(save):
    with pytest.raises(InputError, match="line 7"):
        read_frf(save(text(*PLAIN, range(5)) + "3.2,nan,0" + text("", PLAIN[1], range(6, 21))))


def test_a_stopped_sweep_serves_beside_a_whole_one(save):
    paths = [save(text(*PLAIN), "whole.csv"), save(text(*PLAIN, range(15)), "stopped.csv")]
    with pytest.warns(UserWarning, match="only the 15 frequencies"):
        data = measured_plant(paths, dt=0.001, loop="open", continuous=True, order=1)[1]
    np.testing.assert_allclose(data.response, [H[:15], H[:15]])
