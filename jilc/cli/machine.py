"""The options that name a machine, for the commands that run one."""

from typing import Annotated, Any

from jilc.cli.groups import Group, under
from jilc.cli.options import listed
from jilc.errors import InputError
from jilc.machines.base import Function, Machine
from jilc.machines.fmu import FMU
from jilc.machines.program import Program

_machine = under("The machine")
_COMMAND = (
    "A program that runs one trial. It gets the paths of the input and the log as its last arguments, or in "
    "place of {input} and {log}. No shell reads it."
)
MACHINE = Group(
    machine=Annotated[
        str | None, _machine(metavar="FILE.py:NAME|FMU", help="A Python function from u to y, or an FMU.")
    ],
    command=Annotated[str | None, _machine(metavar="PROGRAM", help=_COMMAND)],
    timeout=Annotated[float | None, _machine(metavar="SECONDS", help="How long one trial may take.")],
    output=Annotated[
        str | None, _machine("--output", "-y", help="The FMU's outputs, or the log's columns, with commas.")
    ],
    input=Annotated[
        str | None,
        _machine("--input", "-u", help="The FMU's inputs, or the log's columns of the applied input."),
    ],
    parameter=Annotated[
        list[str] | None, _machine(metavar="NAME=VALUE", help="A start value in the FMU. May be repeated.")
    ],
    log_format=Annotated[
        str | None, _machine(metavar="EXTENSION", help="That of the program's log. Default: csv.")
    ],
    accept=Annotated[bool | None, _machine("--accept", help="Take suspect logs all the same.")],
)
MachineOptions = Annotated[dict[str, Any], MACHINE]


def named_machine(given: dict[str, Any], **of_program: Any) -> Machine:
    if ("machine" in given) == ("command" in given):
        raise InputError("Name one machine: --machine FILE.py:NAME, --machine FILE.fmu or --command PROGRAM.")
    y, u = given.get("output"), given.get("input")
    if "command" in given:
        _refuse(given, "a program", "parameter")
        return Program(given["command"], log_format=given.get("log_format", "csv"), y=y, u=u, **of_program)
    if not given["machine"].lower().endswith(".fmu"):
        _refuse(given, "a Python function", "output", "input", "parameter", "log_format")
        return Function(given["machine"])
    _refuse(given, "an FMU", "log_format")
    pairs = [text.partition("=") for text in given.get("parameter", ())]
    if not all(name and value for name, _, value in pairs):
        raise InputError("--parameter takes NAME=VALUE.")
    parameters = {name.strip(): value.strip() for name, _, value in pairs}
    return FMU(given["machine"], inputs=listed(u and [u]), outputs=listed(y and [y]), parameters=parameters)


def _refuse(given: dict[str, Any], kind: str, *options: str) -> None:
    for option in (option for option in options if option in given):
        raise InputError(f"--{option.replace('_', '-')} does not go with {kind}. Leave it out.")
