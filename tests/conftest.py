import contextlib
import gc
import io
import json
import os
import signal
from pathlib import Path
from typing import NamedTuple

import jax
import pytest
from jax.experimental.compilation_cache import compilation_cache

import jilc

if signal.getsignal(signal.SIGINT) is signal.SIG_IGN:  # As in a shell's background job. Tests press Ctrl-C.
    signal.signal(signal.SIGINT, signal.default_int_handler)
os.environ.pop("COLUMNS", None)  # Parallel workers are given one, and it would break the commands' lines.
os.environ["JILC_CACHE_MIB"] = "0"  # Commands that tests start leave the user's cache alone.
if jax.__version__.startswith("0.10."):  # A flag that XLA does not know would end the process.
    # Its older code generator compiles a third faster, and the workers leave no core to compile in parallel.
    quick = "--xla_cpu_use_fusion_emitters=false --xla_cpu_parallel_codegen_split_count=1"
    os.environ.setdefault("XLA_FLAGS", quick)
jilc.configure(cpu_devices=2)
jax.config.update("jax_numpy_rank_promotion", "raise")
# Source locations take a tenth of the time of lowering, and only XLA's own profiler reads them.
jax.config.update("jax_traceback_in_locations_limit", 0)
# Tracing makes millions of objects that JAX's caches keep, and the collector would walk them again and again.
gc.set_threshold(100_000, 20, 1000)
jax.config.update("jax_disable_most_optimizations", True)


def pytest_runtest_setup(item):
    """A quick test spends its time compiling, as does one that is marked `long(compiling=True)`.

    Any other long one runs its programs, and checks the optimised code.
    """
    long = item.get_closest_marker("long")
    jax.config.update("jax_disable_most_optimizations", long is None or "compiling" in long.kwargs)


def pytest_runtest_teardown(item):
    """Each compiled program holds some memory maps, and Linux ends a process that has over 65,530."""
    maps = Path("/proc/self/maps")
    if item.get_closest_marker("long") and maps.exists() and maps.read_bytes().count(b"\n") > 50_000:
        jax.clear_caches()
        gc.collect()


def pytest_unconfigure():
    gc.freeze()  # Nothing needs collecting on the way out.


@pytest.fixture(scope="session", autouse=True)
def shared_programs(tmp_path_factory):
    """Workers, and tests that define the same plant again, reuse one compiled program.

    So do several runs of pytest that name the same folder in JILC_TEST_PROGRAMS.
    """
    own = tmp_path_factory.getbasetemp()
    shared = own.parent if "PYTEST_XDIST_WORKER" in os.environ else own
    jax.config.update(
        "jax_compilation_cache_dir", os.environ.get("JILC_TEST_PROGRAMS", str(shared / "compiled"))
    )
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    compilation_cache.reset_cache()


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
def logs(fixtures):
    """Small synthetic logs, each with a kind of fault that measured ones have."""
    return fixtures / "logs"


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
