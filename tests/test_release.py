"""A program and stored files from each release give what they gave then."""

import json
import shutil
from pathlib import Path

import pytest

from tests.fixtures.release_c09d8e2 import program as second
from tests.fixtures.release_eb10c6e import program

RELEASE = Path(program.__file__).parent
THEN = json.loads((RELEASE / "results.json").read_text())
SECOND_RELEASE = Path(second.__file__).parent
SECOND = json.loads((SECOND_RELEASE / "results.json").read_text())


def leaves(value, path=""):
    if isinstance(value, dict | list):
        for key, inner in value.items() if isinstance(value, dict) else enumerate(value):
            yield from leaves(inner, f"{path}/{key}")
    else:
        yield path, value


def assert_tuned_as_well(then, now):
    """A release may search differently. Its verdicts must be the same, and its score no worse."""
    assert then.keys() <= now.keys()
    if "/evidence/2" in then:
        assert now["/evidence/2"] <= 1.01 * then["/evidence/2"]
    else:  # No score was kept.
        assert now["/learner/kp"] == pytest.approx(then["/learner/kp"], rel=0.02)
    assert all(now[path] == value for path, value in then.items() if type(value) is not float)


@pytest.mark.long(compiling=True)
@pytest.mark.parametrize("part", program.PARTS, ids=lambda part: part.__name__)
def test_the_results_are_the_same(part, tmp_path, monkeypatch):
    shutil.copytree(RELEASE / "stored", tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    then, now = dict(leaves(THEN[part.__name__])), dict(leaves(program.plain(part())))
    if part.__name__.startswith("tuning") or part is program.stored_spec:
        return assert_tuned_as_well(then, now)
    for path, value in then.items():
        assert now[path] == (pytest.approx(value, rel=1e-8, abs=1e-13) if type(value) is float else value), (
            path
        )


def test_every_call_that_worked_still_does():
    now = program.interface()["names"]
    for name, then in THEN["interface"]["names"].items():
        assert name in now
        by_position = [each for each in then if not each.startswith("*")]
        assert now[name][: len(by_position)] == by_position, name
        old, new = ({each.lstrip("*") for each in side} for side in (then, now[name]))
        assert old <= new and all("=" in added for added in new - old), name


def test_every_option_of_the_command_is_still_there():
    now = program.interface()["commands"]
    for command, flags in THEN["interface"]["commands"].items():
        assert set(flags) <= set(now[command]), command


@pytest.mark.parametrize(
    "name",
    [*second.QUICK, *(pytest.param(name, marks=pytest.mark.long(compiling=True)) for name in second.PARTS)],
)
def test_the_results_of_the_second_release_are_the_same(name, tmp_path, monkeypatch):
    shutil.copytree(SECOND_RELEASE / "stored", tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    then, now = dict(leaves(SECOND[name])), dict(leaves(program.plain((second.QUICK | second.PARTS)[name]())))
    # These two iterate, and stop within a tolerance of their solution.
    slack = 1e-6 if name.endswith(("ConstrainedILC", "NonlinearILC")) else 1e-9
    assert now.keys() >= then.keys() if name == "shapes_of_a_fit" else now.keys() == then.keys()
    for path, value in then.items():
        # A start that is estimated from noisy samples may move, by up to 1% of their noise.
        near = 1e-4 if path.startswith("/from_y/") else slack
        wanted = pytest.approx(value, rel=slack, abs=near) if type(value) is float else value
        assert now[path] == wanted, path


def test_the_calls_and_options_of_the_second_release_still_work(monkeypatch):
    monkeypatch.setitem(THEN, "interface", SECOND["interface"])
    test_every_call_that_worked_still_does()
    test_every_option_of_the_command_is_still_there()
