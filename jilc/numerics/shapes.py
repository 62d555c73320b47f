"""The types of the arrays that the kernels take."""

from typing import NamedTuple

from jaxtyping import Array, Float

Signal = Float[Array, "_time _channels _runs"]
"""The shape of every signal inside jilc. One axis is one channel, and a single run is a batch of one."""

Inputs = Float[Array, "N inputs runs"]
Errors = Float[Array, "N outputs runs"]

Blocks = Float[Array, "_time _outputs _inputs _runs"]
"""A gain at each step. An axis along which it does not change may have length 1."""


class Matrices(NamedTuple):
    """A linear system. With one input and one output, B and C may be vectors and D a number."""

    A: Float[Array, "..."]
    B: Float[Array, "..."]
    C: Float[Array, "..."]
    D: Float[Array, "..."]
