"""Two axes on files: a heater in kelvin that couples to a slide in metres."""

import contextlib
from pathlib import Path

import numpy as np
import pytest

import jilc
from jilc.signals import write_signals
from jilc.signals.channels import read_channels

INPUTS, OUTPUTS = ["power [W]", "drive [V]"], ["heat [K]", "slide [m]"]
A, B = np.diag([0.7, 0.4]), np.array([[0.02, 3.0], [-4e-7, 2e-4]])
PLANT = jilc.from_lti((A, B, np.eye(2), 0, 0.1), delay=[0, 2], inputs=INPUTS, outputs=OUTPUTS)
TIME = 0.1 * np.arange(41)
REFERENCE = np.column_stack([20 * np.sin(np.pi * TIME / 4) ** 2, 1e-3 * np.sin(np.pi * TIME / 2) ** 4])
TRUTH = jilc.Problem(PLANT, REFERENCE)


def logged(path, u, seed=0, rows=41, names=OUTPUTS):
    y = jilc.respond(TRUTH, u) + np.random.default_rng(seed).normal(size=(41, 2)) * [2e-3, 1e-7]
    columns = (
        {"time": TIME} | dict(zip(names[::-1], y.T[::-1], strict=True)) | dict(zip(INPUTS, u.T, strict=True))
    )
    write_signals(path, {name: signal[:rows] for name, signal in columns.items()})
    return path


def asked():
    return np.loadtxt("rig/input.csv", delimiter=",", skiprows=1)


@pytest.fixture
def started(cli):
    write_signals("move.csv", {"time": TIME} | dict(zip(OUTPUTS, REFERENCE.T, strict=True)))
    jilc.save("law.json", TRUTH.fitted(jilc.PILC(np.linalg.inv(B) / 4)))
    assert (
        cli(
            "rig", "start", "rig", "--learner", "law.json", "--reference", "move.csv", "--u-max", "900,2"
        ).code
        == 0
    )
    return cli


@pytest.mark.long
def test_the_whole_loop(cli):
    moves = np.random.default_rng(0).normal(size=(4, 40, 2)) * [400, 4]
    logs = [logged(f"log{k}.csv", u, k) for k, u in enumerate(moves)]
    fit = cli("fit", *logs, "-u", "power,drive", "-y", "heat,slide", "--json")
    assert fit.code == 0 and fit.json["delay"] == [0, 2] and fit.json["outputs"] == OUTPUTS
    write_signals("move.csv", {"time": TIME} | dict(zip(OUTPUTS, REFERENCE.T, strict=True)))
    options = "--trials 10 --budget 0.05 --method evolution --no-advise"
    assert cli("tune", "jilc-out/plant.json", "--reference", "move.csv", *options.split()).code == 0
    assert (
        cli("rig", "start", "rig", "--learner", "jilc-out/learner.json", "--reference", "move.csv").code == 0
    )
    errors = [
        cli("rig", "tell", "rig", logged("log.csv", asked(), 10 + k), "--json").json["rms_by_output"]
        for k in range(11)
    ]
    assert all(errors[-1][name] < 2e-3 * errors[0][name] for name in OUTPUTS)
    assert cli("rig", "status", "rig").code == 0


def test_a_short_log_is_refused_unless_it_is_declared(started):
    log = logged("log.csv", asked(), rows=20)
    refused = started("rig", "tell", "rig", log)
    assert refused.code == 2 and "--short" in refused.err
    assert started("rig", "tell", "rig", log, "--short", "--json").json["lengths"] == [19]
    assert asked()[5:17].all() and not asked()[19:].any() and asked()[:, 1].max() <= 2
    assert Path("rig/input.csv").read_text().startswith("power [W],drive [V]\n")


@pytest.mark.parametrize(
    ("names", "cause"),
    [
        (["heat [K]", "slide [mm]"], "is in mm"),
        (["heat", "x"], "no column for 'slide"),
        (["a", "b"], "--output"),
    ],
)
def test_columns_that_may_be_the_wrong_ones_are_refused(started, names, cause):
    log = logged("log.csv", asked(), names=names)
    refused = started("rig", "tell", "rig", log)
    assert refused.code == 2 and cause in refused.err
    assert (
        started("rig", "tell", "rig", log, "-y", ",".join(names), *["--accept"] * ("mm" in cause)).code == 0
    )
    assert started("rig", "tell", "rig", "rig/input.csv").code == 2


def test_a_rig_moves_to_waypoints(started):
    started("rig", "tell", "rig", logged("log.csv", asked()))
    columns = {"time": TIME, "weight": np.arange(41) % 10 == 0} | dict(
        zip(OUTPUTS, 0.5 * REFERENCE.T, strict=True)
    )
    write_signals("points.csv", columns)
    moved = started("rig", "move", "rig", "--reference", "points.csv", "--weights", "weight", "--json").json
    assert (moved["trials"], moved["references"], moved["files"]["best_input"]) == (1, 2, None)
    assert started("rig", "tell", "rig", logged("log.csv", asked(), 1)).code == 0
    assert np.flatnonzero(asked()[:, 0]).tolist() == [9, 19, 29, 39]
    assert "new reference" in started("rig", "status", "rig").out


@pytest.mark.parametrize(
    ("header", "accepted"), [("POWER [MW]", True), ("power [mw]", True), ("power [MW]", False)]
)
def test_a_unit_may_change_its_case_unless_that_makes_it_mega(tmp_path, header, accepted):
    write_signals(tmp_path / "u.csv", {"b": [1.0, 2.0], header: [3.0, 4.0]})
    with contextlib.nullcontext() if accepted else pytest.raises(jilc.InputError, match="is in MW"):
        assert read_channels(tmp_path / "u.csv", ["power [mW]", "b"])[0].tolist() == [[3, 1], [4, 2]]


def test_one_output_s_weights_are_not_taken_for_all(started):
    move = ("rig", "move", "rig", "--reference", "move.csv", "--weights", "weights.csv")
    write_signals("weights.csv", {"heat": np.ones(41)})
    refused = started(*move)
    assert refused.code == 2 and "'heat [K]' alone" in refused.err
    write_signals("weights.csv", {"weight": np.ones(41)})
    assert started(*move).code == 0


def test_gaps_in_a_reference_file_point_to_weights(cli):
    Path("points.csv").write_text("k,r\n0,0\n1,\n2,\n3,1\n")
    refused = cli("simulate", "smooth", "--reference", "points.csv")
    assert refused.code == 2 and "--weights" in refused.err


def test_a_spec_describes_two_axes(tmp_path):
    (tmp_path / "job.toml").write_text("""
        [plant]
        num = [[[1.0], [0.0]], [[0.5], [2.0]]]
        den = [1, 1]
        dt = 0.1
        delay = [0, 1]
        outputs = ["x [m]", "z [m]"]
        [reference]
        times = [0, 0.5, 1]
        values = [[0, 0], [1, 2], [0, 1]]
        between = "free"
        [limits]
        u_max = [3, 4]
        [feedback]
        kp = [0.1, 0.2]
        [disturbance]
        noise = [0.1, 0.01]
        short = 0.2
    """)
    problem = jilc.load_spec(tmp_path / "job.toml").problem
    assert problem.channels.outputs == ("x [m]", "z [m]") and problem.delays == (0, 1)
    assert np.flatnonzero(problem.weights[:, 1]).tolist() == [0, 5, 10] and problem.scales.tolist() == [1, 2]
    np.testing.assert_array_equal(problem.feedback.matrices().D, np.diag([0.1, 0.2]))


@pytest.mark.long
def test_frequency_responses_go_from_a_log_to_a_spec(cli):
    u = np.random.default_rng(0).normal(size=(4000, 2)) * [400, 4]
    y = np.asarray(jilc.respond(jilc.Problem(PLANT, np.ones((4001, 2))), u))
    write_signals("log.csv", {"a": u[:, 0], "b": u[:, 1], "c": y[:, 0], "d": y[:, 1]})
    assert cli("frf", "estimate", "log.csv", "-u", "a,b", "-y", "c,d", "--dt", 0.1, "--out", ".").code == 0
    files = [[f"frf-y{i}-u{j}.csv" for j in (1, 2)] for i in (1, 2)]
    assert cli("frf", "show", *files[0], *files[1], "--inputs", 2, "--dt", 0.1, "--loop", "open").code == 0
    Path("job.toml").write_text(
        f'[plant]\nfrf = {files}\ndt = 0.1\nloop = "open"\n[reference]\nvalues = {REFERENCE.tolist()}'
    )
    problem = jilc.load_spec("job.toml").problem
    found, wanted = (np.asarray(jilc.linearise(each)) for each in (problem, TRUTH))
    assert np.all(np.abs(found - wanted).max(axis=(0, 2)) < 0.05 * np.abs(B))
    assert jilc.study(problem, jilc.NormOptimalILC(wanted, 1e-12), 1, samples=4).final_rms.std() > 0
