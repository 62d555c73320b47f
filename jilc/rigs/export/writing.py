"""The files of an export, in C99 or in IEC 61131-3 Structured Text."""

from importlib import resources
from pathlib import Path
from string import Template
from typing import Any, NamedTuple

import numpy as np

from jilc.atomic import write_atomically, write_together
from jilc.rigs.export.guards import as_table, guards_part
from jilc.rigs.export.laws import exporter_for
from jilc.rigs.export.parts import INT_BYTES, Member, Part, TableAlone, Target
from jilc.rigs.export.self_test import self_test_part
from jilc.rigs.export.text import c_string, comment, literals
from jilc.rigs.rig import Rig

_BASE = Part(members=(Member("stopped", "0, or the stop that ilc_update has returned.", integer=True),))
_BEST = "--best takes the input of an earlier trial, from which the learner cannot go on"
_SELF_TEST = (
    "The self-test. Link it with ilc.c and ilc_table.c, and run it on the controller. main returns 0 if the "
    "updates match those of the rig, a NaN changes nothing, and any growth limit stops it. Define ILC_QUIET "
    "where there is no printf."
)


class Export(NamedTuple):
    """What was written.

    Attributes:
        best_trial: the trial whose input is the table. None stands for the rig's next input.
        table_alone: why there is no learner in it, or None if there is one.
        state_bytes, constant_bytes: the size of `ilc_state`, and of the table and all other constants.
        products: roughly how many multiplications an update takes.
        recorded_trials: how many of the self-test's trials were measured.
    """

    law: str
    trials: int
    best_trial: int | None
    table_alone: str | None
    constant_bytes: int
    state_bytes: int = 0
    products: int = 0
    recorded_trials: int = 0
    files: tuple[str, ...] = ()

    def sentences(self) -> list[str]:
        which = "next input" if self.best_trial is None else f"best input, that of trial {self.best_trial},"
        table = f"The table is the {which} of a rig with {self.law} after {self.trials} trial(s)."
        if self.table_alone:
            return [
                table,
                f"This is the table alone, because {self.table_alone}.",
                f"It neither learns nor stops the machine. It takes {self.constant_bytes:,} bytes.",
            ]
        return [
            table,
            "The learner goes on from there, with the limits and the stops. It refuses no suspect log.",
            f"Memory: {self.state_bytes:,} bytes of RAM for ilc_state, and {self.constant_bytes:,} bytes of "
            f"constants. An update takes about {self.products:,} multiplications.",
        ]


def export_st(rig: Rig, folder: Path, target: Target, best: bool = False) -> Export:
    table, done = _table(rig, target, best)
    done = done._replace(table_alone="only the export to C has a learner")
    real, steps = "REAL" if target.single else "LREAL", len(table)
    lines = [comment(["Written by jilc.", *done.sentences()], "(*", "*)"), "VAR_GLOBAL CONSTANT"]
    lines.append(f"ILC_STEPS : DINT := {steps};")
    if rig.dt is not None:
        dt = literals(target.rounded([rig.dt], "dt")).strip()
        lines.append(f"ILC_DT : {real} := {dt}; (* Seconds for each step. *)")
    for j, name in enumerate(rig.channels.inputs):
        lines.append(comment([f"Input {j + 1}: {name}"], "(*", "*)"))
        lines.append(f"ILC_U{j + 1} : ARRAY[0..{steps - 1}] OF {real} := [\n{literals(table[:, j])}\n];")
    write_atomically(path := folder / "ilc_table.st", "\n".join([*lines, "END_VAR", ""]))
    return done._replace(files=(str(path),))


def export_c(rig: Rig, folder: Path, target: Target, best: bool = False) -> Export:
    (table, done), journal = _table(rig, target, best), rig._journal
    try:
        if best:
            raise TableAlone(_BEST)
        exporter, state = exporter_for(journal), rig._state()
        law = exporter(journal, state, target)
        test, recorded = self_test_part(journal, state, target)
        guards = guards_part(journal, rig.best_input() if journal.current else table, target)
        part = Part(("common.c",)) + law + guards + _BASE
        done = done._replace(products=part.products, recorded_trials=recorded)
    except TableAlone as reason:
        part, test, done = Part(("table_alone.c",)) + _BASE, None, done._replace(table_alone=str(reason))
    constants = sum(x.size * _bytes(x.dtype.kind == "i", target) for x in part.constants.values())
    members = sum((member.size or 1) * _bytes(member.integer, target) for member in part.members)
    padding = -members % max(_bytes(member.integer, target) for member in part.members)
    done = done._replace(constant_bytes=done.constant_bytes + constants, state_bytes=members + padding)

    maths = [] if test is None else [_maths(target)]
    sources = {
        "ilc_table.c": _table_source(rig, table, target),
        "ilc.c": _source("What ilc.h declares, apart from the table.", part, target, maths),
        "test_ilc.c": test and _source(_SELF_TEST, test, target, []),
    }
    contents = {folder / name: text.encode() if text else None for name, text in sources.items()}
    write_together(contents, folder / "ilc.h", _header(rig, part, done, target))
    written = [folder / "ilc.h", *(path for path, content in contents.items() if content)]
    return done._replace(files=tuple(map(str, written)))


def _table(rig: Rig, target: Target, best: bool) -> tuple[np.ndarray, Export]:
    table = as_table(rig._journal, rig.best_input() if best else rig.ask(), target)
    law = type(rig.learner.law).__name__ + "+Q" * (rig.learner is not rig.learner.law)
    return table, Export(law, len(rig.trials), rig._journal.best if best else None, None, table.nbytes)


def _bytes(integer: bool, target: Target) -> int:
    return INT_BYTES if integer else target.real_bytes


def _code(name: str) -> str:
    return (resources.files(__package__) / "c" / name).read_text(encoding="utf-8")


def _maths(target: Target) -> str:
    functions = {"ABS": "fabs", "ROOT": "sqrt", "NEXT": "nextafter"}
    return "\n".join(f"#define {macro} {name}{'f' * target.single}" for macro, name in functions.items())


def _array(declared: str, values: np.ndarray, target: Target, what: str) -> str:
    values = values if values.dtype.kind == "i" else target.rounded(values, what)
    return f"{declared} = {{\n{literals(values, 'f' * target.single)}\n}};"


def _source(purpose: str, part: Part, target: Target, more: list[str]) -> str:
    pieces = [comment([f"Written by jilc. {purpose}"]), '#include <math.h>\n\n#include "ilc.h"', *more]
    pieces.append("\n".join(f"#define {name} {value}" for name, value in part.macros.items()))
    for name, values in part.constants.items():
        kind = "ilc_int" if values.dtype.kind == "i" else "ilc_real"
        pieces.append(_array(f"static const {kind} {name}[{values.size}]", values, target, f"`{name}`"))
    return "\n\n".join(piece.rstrip() for piece in [*pieces, *map(_code, part.code)] if piece) + "\n"


def _table_source(rig: Rig, table: np.ndarray, target: Target) -> str:
    pieces = [comment(["Written by jilc. The learned input."]), '#include "ilc.h"']
    for side, names in (("input", rig.channels.inputs), ("output", rig.channels.outputs)):
        listed = ", ".join(map(c_string, names))
        pieces.append(f"const char *const ilc_{side}_names[ILC_{side.upper()}S] = {{{listed}}};")
    return "\n\n".join([*pieces, _array("const ilc_real ilc_table[ILC_U_SIZE]", table, target, "u")]) + "\n"


def _header(rig: Rig, part: Part, done: Export, target: Target) -> str:
    outputs, inputs = rig.channels.counts
    sizes: dict[str, Any] = {"STEPS": rig._journal.horizon, "INPUTS": inputs, "OUTPUTS": outputs}
    sizes["LEARNS"] = f"{int(not done.table_alone)} /* 0 for the table alone. */"
    if rig.dt is not None:
        sizes["DT"] = f"{float(rig.dt)!r} /* Seconds for each step. */"
    members = []
    for name, meaning, count, integer in sorted(part.members, key=lambda member: member.integer):
        declared = f"{'ilc_int' if integer else 'ilc_real'} {name}{f'[{count}]' if count else ''};"
        members.append(f"    {declared:<30} /* {meaning} */")
    return Template(_code("ilc.h")).substitute(
        preamble=comment(["Written by jilc.", *done.sentences()]),
        sizes="\n".join(f"#define ILC_{name} {value}" for name, value in sizes.items()),
        real="float" if target.single else "double",
        members="\n".join(members),
    )
