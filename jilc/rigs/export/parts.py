"""What the pieces of an export hand to the writer of C."""

from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import PyTree
from numpy.typing import ArrayLike

from jilc.errors import InputError
from jilc.learners.annealing import Counted, factors_of
from jilc.learners.base import Learner

INT_BYTES = 4


class TableAlone(Exception):
    """The learner cannot be exported. The text completes "The table alone, because"."""


class Target(NamedTuple):
    """The controller: its type of real numbers, and the bytes that the learner's coefficients may take."""

    real: type[np.floating]
    room: float

    @property
    def single(self) -> bool:
        return self.real is np.float32

    @property
    def real_bytes(self) -> int:
        return np.dtype(self.real).itemsize

    @property
    def negligible(self) -> float:
        """A coefficient below this share of the largest is rounding, the controller's or the law's own."""
        return 1e-9 if self.single else 1e-14

    def require_room(self, reals: int, integers: int = 0) -> None:
        if reals * self.real_bytes + integers * INT_BYTES > self.room:
            raise TableAlone(
                f"the coefficients of the learner take more than {self.room / 2**20:g} MiB. Raise "
                "--max-mib, or use a shorter trial, a band or a simpler law"
            )

    def rounded(self, values: ArrayLike, what: str) -> np.ndarray:
        exact = np.asarray(values, float)
        with np.errstate(over="ignore"):
            near = exact.astype(self.real)
        if np.isnan(exact).any():
            raise InputError(f"There is a NaN in {what}. Undo the last trial, or check the learner.")
        if np.any(np.isinf(near) & np.isfinite(exact)):
            raise InputError(f"A number in {what} is too large for float. Leave out --float.")
        return near

    def down(self, values: ArrayLike) -> np.ndarray:
        """The nearest numbers that are no larger, so that a bound still holds."""
        exact = np.asarray(values, float)
        with np.errstate(over="ignore"):
            near = exact.astype(self.real)
        return np.where(near > exact, np.nextafter(near, self.real(-np.inf)), near)


class Member(NamedTuple):
    """Of `ilc_state`. With no `size`, it is a single number."""

    name: str
    meaning: str
    size: int | None = None
    integer: bool = False


@dataclass(frozen=True)
class Part:
    """Some of the C: its files in `c/`, and the macros, constant arrays and members of the state they use.

    Attributes:
        products: roughly how many multiplications it adds to an update.
    """

    code: tuple[str, ...] = ()
    macros: dict[str, int] = field(default_factory=dict)
    constants: dict[str, np.ndarray] = field(default_factory=dict)
    members: tuple[Member, ...] = ()
    products: int = 0

    def __add__(self, other: "Part") -> "Part":
        return Part(
            self.code + other.code,
            self.macros | other.macros,
            self.constants | other.constants,
            self.members + other.members,
            self.products + other.products,
        )


def collapsed(values: ArrayLike) -> np.ndarray:
    """The first row alone if all are the same. The C repeats it."""
    array = np.atleast_1d(values)
    return array[:1] if np.all(array == array[:1]) else array


def coming_factors(learner: Learner, state: PyTree) -> np.ndarray:
    """Those of annealing, [stages, 1 or steps], from the next update on. The last row lasts for good."""
    if (factors := factors_of(learner)) is None:
        return np.ones((1, 1))
    nodes = jax.tree.leaves(state, lambda node: isinstance(node, Counted))
    done = next(int(node.updates) for node in nodes if isinstance(node, Counted))
    return np.asarray(factors, float).reshape(len(factors), -1)[done:]
