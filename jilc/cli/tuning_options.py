"""The options of `jilc.tune`, for the commands that tune."""

from typing import Annotated

from jilc.cli.groups import Group, under
from jilc.tuner.options import FIELDS


def tuning_options(*without: str) -> Group:
    """They have no defaults here, so that one left out comes from the spec."""
    group = Group()
    for name, field in FIELDS.items():
        default = {"None": "", "True": " Default: yes.", "False": " Default: no."}.get(str(field.default))
        text = field.metadata["help"] + (f" Default: {field.default}." if default is None else default)
        if name not in without:
            option = under(field.metadata["heading"])(help=text, metavar="NAMES" if name == "free" else None)
            group[name] = Annotated[field.metadata["written"] | None, option]
    return group
