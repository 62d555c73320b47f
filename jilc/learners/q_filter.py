"""A zero-phase low-pass filter around any learner."""

from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from jilc.checks import Value, count, instance, is_traced, parameter
from jilc.errors import InputError
from jilc.learners.base import Learner, Signal, apply_matrix


class State(NamedTuple):
    inner: PyTree
    matrix: Float[Array, "N N"]


class QFilter(Learner):
    """Any learner with a low-pass filter Q on its input: u_next = Q·(the input that `learner` asks for).

    Q has the gain of a Butterworth filter run forwards and backwards, 1/2 at the cut-off, and no phase.
    The signal is mirrored at both ends, so Q is symmetric, keeps constants and amplifies nothing.
    It gives up the error above the cut-off, for robustness. The paper's theorem does not cover it.

    The inner learner's fields can be tuned, swept and replaced by their own names.

    Args:
        learner: any learner.
        cutoff: a fraction of the Nyquist frequency, between 0 and 1.
        order: the order of the Butterworth filter.

    Examples:
        >>> learner = jilc.QFilter(jilc.PILC(kp=0.8, lead=3), cutoff=0.2)
    """

    learner: Learner
    cutoff: Value = parameter("cutoff", sign="positive")
    order: int = eqx.field(static=True, default=2)

    def __init__(self, learner: Learner, cutoff: Value, order: int = 2, *, delay: int | None = None) -> None:
        instance("learner", learner, Learner, "a jilc learner")
        self.learner = learner if delay in (None, learner.delay) else learner.replace(delay=delay)
        self.delay = self.learner.delay
        self.cutoff = cutoff
        self.order = count("order", order, 1)

    def __check_init__(self) -> None:
        if not is_traced(self.cutoff) and self.cutoff >= 1:
            raise InputError(
                f"cutoff is a fraction of the Nyquist frequency and must be below 1, but is {self.cutoff:g}. "
                "For a frequency f in hertz, pass 2·f·dt."
            )

    def matrix(self, size: int) -> Float[Array, "N N"]:
        """Q itself. The cosine basis diagonalises every zero-phase filter of a mirrored signal."""
        frequency = jnp.pi * jnp.arange(1.0, size) / size
        basis = jnp.sqrt(2 / size) * jnp.cos(frequency[:, None] * (jnp.arange(float(size))[None] + 0.5))
        ratio = jnp.tan(frequency / 2) / jnp.tan(jnp.pi * self.cutoff / 2)
        gain = jax.nn.sigmoid(-2 * self.order * jnp.log(ratio))
        return 1 / size + apply_matrix(basis.T, gain[:, None] * basis)

    def init(self, u0: Signal) -> State:
        return State(self.learner.init(u0), self.matrix(len(u0)))

    def update(self, state: State, u: Signal, e: Signal) -> tuple[State, Signal]:
        inner, wanted = self.learner.update(state.inner, u, e)
        return State(inner, state.matrix), apply_matrix(state.matrix, wanted)

    def replace(self, **changes: Any) -> Self:
        own = {"learner": self.learner, "cutoff": self.cutoff, "order": self.order}
        own |= {name: changes.pop(name) for name in list(own) if name in changes}
        return type(self)(own.pop("learner").replace(**changes), **own)

    def check_horizon(self, horizon: int) -> None:
        self.learner.check_horizon(horizon)

    def gain_estimate(self, state: State) -> Signal | None:
        return self.learner.gain_estimate(state.inner)

    def estimate(self, state: State) -> Array | None:
        return self.learner.estimate(state.inner)

    def cost(self, horizon: int) -> float:
        return self.learner.cost(horizon) + horizon**2 / 2

    @property
    def law(self) -> Learner:
        return self.learner.law

    @property
    def uses_model(self) -> bool:
        return self.learner.uses_model
