import contextlib
import io
import json
from pathlib import Path
from typing import NamedTuple

import jax
import pytest

import jilc

jilc.configure(cpu_devices=2)
jax.config.update("jax_numpy_rank_promotion", "raise")


class Outcome(NamedTuple):
    code: int
    out: str
    err: str

    @property
    def json(self):
        return json.loads(self.out, parse_constant=lambda name: pytest.fail(f"{name} is not strict JSON"))


@pytest.fixture
def fixtures():
    return Path(__file__).parent / "fixtures"


@pytest.fixture
def cli(tmp_path, monkeypatch):
    """Runs `jilc ...` in this process, in an empty folder."""
    from jilc.cli.main import run

    monkeypatch.chdir(tmp_path)

    def call(*arguments):
        out, err = io.StringIO(), io.StringIO()
        with contextlib.redirect_stdout(out), contextlib.redirect_stderr(err):
            code = run([str(argument) for argument in arguments])
        return Outcome(code, out.getvalue(), err.getvalue())

    return call
