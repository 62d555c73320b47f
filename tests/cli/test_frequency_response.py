from pathlib import Path

import numpy as np
import pytest
import scipy

import jilc
from jilc.signals import write_signals

HERTZ = np.geomspace(0.1, 45, 40)
H = 0.2 / (np.exp(2j * np.pi * HERTZ * 0.01) - 0.8)
DB, DEGREES = 20 * np.log10(abs(H)), np.degrees(np.angle(H))
FORMS = [
    ("Frequency (Hz),Magnitude (dB),Phase (deg)", [HERTZ, DB, DEGREES], None),
    ("omega [rad/s];gain [abs];phase [rad]", [2 * np.pi * HERTZ, abs(H), np.angle(H)], None),
    ("Im\tRe\tf [kHz]\tcoherence", [H.imag, H.real, HERTZ / 1e3, 0 * HERTZ + 1], None),
    ("", [HERTZ, HERTZ, DB, DEGREES], "hz,-,db,deg"),
]


def write(header, columns, path="frf.csv"):
    np.savetxt(
        path, np.transpose(columns), delimiter=max(",;\t", key=header.count), header=header, comments=""
    )
    return path


@pytest.mark.parametrize(("header", "columns", "stated"), FORMS)
def test_each_form_of_file_gives_the_same_response(header, columns, stated, tmp_path):
    found = jilc.read_frf(write(header, columns, tmp_path / "frf.csv"), stated)
    np.testing.assert_allclose(found.hertz, HERTZ)
    np.testing.assert_allclose(found.response, H)


@pytest.mark.parametrize(
    ("header", "options", "cause"),
    [
        (FORMS[0][0], ["--dt", 0.01], "--loop"),
        (FORMS[0][0], ["--loop", "open"], "--dt"),
        ("a,b,c", ["--dt", 0.01, "--loop", "open"], "--frf-columns"),
        ("a,b,c", ["--dt", 0.01, "--loop", "open", "--frf-columns", "hz,abs,deg"], "decibels"),
    ],
)
def test_what_a_file_does_not_say_is_asked_for(cli, header, options, cause):
    outcome = cli("frf", "show", write(header, FORMS[0][1]), *options)
    assert outcome.code == 2 and cause in outcome.err


@pytest.mark.long
def test_a_log_gives_a_response_that_serves_as_a_problem_and_in_a_spec(cli):
    rng = np.random.default_rng(0)
    u, reference = rng.normal(size=8000), np.sin(np.linspace(0, np.pi, 61)) ** 2
    y = scipy.signal.lfilter([0, 0, 0.2], [1, -0.8], u) + 0.01 * rng.normal(size=8000)
    write_signals("log.csv", {"time": 0.01 * np.arange(8000), "u": u, "y": y})
    write_signals("r.csv", {"r": reference})
    assert cli("frf", "estimate", "log.csv", "--out", ".").code == 0
    measured = ("frf.csv", "--dt", 0.01, "--loop", "open")
    shown = cli("frf", "show", *measured, "--json").json
    assert (shown["order"], shown["delay"]) == (1, 1) and shown["alternatives"] > 1
    Path("job.toml").write_text(
        '[plant]\nfrf = "frf.csv"\ndt = 0.01\nloop = "open"\n[reference]\nfile = "r.csv"'
    )
    true = jilc.Problem(jilc.from_lti(([0.2], [1, -0.8, 0], 0.01)), reference)
    wanted = jilc.simulate(true, jilc.PILC(0.5), 3).rms_error[-1]
    jilc.save("p.json", jilc.PILC(0.5))
    for problem in (("job.toml",), (*measured, "--reference", "r.csv")):
        assert cli("simulate", *problem, "--learner", "p.json", "--trials", 3, "--nominal").code == 0
        run = cli("simulate", *problem, "--learner", "p.json", "--trials", 3, "--json").json
        assert run["rms_error"][-1] == pytest.approx(float(wanted), rel=0.05)
    checked = cli("certify", "job.toml", "--learner", "p.json", "--test", "frequency", "--out", "c", "--json")
    assert checked.json["test"] == "frequency" and Path("c/certificate.png").exists()
