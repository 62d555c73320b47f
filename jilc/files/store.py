"""`save` and `load`, for learners and fits."""

import os
from typing import Any

from jilc.atomic import PathLike
from jilc.checks import instance
from jilc.errors import InputError
from jilc.files import fit_file, learner_file
from jilc.files.documents import read_document
from jilc.fitting.result import Fit
from jilc.learners.base import Learner
from jilc.plants.base import Plant

_FORMATS = {module.FORMAT: module.VERSION for module in (learner_file, fit_file)}


def save(path: PathLike, content: Learner | Fit, *, force: bool = False) -> None:
    """Write a learner or a fit as versioned JSON, atomically and at full precision.

    Args:
        force: save a fit even if its model runs away on its own data.

    Examples:
        >>> jilc.save("learner.json", jilc.AdaptiveILC(lam=2.0))
        >>> float(jilc.load("learner.json").lam)
        2.0
    """
    instance("path", path, (str, os.PathLike), "the file's name, which comes first")
    instance("What is saved", content, (Learner, Fit), "a learner, such as result.learner, or a fit")
    if isinstance(content, Fit):
        fit_file.save_fit(path, content, force)
    else:
        learner_file.save_learner(path, content)


def load(path: PathLike, plant: Plant | None = None) -> Any:
    """The learner or the fit that `save` wrote. Loading never runs code.

    Args:
        plant: for a fit of a plant of your own, or a `NonlinearILC`, that plant. It gets the stored
            parameters.
    """
    instance("path", path, (str, os.PathLike), "the file's name")
    document = read_document(path, _FORMATS)
    if document["format"] == fit_file.FORMAT:
        return fit_file.fit_in(document, path, plant)
    learner = learner_file.learner_in(document, path, plant)
    if plant is not None and not any(isinstance(x, Plant) for x in learner.law.arguments().values()):
        raise InputError(f"{path} holds a learner, which needs no plant. Leave plant out.")
    return learner
