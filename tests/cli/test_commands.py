import json
from pathlib import Path

import numpy as np
import pytest

import jilc
from tests import cases

QUICK = ("--trials", cases.TRIALS, "--look-ahead", 1, "--budget", 0.03)


@pytest.fixture
def small(cli):
    Path("mine.py").write_text("from tests.cases import problem\nplant = problem().plant")
    return "mine.py:problem"


def test_simulate_runs_the_papers_example(cli):
    outcome = cli("simulate", "--json")
    assert outcome.code == 0 and outcome.json["max_error"][50] == pytest.approx(0.11061042458369652, rel=1e-4)
    assert outcome.json == json.loads(Path("jilc-out/run.json").read_text())
    assert all(Path(file).stat().st_size for file in outcome.json["files"])


def test_divergence_exits_with_1(cli, small):
    outcome = cli("simulate", small, "--learner", "PILC", "--set", "kp=40", "--json")
    assert outcome.code == 1 and outcome.json["rms_error"][-1] == "inf" and outcome.json["diverged_at"] > 0


def test_certify_answers_with_its_exit_code(cli):
    refused = cli("certify")
    assert refused.code == 1 and "not met" in refused.out and "3.112: observed" in refused.out
    passed = cli("certify", "--set", "lam=1.1", "--set", "theta_max=1", "--json")
    assert passed.code == 0 and passed.json["guaranteed"]


def test_tune_writes_a_learner_that_the_other_commands_take(cli, small):
    tuned = cli("tune", small, *QUICK, "--method", "evolution", "--no-advise", "--out", "here", "--json")
    assert tuned.code == 0 and "compiling" in tuned.err
    assert sorted(path.name for path in Path("here").iterdir()) == [
        "learner.json",
        "summary.json",
        "tuning.png",
    ]
    run = cli("simulate", small, "--learner", "here/learner.json", "--trials", cases.TRIALS, "--json").json
    assert run["rms_error"][-1] == pytest.approx(tuned.json["validation"]["tuned"]["final_rms"], abs=1e-12)


def test_an_infeasible_tuning_writes_no_learner(cli, small):
    limits = ("--u0", 1, "--peak-input", 0.5)
    outcome = cli("tune", small, *QUICK, "--learner", "PILC", "--method", "evolution", "--no-advise", *limits)
    assert outcome.code == 1 and "Nothing feasible" in outcome.out
    assert not Path("jilc-out/learner.json").exists()


@pytest.mark.long
def test_the_worst_realization_of_a_study_can_be_simulated(cli, small):
    shared = (small, "--learner", "PILC", "--w", 0.01, "--disturb", "plant.b=0.1", "--trials", 6, "--json")
    found = cli("study", *shared, "--samples", 21, "--tolerance", 0.05, "--worst-case").json
    run = cli("simulate", *shared, "--index", found["worst"]["index"]).json
    assert run["rms_error"][-1] == pytest.approx(found["worst"]["final_rms"])
    assert found["worst_case_lower_bound"] > found["worst"]["final_rms"]
    assert abs(np.load("jilc-out/worst-case.npz")["params.b"] - 1) <= 0.1 + 1e-12


def test_a_sweep(cli, small):
    assert cli("study", small, "--sweep", "lam=0.1:10:3:log", "--sweep", "mu1=1,2", "--trials", 6).code == 0
    table = np.genfromtxt("jilc-out/sweep.csv", delimiter=",", names=True)
    np.testing.assert_allclose(table["lam"], [0.1, 0.1, 1, 1, 10, 10])


def test_compare_prints_a_ranking(cli, small):
    outcome = cli("compare", small, *QUICK, "--laws", "pilc,NormOptimalILC")
    assert outcome.code == 0 and "uses a model" in outcome.out
    assert isinstance(jilc.load("jilc-out/PILC.json"), jilc.PILC)


def test_a_plant_takes_a_reference_and_limits(cli, small):
    Path("wanted.csv").write_text("\n".join(map(str, cases.REFERENCE)))
    run = cli("simulate", "mine.py:plant", "--reference", "wanted.csv", "--u-max", 0.3, "--json").json
    assert max(run["u"]) == 0.3 and len(run["y"]) == cases.T + 1


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["tune", "sevro"], "Did you mean 'servo'"),
        (["tune", "none.toml"], "Cannot read none.toml"),
        (["tune", "mine.py"], "file.py:name"),
        (["tune", "mine.py:plant"], "--reference"),
        (["tune", "mine.py:problme"], "Did you mean 'problem'"),
        (["tune", "--trials", 0], "trials must be"),
        (["tune", "--out", "mine.py/here"], "is a file"),
        (["tune", "--free", "lam,mu"], "Unknown tunable field"),
        (["simulate", "--set", "lam=nan"], "lam must be finite"),
        (["simulate", "--set", "lam"], "NAME=VALUE"),
        (["simulate", "--set", "lamb=1"], "Did you mean 'lam'"),
        (["simulate", "--learner", "none.json"], "Cannot read none.json"),
        (["simulate", "--seed", -1], "seed"),
        (["simulate", "--disturb", "color=0.5"], "Did you mean 'colour'"),
        (["simulate", "--trails", 1], "No such option"),
        (["study", "--samples", 10**11], "GiB"),
        (["study", "--sweep", "lam=1:2"], "FIRST:LAST:COUNT"),
        (["rig", "status", "nowhere"], "no rig in nowhere"),
    ],
)
def test_bad_input_exits_with_2_and_names_the_cause(cli, small, arguments, cause):
    outcome = cli(*arguments, "--json")
    assert (outcome.code, outcome.out) == (2, "") and cause in outcome.err
    assert not Path("jilc-out").exists()
