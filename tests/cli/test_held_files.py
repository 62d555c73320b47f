"""The rig while another program holds one of its files open, as Windows then behaves."""

import builtins
import contextlib
import io
import os
import shutil
from pathlib import Path

import numpy as np
import pytest

import jilc
from jilc import held_files
from tests.cases import machine


@pytest.fixture
def held(monkeypatch):
    """A held file can be neither replaced, moved, removed nor written. Some programs forbid reading too."""
    monkeypatch.setattr(held_files, "PAUSES", (0, 0, 0))

    @contextlib.contextmanager
    def held(path, readable=True, attempts=np.inf):
        left = [attempts]

        def guarded(function, places, allowed=lambda *_, **__: False):
            def call(*given, **named):
                paths = [each for each in given[:places] if isinstance(each, str | os.PathLike)]
                mine = os.path.abspath(path) in map(os.path.abspath, paths) and os.path.exists(path)
                if mine and left[0] > 0 and not allowed(*given, **named):
                    left[0] -= 1
                    raise PermissionError(13, "The file is being used by another process", str(path))
                return function(*given, **named)

            return call

        def reads(file, mode="r", *_, **__):
            return readable and not set(mode) & set("wax+")

        with monkeypatch.context() as patch:
            for name, places in (("replace", 2), ("rename", 2), ("unlink", 1), ("remove", 1)):
                patch.setattr(os, name, guarded(getattr(os, name), places))
            for module in (builtins, io):
                patch.setattr(module, "open", guarded(io.open, 1, reads))
            yield

    return held


def told_twice(rig):
    for _ in range(2):
        rig("tell", machine())
    rig("status")
    return [path for path in Path("rig").rglob("*") if path.is_file()]


@pytest.mark.parametrize("readable", [True, False])
@pytest.mark.parametrize("gain", [1.0, 9.0], ids=["ordinary", "stop"])
def test_with_each_file_held_nothing_is_lost(rig, held, gain, readable):
    paths = told_twice(rig)
    assert {"input.csv", "best-input.csv", "rig.json", "folder.json"} <= {path.name for path in paths}
    shutil.copytree("rig", "kept")
    code = rig("tell", machine(gain)).code
    expected = {path.name: path.read_bytes() for path in Path("rig").glob("*input.csv")}
    for path in [*paths, Path("log.csv")]:
        shutil.rmtree("rig")
        shutil.copytree("kept", "rig")
        with held(path, readable):
            outcome = rig("tell", "log.csv")
        stored = len(jilc.Rig.load("rig").trials) == 3
        assert outcome.code == (code if stored else 2), path
        if outcome.err or not stored:
            assert path.name in outcome.err and "Close it in" in outcome.err, path
        if stored and code:
            assert "STOPPED" in outcome.out
        elif stored:
            assert Path("rig/input.csv").read_bytes() == expected["input.csv"], path
        assert (rig("ask") if stored else rig("tell", "log.csv")).code == code
        assert len(jilc.Rig.load("rig").trials) == 3
        assert {each.name: each.read_bytes() for each in Path("rig").glob("*input.csv")} == expected, path


def test_the_best_input_holds_nothing_up(rig, held):
    told_twice(rig)
    with held("rig/best-input.csv"):
        outcome = rig("tell", machine(), "--json")
        assert outcome.code == 0 and "Excel" in outcome.err and outcome.json["files"]["best_input"] is None
        assert rig("ask").code == rig("status").code == 0
        assert "STOPPED" in rig("tell", machine(9.0)).out


def test_a_stop_is_told_while_the_input_is_held(rig, held):
    told_twice(rig)
    with held("rig/input.csv"):
        outcome = rig("tell", machine(9.0))
    assert outcome.code == 1 and "STOPPED" in outcome.out and "Do not run it" in outcome.err


def test_a_held_figure_does_not_hide_the_status(rig, held):
    (figure,) = (path for path in told_twice(rig) if path.suffix == ".png")
    rig("tell", machine(9.0))
    with held(figure):
        outcome = rig("status")
    assert outcome.code == 1 and "STOPPED" in outcome.out and "image viewer" in outcome.err


@pytest.mark.parametrize("name", ["input.csv", "rig.json", "best-input.csv"])
def test_a_brief_hold_is_waited_out(rig, held, name):
    told_twice(rig)
    with held(f"rig/{name}", attempts=2):
        outcome = rig("tell", machine())
    assert (outcome.code, outcome.err) == (0, "")
