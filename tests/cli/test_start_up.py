"""What a command imports, and its cache. Each call is a process of its own."""

import os
import subprocess
import sys

import pytest

import jilc

LISTING = (
    "import atexit, sys; atexit.register(lambda: print(*sys.modules)); import jilc.cli.main as m; m.main()"
)


@pytest.fixture
def command(tmp_path):
    jilc.save(tmp_path / "learner.json", jilc.PILC(0.5))
    (tmp_path / "reference.csv").write_text("y\n0\n1\n1\n")
    (tmp_path / "log.csv").write_text("y\n0\n0\n0\n")

    def call(line, **variables):
        environment = (
            os.environ | {"JILC_CACHE_DIR": str(tmp_path / "cache"), "JILC_CACHE_MIB": ""} | variables
        )
        arguments = [sys.executable, "-c", LISTING, *line.split()]
        return subprocess.run(arguments, cwd=tmp_path, env=environment, capture_output=True, text=True)

    return call


def test_the_help_needs_no_numerical_library(command):
    done = command("--help")
    assert (
        done.returncode == 0 and "devices" in done.stdout and not {"jax", "numpy"} & set(done.stdout.split())
    )


@pytest.mark.long
def test_the_rig_loads_no_tuner_and_survives_any_state_of_the_cache(command, tmp_path):
    def entries():
        return list(tmp_path.glob("cache/*/*-cache"))

    def tell(before="", **variables):
        done = command(f"{before} rig tell rig log.csv --repeat", **variables)
        assert (done.returncode, done.stderr) == (0, "")
        return set(done.stdout.split())

    command("--no-cache rig start rig --learner learner.json --reference reference.csv")
    tell("--no-cache"), tell(JILC_CACHE_MIB="0"), tell(JILC_CACHE_DIR=str(tmp_path / "log.csv"))
    assert not entries()
    assert not tell() & {"jilc.tuner", "scipy.linalg", "jilc.specs", "optax", "matplotlib"} and entries()
    for entry in entries():
        entry.write_bytes(b"cut short")
    tell()
    assert all(entry.read_bytes() != b"cut short" for entry in entries())
    assert jilc.Rig.load(tmp_path / "rig").ask().tolist() == [2.5, 2.5]
    refused = command("rig ask rig", JILC_CACHE_MIB="much")
    assert refused.returncode == 2 and "JILC_CACHE_MIB must be" in refused.stderr


@pytest.mark.long
def test_the_cache_keeps_its_size(command, tmp_path):
    command("--no-cache rig start rig --learner learner.json --reference reference.csv")
    command("rig ask rig")
    (folder,) = tmp_path.glob("cache/*")
    (folder / "old-cache").write_bytes(bytes(2**20))
    (folder / "old-atime").write_bytes(bytes(8))
    command("rig tell rig log.csv", JILC_CACHE_MIB="1")
    assert 0 < sum(entry.stat().st_size for entry in folder.glob("*-cache")) < 2**20


@pytest.mark.long
def test_the_first_trial_waits_for_no_compilation(command, tmp_path):
    command("rig start rig --learner learner.json --reference reference.csv")
    before = set(tmp_path.glob("cache/*/*-cache"))
    assert command("rig tell rig log.csv").returncode == 0
    assert before and set(tmp_path.glob("cache/*/*-cache")) == before
