"""The types of the arrays that the kernels take."""

from typing import NamedTuple

from jaxtyping import Array, Float

Signal = Float[Array, "N channels runs"]
"""The shape of every signal inside jilc. One axis is one channel, and a single run is a batch of one."""

Blocks = Float[Array, "N #outputs #inputs #runs"]
"""A gain at each step."""


class Matrices(NamedTuple):
    """A linear system. With one input and one output, B and C may be vectors and D a number."""

    A: Float[Array, "*time n n"]
    B: Float[Array, "..."]
    C: Float[Array, "..."]
    D: Float[Array, "..."]
