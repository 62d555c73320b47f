"""Studies in real processes: other device counts, two processes on loopback, and a kill."""

import os
import socket
import subprocess
import sys

import numpy as np
import pytest

import jilc
from tests import cases

SCRIPT = """
import os, signal, sys
import jilc
mode, folder, *rest = sys.argv[1:]
if mode == "joined":
    address = f"127.0.0.1:{rest[0]}"
    jilc.configure(
        cpu_devices=1, distributed=True, coordinator_address=address, coordinator_bind_address=address,
        num_processes=2, process_id=int(rest[1]), cluster_detection_method="deactivate",
    )
else:
    jilc.configure(cpu_devices=int(rest[0]))
import jax
from tests import cases
def progress(done, text):
    if mode == "killed" and done > 0.3:
        os.kill(os.getpid(), signal.SIGKILL)
found = jilc.study(
    cases.problem(cases.bent), jilc.AdaptiveILC(), cases.TRIALS, cases.NOISE, 333,
    chunk=130, checkpoint=f"{folder}/chunks", progress=progress,
)
found.export(f"{folder}/{jax.process_index()}-of-{jax.device_count()}.npz")
"""


def study(**options):
    return jilc.study(
        cases.problem(cases.bent), jilc.AdaptiveILC(), cases.TRIALS, cases.NOISE, 333, **options
    )


@pytest.fixture
def launch(tmp_path, pytestconfig):
    started = []

    def start(mode, *rest):
        command = [sys.executable, "-c", SCRIPT, mode, tmp_path, *map(str, rest)]
        local = {name: value for name, value in os.environ.items() if "proxy" not in name.lower()}
        started.append(subprocess.Popen(command, cwd=pytestconfig.rootpath, env=local))
        return started[-1]

    yield start
    for process in started:
        process.kill()


@pytest.mark.long
@pytest.mark.parametrize("devices", [1, 3])
def test_the_number_of_devices_changes_nothing(launch, tmp_path, devices):
    assert launch("alone", devices).wait(200) == 0
    found = np.load(tmp_path / f"0-of-{devices}.npz")["rms_error"]
    np.testing.assert_allclose(found, study().rms_error, rtol=1e-11)


@pytest.mark.long
def test_two_processes_agree_with_one(launch, tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    assert [process.wait(200) for process in [launch("joined", port, rank) for rank in (0, 1)]] == [0, 0]
    for rank in (0, 1):
        found = np.load(tmp_path / f"{rank}-of-2.npz")["rms_error"]
        np.testing.assert_allclose(found, study().rms_error, rtol=1e-11)


@pytest.mark.long
def test_a_killed_study_resumes_to_the_same_result(launch, tmp_path):
    assert launch("killed", 2).wait(200) == -9
    assert len(list((tmp_path / "chunks").glob("chunk-*"))) == 1
    np.testing.assert_array_equal(study(checkpoint=tmp_path / "chunks").rms_error, study().rms_error)
