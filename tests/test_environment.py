"""Containers, XLA's flags, and outputs that cannot encode Greek."""

import io
import os
import subprocess
import sys

import pytest

import jilc
from jilc.cores import usable_cores
from jilc.simulation.fast.batch import Job, choose_lanes, run_size
from tests import cases


@pytest.mark.parametrize(
    ("files", "cores"),
    [
        ({}, 64),
        ({"cpu.max": "max 100000"}, 64),
        ({"cpu.max": "200000 100000"}, 2),
        ({"cpu.max": "50000 100000"}, 1),
        ({"pod/cpu.max": "300000 100000", "pod/job/cpu.max": "max 100000"}, 3),
        ({"cpu/cpu.cfs_quota_us": "400000", "cpu/cpu.cfs_period_us": "100000"}, 4),
        ({"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100000"}, 64),
    ],
)
def test_a_cpu_quota_limits_the_cores(files, cores, tmp_path, monkeypatch):
    monkeypatch.setattr(os, "sched_getaffinity", lambda pid: range(64), raising=False)
    files = {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
    for name, text in (files | {"proc/self/cgroup": "0::/pod/job"}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{text}\n")
    assert usable_cores(tmp_path) == cores


def test_only_busy_devices_count_against_the_memory(monkeypatch):
    problem, learner = cases.problem(), jilc.AdaptiveILC()
    monkeypatch.setenv("JILC_MEMORY_GIB", str(1.5 * run_size(problem, learner, 10) / 2**30))
    assert choose_lanes(Job(problem, learner, None), 10, 1) == 1
    with pytest.raises(jilc.InputError, match="GiB"):
        choose_lanes(Job(problem, learner, None), 10, 1, points=2)


def test_xla_flags_may_name_a_file(tmp_path):
    (tmp_path / "flags").write_text("--xla_force_host_platform_device_count=3\n")
    script = "import jax, jilc; jilc.configure(); assert jax.device_count() == 3; jax.numpy.ones(1) + 1"
    environment = os.environ | {"XLA_FLAGS": str(tmp_path / "flags")}
    assert subprocess.run([sys.executable, "-c", script], env=environment).returncode == 0


@pytest.mark.parametrize("encoding", ["ascii", "cp1252"])
def test_greek_is_spelled_out_from_python(encoding, monkeypatch):
    certificate = jilc.certify(cases.problem(), jilc.AdaptiveILC(theta_max=1.0))
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(io.BytesIO(), encoding))
    print(certificate, [certificate], jilc.InputError("μ₂ is negative"), flush=True)
    printed = sys.stdout.buffer.getvalue().decode("ascii")
    assert "lambda > (gamma1^2 + gamma1gamma2)*beta_f*beta_theta_hat" in printed and "mu2 is" in printed


@pytest.mark.long
def test_greek_is_spelled_out_by_the_command():
    command, environment = [sys.executable, "-m", "jilc", "certify"], {"PYTHONIOENCODING": "cp1252"}
    done = subprocess.run(command, env=os.environ | environment, capture_output=True)
    assert done.returncode == 1 and b"lambda > (gamma1^2" in done.stdout and b"\\u" not in done.stdout
