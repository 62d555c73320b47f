"""The inputs and outputs of a plant: how many there are, and their names."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, Self

import jax
import numpy as np
from jaxtyping import Float

from jilc.checks import AnyArray, count
from jilc.errors import InputError
from jilc.labels import name_and_unit

MOST = 32
Names = int | Sequence[str]
"""A number of channels, or a name for each. A name may end in its unit, as in "force [N]"."""


@dataclasses.dataclass(frozen=True)
class Channels:
    """The names of the inputs and the outputs.

    With one of each, a signal is a vector over time. Otherwise every signal has a column for each channel.
    """

    inputs: tuple[str, ...] = ("u",)
    outputs: tuple[str, ...] = ("y",)

    @classmethod
    def of(cls, inputs: Names, outputs: Names) -> Self:
        found = cls(_named("inputs", inputs, "u"), _named("outputs", outputs, "y"))
        names = [bare(name) for name in (*found.inputs, *found.outputs)]
        for name in (name for index, name in enumerate(names) if name in names[:index]):
            raise InputError(f"Two channels are named {name!r}. Give each input and output its own name.")
        return found

    @functools.cached_property
    def counts(self) -> tuple[int, int]:
        """Of the outputs and the inputs, as in the shape of a gain matrix."""
        return len(self.outputs), len(self.inputs)

    @functools.cached_property
    def several(self) -> bool:
        return self.counts != (1, 1)

    @functools.cached_property
    def u_shape(self) -> tuple[int, ...]:
        """Of the input at one step, as users give and get it."""
        return self._shape(self.inputs)

    @functools.cached_property
    def y_shape(self) -> tuple[int, ...]:
        return self._shape(self.outputs)

    def _shape(self, names: tuple[str, ...]) -> tuple[int, ...]:
        return (len(names),) if self.several else ()

    def which(self, words: str) -> str:
        """The words by which a message or a file's name tells channels apart. One axis needs none."""
        return words if self.several else ""

    def input_named(self, index: int) -> str:
        """For a message: "input fx"."""
        return "input" + self.which(f" {self.inputs[index]}")

    def output_named(self, index: int) -> str:
        return "output" + self.which(f" {self.outputs[index]}")

    def by_output(self, values: Float[AnyArray, "... outputs"] | None) -> dict[str, np.ndarray]:
        """Each output's part of a result, under its name. A result of one axis has no such parts."""
        if values is None:
            return {}
        return dict(zip(self.outputs, np.moveaxis(np.asarray(values), -1, 0), strict=True))

    def __str__(self) -> str:
        return " and ".join(
            f"{len(names)} {what}{'s' * (len(names) > 1)}"
            for names, what in ((self.inputs, "input"), (self.outputs, "output"))
        )


ONE_AXIS = Channels()


def a_sample(shape: tuple[int, ...], side: str) -> str:
    """For a message: what an "input" or an "output" of this shape holds at one step."""
    return f"one number for each of the {shape[0]} {side}s" if shape else f"one number, for the one {side}"


def bare(name: str) -> str:
    """Without its unit or its case, as a file's column is looked up."""
    return name_and_unit(name)[0].casefold()


def as_names(what: str, given: Any) -> Names:
    """A checked and hashable copy."""
    if isinstance(given, str):
        given = [given]
    if not isinstance(given, list | tuple):
        return within_the_limit(what, count(what, given, 1))
    if not within_the_limit(what, len(given)):
        raise InputError(f"{what} must have 1 to {MOST} names, but has none.")
    for name in given:
        if not (isinstance(name, str) and name and name.isprintable() and name == name.strip()):
            raise InputError(
                f"Cannot name one of the {what} {name!r}. Use text on one line, without outer spaces."
            )
    return tuple(given)


def within_the_limit(what: str, channels: int) -> int:
    if channels > MOST:
        raise InputError(
            f"There are {channels} {what}, but jilc takes at most {MOST} inputs and {MOST} outputs. "
            "Split the axes into groups that hardly couple. If the columns are trials, pass them as a list."
        )
    return channels


def size_of(names: Names) -> int:
    return names if isinstance(names, int) else len(names)


def returned_size(function: Callable[..., Any], *arguments: Any) -> int | None:
    """How many numbers a user's function returns. None if it fails, which `Problem` then explains."""
    try:
        return jax.eval_shape(lambda *given: function(*given), *arguments).size
    except Exception:
        return None


def _named(what: str, given: Names, letter: str) -> tuple[str, ...]:
    names = as_names(what, given)
    if not isinstance(names, int):
        return tuple(names)
    return (letter,) if names == 1 else tuple(f"{letter}{index + 1}" for index in range(names))
