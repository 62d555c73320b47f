import ast
import doctest
import graphlib
import importlib
import pkgutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import jilc
from jilc.moved import MOVED


def examples():
    names = [module.name for module in pkgutil.walk_packages(jilc.__path__, "jilc.")]
    modules = [importlib.import_module(name) for name in names]
    found = [test for module in modules for test in doctest.DocTestFinder().find(module)]
    return [test for test in found if test.examples]


@pytest.mark.long
@pytest.mark.parametrize("example", examples(), ids=lambda example: example.name)
def test_docstring_examples(example, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    example.globs = {"jilc": jilc, "np": np}
    assert doctest.DocTestRunner().run(example).failed == 0


@pytest.mark.long
def test_importing_changes_no_setting_and_single_precision_tunes():
    script = """
import os, sys, jax
os.environ.pop("XLA_FLAGS", None)
before = dict(jax.config.values), dict(os.environ)
from jilc import *
import jilc
assert all(jax.config.values[key] == value for key, value in before[0].items()) and before[1] == os.environ
assert "matplotlib" not in sys.modules
jax.config.update("jax_num_cpu_devices", 1)  # It fails once JAX has started.
noise = jilc.Disturbance(w=0.01)
result = jilc.tune(jilc.examples.smooth(), None, 10, noise, method="evolution", look_ahead=1, budget=0.05)
assert result.certificate.guaranteed and result.validation.tuned.score.value < 0.02
"""
    assert subprocess.run([sys.executable, "-c", script]).returncode == 0


def test_no_files_import_each_other_even_inside_functions():
    root, imports = Path(jilc.__file__).parents[1], {}
    files = {
        ".".join(path.relative_to(root).with_suffix("").parts): path for path in root.glob("jilc/**/*.py")
    }
    files = {name.removesuffix(".__init__"): path for name, path in files.items()}
    for name, path in files.items():
        imports[name] = set()
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                imports[name] |= {alias.name for alias in node.names}
            elif isinstance(node, ast.ImportFrom):
                members = (f"{node.module}.{alias.name}" for alias in node.names)
                imports[name] |= {member if member in files else node.module for member in members}
    order = list(graphlib.TopologicalSorter(imports).static_order())  # It raises on a circle.
    assert order.index("jilc.plots.tuning") < order.index("jilc.tuner.result")


def test_released_paths_give_the_modules_of_today():
    for old, new in MOVED.items():
        assert importlib.import_module(old) is importlib.import_module(new)
        assert sys.modules[old].__name__ == new
