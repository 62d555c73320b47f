"""The types of the arrays that the kernels take."""

from typing import NamedTuple

from jaxtyping import Array, Float

Signal = Float[Array, "N *batch"]
"""Time comes first. Any further axes are treated element by element."""


class Matrices(NamedTuple):
    """A linear system. With one input and one output, B and C may be vectors and D a number."""

    A: Float[Array, "*time n n"]
    B: Float[Array, "..."]
    C: Float[Array, "..."]
    D: Float[Array, "..."]
