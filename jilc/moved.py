"""Modules that have moved can still be imported by the paths that they were released under."""

import importlib
import sys
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

# The folder of the release, the folder of today, and the modules that went from one to the other.
_FOLDERS = (
    ("fitting", "fitting.data", "log_files preparation records same_row"),
    ("fitting", "fitting.linear", "arx frequency_response"),
    ("fitting", "fitting.models", "paths"),
    ("fitting", "fitting.nonlinear", "general mass own search simulated solver"),
    ("fitting", "fitting.validation", "choice diagnosis prediction probes residuals"),
    ("learners", "numerics", "band convolution interior_point riccati spectral_factor triangle"),
    ("learners", "learners.laws", "adaptive adaptive_norm_optimal basis constrained frequency model_based"),
    ("learners", "learners.laws", "nonlinear pd tracking"),
    ("plants", "numerics", "vector_fitting"),
    ("plants", "plants.frf", "measured measured_grid response_fit"),
    ("plants", "plants.linear", "lti realisation system_forms system_grid"),
    ("signals", "signals.binary", "arrays hdf5 tdms workbook"),
    ("signals", "signals.text", "cells header instruments settings splitting"),
    (
        "simulation",
        "simulation.analysis",
        "cost delay jacobians lifted operating_point pairing probing survey",
    ),
    ("simulation", "simulation.fast", "batch blocks elementary"),
    ("tuner", "tuner.explain", "advice device_check diagnosis floor yardstick"),
    ("tuner", "tuner.stages", "anneal box descent evaluate evolution jobs probe racing search select state"),
    ("tuner.spaces", "learners.spaces", "adaptive base blocks estimator model_based pd q_filter"),
)
_RENAMED = {
    "certificate.basis_test": "certificate.basis",
    "certificate.frequency_test": "certificate.frequency",
    "certificate.lifted_test": "certificate.lifted",
    "fitting.checking": "fitting.validation.split",
    "fitting.linear_search": "fitting.linear.search",
    "fitting.model": "fitting.models.general",
    "fitting.spread": "fitting.validation.uncertainty",
    "laws": "learners.registry",
    "layout": "resources",
    "learners.axes": "learners.task",
    "learners.estimator": "learners.estimate",
    "memory": "resources",
    "plants.both_modes": "plants.base",
    "plants.linear_systems": "plants.linear.systems",
    "plants.params": "checks",
    "simulation.single": "simulation.trials",
    "simulation.vectorise": "simulation.fast.elementary",
    "small_matrices": "numerics.small_matrices",
    "tuner.spaces": "learners.spaces",
    "tuner.task": "tuner.request",
}
_PATHS = {f"{old}.{name}": f"{new}.{name}" for old, new, names in _FOLDERS for name in names.split()}
MOVED = {f"jilc.{old}": f"jilc.{new}" for old, new in (_PATHS | _RENAMED).items()}


class OldPaths(MetaPathFinder, Loader):
    """Answers for the names in `MOVED` alone, with the module of today itself."""

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        return ModuleSpec(name, self) if name in MOVED else None

    def exec_module(self, module: ModuleType) -> None:
        sys.modules[module.__name__] = importlib.import_module(MOVED[module.__name__])
