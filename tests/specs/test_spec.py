import numpy as np
import pytest

import jilc
from tests import cases

PLANT = "[plant]\nnum = [1]\nden = [1, -0.5]\ndiscrete = true\ndt = 0.1\n"
REFERENCE = "[reference]\ntimes = [0, 0.4, 1.2]\nvalues = [0, 1, -1]\n"


@pytest.fixture
def load(tmp_path):
    def write_and_load(text, encoding="utf-8"):
        (tmp_path / "spec.toml").write_text(text, encoding)
        return jilc.load_spec(tmp_path / "spec.toml")

    return write_and_load


def test_version_1_opens_whole(fixtures):
    spec = jilc.load_spec(fixtures / "spec_v1.toml")
    problem, servo = spec.problem, jilc.examples.servo()
    np.testing.assert_allclose(problem.reference, servo.reference, atol=1e-14)
    np.testing.assert_array_equal(problem.plant.params["den"], [1, 42, 900])
    assert (problem.delay, problem.u0[7], problem.limits.rate, problem.bounds.gain_max) == (2, 0.1, 0.5, 0.04)
    assert pytest.approx(0.5 + 2 * 0.01) == problem.feedback.matrices().D
    assert (spec.disturbance.kind, spec.disturbance.noise) == ("gaussian", 1e-4)
    assert (spec.learner.cutoff, spec.learner.law.kd, spec.learner.law.lead) == (0.2, 2, 1)
    assert spec.tuning == {"trials": 20, "free": ["kp", "cutoff"], "peak_input": 2}


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_a_discrete_plant(load, encoding):
    problem = load("# in °C\n" + PLANT + REFERENCE, encoding).problem
    np.testing.assert_allclose(jilc.linearise(problem), cases.lifted())
    np.testing.assert_allclose(problem.reference, np.interp(range(13), [0, 4, 12], [0, 1, -1]), atol=1e-14)


def test_a_controller_is_sampled_by_its_method(load):
    """Tustin's method puts 2/dt for s in the feedthrough."""
    text = '[feedback]\nnum = [1, 1]\nden = [1, 30]\nmethod = "tustin"\n[tuning]\nadvise = false'
    spec = load(PLANT + REFERENCE + text)
    assert pytest.approx(21 / 50) == spec.problem.feedback.matrices().D and spec.tuning == {"advise": False}


def test_steps_are_held(load):
    reference = load(PLANT + REFERENCE + 'between = "hold"').problem.reference
    assert reference.tolist() == [0] * 4 + [1] * 8 + [-1]


def test_files_are_found_beside_the_spec(load, tmp_path):
    (tmp_path / "mine.py").write_text("from tests import cases\nplant = cases.problem().plant")
    (tmp_path / "wanted.csv").write_text("k;r\n0;0\n1;0,5\n2;1\n")
    jilc.save(tmp_path / "start.json", jilc.PILC(0.3))
    spec = load(
        '[plant]\npython = "mine.py:plant"\nparams.b = 2\n[reference]\nfile = "wanted.csv"\n'
        '[learner]\nfile = "start.json"\nlead = 1'
    )
    assert spec.problem.reference.tolist() == [0, 0.5, 1] and spec.problem.plant.params == {"a": 0.5, "b": 2}
    assert (spec.learner.kp, spec.learner.lead) == (0.3, 1)


def test_a_missing_model_is_linearised(load):
    learner = load(PLANT + REFERENCE + '[learner]\ntype = "NormOptimalILC"\nlam = 0.1').learner
    np.testing.assert_allclose(learner.model, cases.lifted())


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (PLANT + REFERENCE + "[tunning]", "Did you mean 'tuning'"),
        (PLANT + REFERENCE + "[tuning]\ntrails = 3", r"key in \[tuning\] 'trails'. Did you mean 'trials'"),
        (PLANT + REFERENCE + "[tuning]\ntrials = 2.5", r"trials in \[tuning\] cannot hold 2.5"),
        (PLANT + REFERENCE + "[bounds]\ngain_min = 1\ngainmax = 2", "Did you mean 'gain_max'"),
        (PLANT + REFERENCE + "[bounds]\ngain_min = 1", r"gain_max in \[bounds\] is missing"),
        (PLANT + REFERENCE + "[learner]\nlambda = 1", "Did you mean 'lam'"),
        (PLANT + REFERENCE + "[learner]\nlam = -1", r"\[learner\]: lam must be positive"),
        (PLANT + REFERENCE + '[learner]\ntype = "PDILC"\nkp = 1', "kd is missing"),
        (PLANT + REFERENCE + "[disturbance]\nparams.mass = 1", "Unknown plant parameter 'mass'"),
        (PLANT + REFERENCE + "w = 0.1", r"belongs under \[disturbance\]"),
        (PLANT + REFERENCE.replace("1.2", "1.25"), "whole number"),
        (PLANT + REFERENCE.replace("1.2", "1e12"), "GiB"),
        (PLANT + 'example = "arm"', "no meaning beside example"),
        (PLANT, r"\[reference\]: Add this table"),
        (REFERENCE, r"\[plant\] is missing"),
        ("[plant]\nnum = [1]\n" + REFERENCE, "Give num and den"),
        ('[plant]\npython = "none.py:plant"', "no file"),
        ("[plant]\ndt = 0,1", "not valid TOML.*line 2"),
        (PLANT + '[reference]\nfile = "C:\\Users\\logs\\ref.csv"', "single quotes"),
        (PLANT + '[reference]\nfile = "C:\\temp\\ref.csv"', "single quotes"),
        ("version = 3\n[future]", "Upgrade jilc"),
    ],
)
def test_mistakes_are_named(load, text, cause):
    with pytest.raises(jilc.InputError, match=cause):
        load(text)


@pytest.mark.long(compiling=True)
def test_the_specs_to_copy_load_and_learn(pytestconfig):
    paths = sorted((pytestconfig.rootpath / "tuning").glob("*.toml"))
    assert len(paths) >= 5
    for path in paths:
        spec = jilc.load_spec(path)
        learner = jilc.NormOptimalILC(jilc.linearise(spec.problem), 1.0)
        size = np.linalg.norm(learner.model, 2)
        errors = jilc.simulate(spec.problem, learner.replace(lam=size**2), 20, spec.disturbance, 0).rms_error
        assert errors[-1] < 0.5 * errors[0], path
