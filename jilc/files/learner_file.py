"""A learner as JSON."""

import dataclasses
from typing import Any

from jilc.atomic import PathLike
from jilc.checks import instance
from jilc.errors import InputError, unknown
from jilc.files.documents import plain, read_document, with_infinities, write_document
from jilc.learners.base import Learner
from jilc.learners.registry import known_laws

FORMAT, VERSION = "jilc.learner", 2


def save_learner(path: PathLike, learner: Learner) -> None:
    write_document(path, FORMAT, version_for(learner), {"learner": learner_to_dict(learner)})


def load_learner(path: PathLike) -> Learner:
    return learner_in(read_document(path, {FORMAT: VERSION}), path)


def learner_in(document: dict[str, Any], path: PathLike) -> Learner:
    try:
        return learner_from_dict(document.get("learner"), document["version"])
    except InputError as error:
        raise InputError(f"Cannot load the learner in {path}: {error}") from error


def version_for(learner: Learner) -> int:
    """The oldest version of the format that holds this learner, so that older releases read what they can."""
    instance("learner", learner, Learner, "a jilc learner")
    used = learner.law.arguments()
    return max(_since(field) for field in dataclasses.fields(learner.law) if field.name in used)


def _since(field: dataclasses.Field[Any]) -> int:
    return field.metadata.get("since", 1)


def learner_to_dict(learner: Learner) -> dict[str, Any]:
    instance("learner", learner, Learner, "a jilc learner")
    # A learner that came out of an optimiser has skipped its checks, and might not load again.
    arguments = learner.replace().arguments()
    fields = {k: learner_to_dict(v) if isinstance(v, Learner) else plain(v) for k, v in arguments.items()}
    return {"type": type(learner).__name__} | fields


def learner_from_dict(entry: Any, version: int = 1) -> Learner:
    """Every field of `version` must be there: a default in place of a lost one is another controller."""
    if not isinstance(entry, dict) or "type" not in entry:
        raise InputError('the key "learner", or its "type", is missing. Save the learner again.')
    fields, laws = dict(entry), known_laws()
    name = fields.pop("type")
    if not isinstance(name, str) or name not in laws:
        raise InputError(f"{unknown('learner type', name, laws)} Import a law of your own before loading.")
    wanted = [field.name for field in dataclasses.fields(laws[name])]
    for key in fields.keys() - set(wanted):
        raise unknown(f"key of {name}", key, wanted)
    needed = {field.name for field in dataclasses.fields(laws[name]) if _since(field) <= version}
    for key in sorted(needed - fields.keys()):
        raise InputError(f"the key {key!r} of {name} is missing. Add it, or save the learner again.")
    arguments: dict[str, Any] = {
        k: learner_from_dict(v, version) if isinstance(v, dict) else with_infinities(v)
        for k, v in fields.items()
    }
    return laws[name](**arguments)
