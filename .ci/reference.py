"""Tidies what the API reference finds by importing jilc. `mkdocs.yml` names it as a Griffe extension."""

import re
from typing import Any

import griffe

_SHARED_ENTRY = re.compile(r"^ +\w+(, \w+)+:", re.MULTILINE)


class Tidy(griffe.Extension):
    def on_instance(self, *, obj: griffe.Object, **_: Any) -> None:
        """Keep an entry such as `u_min, u_max: ...` whole. The parser reads a type after a plain space."""
        if obj.docstring:
            text = obj.docstring.value
            obj.docstring.value = _SHARED_ENTRY.sub(lambda m: m[0].replace(", ", ",\N{NO-BREAK SPACE}"), text)

    def on_members(self, *, obj: griffe.Object, **_: Any) -> None:
        """Drop what Python made up: the docstrings of `__init__` and of fields' default values."""
        for name, member in list(obj.members.items()):
            if isinstance(member, griffe.Attribute) and "property" not in member.labels:
                del obj.members[name]
            elif isinstance(member, griffe.Function) and name == "__init__":
                member.docstring = None
                member.parameters = griffe.Parameters(*(p for p in member.parameters if p.name[0] != "_"))
