"""One list of options reaches every entrance, and one registration brings a law to all of them."""

import inspect
import re
from unittest import mock

import jax
import numpy as np
import pytest

import jilc
from jilc.certificate.convergence import Condition
from jilc.learners.hooks import REGISTERED, Registration
from jilc.learners.spaces.base import SearchSpace
from jilc.tuner.options import FIELDS, Options
from tests import cases

CHANGED = {
    "trials": 7,
    "objective": "final_max",
    "over": "tail",
    "constraint": "none",
    "growth_limit": 3.0,
    "peak_input": 9.0,
    "anneal_limit": 20.0,
    "anneal": True,
    "look_ahead": 2,
    "trust_model": True,
    "free": ["lam", "mu1"],
    "method": "gradient",
    "schedule": True,
    "budget": 0.5,
    "advise": False,
    "seed": 5,
}


class Reached(Exception):
    pass


def test_every_option_arrives_from_python_a_spec_and_the_command(cli, tmp_path, monkeypatch):
    def arrive(problem, disturbance, options):
        raise Reached(vars(options))

    def flag(name, value):
        if isinstance(value, bool):
            return f"--{name.replace('_', '-')}" if value else f"--no-{name}"
        return f"--{name.replace('_', '-')}={','.join(value) if name == 'free' else value}"

    assert all(CHANGED[name] != getattr(Options(), name) for name in FIELDS)
    monkeypatch.setattr("jilc.tuner.request.Request.of", arrive)
    table = "\n".join(
        f"{name} = {str(value).lower() if isinstance(value, bool) else repr(value)}"
        for name, value in CHANGED.items()
    )
    (tmp_path / "job.toml").write_text(f"plant.example = 'smooth'\n[tuning]\n{table}\n")
    for call in (
        lambda: jilc.tune(cases.problem(), **CHANGED),
        lambda: jilc.load_spec("job.toml").tune(),
        lambda: cli("tune", "smooth", *(flag(*each) for each in CHANGED.items())),
    ):
        with pytest.raises(Reached) as reached:
            call()
        assert reached.value.args[0] == CHANGED


def test_an_unknown_option_is_refused_and_the_known_ones_are_documented():
    with pytest.raises(TypeError, match="trails"):
        jilc.tune(cases.problem(), trails=3)
    with pytest.raises(TypeError, match="schedule"):
        jilc.compare(cases.problem(), schedule=True)
    assert all(name in inspect.signature(jilc.tune).parameters for name in FIELDS)
    assert all(f"    {name}: " in jilc.tune.__doc__ for name in FIELDS)


@pytest.mark.parametrize(
    "command", ["simulate", "certify", "tune", "compare", "study", "fit", "rig start", "rig tell"]
)
def test_each_option_stands_under_a_heading(cli, command):
    text = cli(*command.split(), "--help").out
    headings = re.findall(r"^(\S.*):$", text, re.MULTILINE)
    assert headings[0] == "Arguments" and len(headings) > 3 and "Options" not in headings
    assert re.findall(r"--[\w-]+", text.partition("\nHelp:\n")[2]) == ["--help"]


class Plain(jilc.Learner):
    step: jax.Array

    def init(self, u0):
        return ()

    def update(self, state, u, e):
        return state, u + self.step * e


class PlainSpace(SearchSpace[Plain]):
    def starts(self, law, facts):
        return [law(0.1 / facts.gain)]

    def tunable(self, learner, facts, beta_f):
        return {"step": jilc.Range(learner.step, 0.01, 0.5)}


class SmallStep(Condition):
    def certify(self, loop, observation):
        return jilc.Certificate("small step", bool(loop.learner.step < 2), True, False, ())

    def headroom(self, law, beta_f, max_estimate):
        return 2 / (law.step * beta_f)

    def margin(self, law, beta_f, max_estimate):
        return float(np.log(self.headroom(law, beta_f, max_estimate)))


@mock.patch.dict(REGISTERED, {Plain: Registration(PlainSpace(), SmallStep(), ("Plain",))})
def test_a_registered_law_brings_its_space_and_its_test():
    problem = cases.problem(bounds=jilc.Bounds(1, 1))
    result = jilc.tune(problem, "Plain", cases.TRIALS, method="evolution", look_ahead=1, budget=0.03)
    assert result.learner.step == pytest.approx(0.5, rel=0.02)
    assert (result.certificate.test, result.certificate.holds) == ("small step", True)
    assert not jilc.certify(problem, Plain(2.5)).holds
    swept = jilc.sweep(problem, Plain(1.0), {"step": [1.0, 4.0]}, cases.TRIALS)
    np.testing.assert_allclose(swept.margin, np.log([2, 0.5]))
