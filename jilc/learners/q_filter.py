"""A zero-phase low-pass filter around any learner."""

from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from jilc.checks import Value, count, instance, is_traced, parameter
from jilc.errors import InputError
from jilc.learners.base import Learner
from jilc.learners.models import transform_cost
from jilc.learners.outlook import Outlook
from jilc.learners.released import read_inside, wrapped
from jilc.learners.spaces.base import SearchSpace
from jilc.learners.spaces.q_filter import FilterSpace
from jilc.learners.task import Axes, Task
from jilc.learners.tunable import LONG
from jilc.numerics.convolution import filtered
from jilc.numerics.shapes import Errors, Inputs, Signal
from jilc.numerics.small_matrices import apply_matrix


class State(NamedTuple):
    inner: PyTree
    matrix: Float[Array, "N N"] | None


def check_cutoff(cutoff: Value) -> None:
    if cutoff is not None and not is_traced(cutoff) and cutoff >= 1:
        raise InputError(
            f"cutoff is a fraction of the Nyquist frequency and must be below 1, but is {cutoff:g}. "
            "For a frequency f in hertz, pass 2·f·dt."
        )


def low_pass(x: Signal, cutoff: Value, order: int, periodic: bool = False) -> Signal:
    """Q·x, by the FFT of the signal and, unless it repeats, its mirror image."""
    gains = jnp.concatenate([jnp.ones(1), _gains(len(x), cutoff, order), jnp.zeros(1)])
    return filtered(gains[::2], x) if periodic else filtered(gains, jnp.concatenate([x, x[::-1]]))[: len(x)]


def _gains(size: int, cutoff: Value, order: int) -> Array:
    ratio = jnp.tan(jnp.pi * jnp.arange(1.0, size) / size / 2) / jnp.tan(jnp.pi * cutoff / 2)
    return jax.nn.sigmoid(-2 * order * jnp.log(ratio))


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

    search_space: ClassVar[SearchSpace] = FilterSpace()

    learner: Learner
    cutoff: Value = parameter("cutoff", sign="positive")
    order: int = eqx.field(static=True, default=2)

    def __init__(
        self,
        learner: Learner,
        cutoff: Value,
        order: int = 2,
        *,
        delay: int | None = None,
        axes: Axes | None = None,
    ) -> None:
        instance("learner", learner, Learner, "a jilc learner")
        self.learner = learner if delay in (None, learner.delay) else learner.replace(delay=delay)
        self.learner = self.learner if axes is None else self.learner.replace(axes=axes)
        self.delay, self.axes = self.learner.delay, self.learner.axes
        self.cutoff = cutoff
        self.order = count("order", order, 1)

    def __check_init__(self) -> None:
        check_cutoff(self.cutoff)

    def matrix(self, size: int) -> Float[Array, "N N"]:
        """Q itself. The cosine basis diagonalises every zero-phase filter of a mirrored signal."""
        frequency = jnp.pi * jnp.arange(1.0, size) / size
        basis = jnp.sqrt(2 / size) * jnp.cos(frequency[:, None] * (jnp.arange(float(size))[None] + 0.5))
        return 1 / size + apply_matrix(basis.T, _gains(size, self.cutoff, self.order)[:, None] * basis)

    def init(self, u0: Inputs, task: Task) -> State:
        dense = task.horizon <= LONG and not task.periodic
        return State(wrapped(self.learner).init(u0, task), self.matrix(len(u0)) if dense else None)

    def update(self, state: State, u: Inputs, e: Errors, task: Task) -> tuple[State, Inputs]:
        inner, wanted = wrapped(self.learner).update(state.inner, u, e, task)
        if state.matrix is None:
            return State(inner, None), low_pass(wanted, self.cutoff, self.order, task.periodic)
        return State(inner, state.matrix), apply_matrix(state.matrix, wanted)

    def replace(self, **changes: Any) -> Self:
        own = {"learner": self.learner, "cutoff": self.cutoff, "order": self.order}
        own |= {name: changes.pop(name) for name in list(own) if name in changes}
        return type(self)(own.pop("learner").replace(**changes), **own)

    def check_horizon(self, horizon: int) -> None:
        self.learner.check_horizon(horizon)

    def for_task(self, reference: Value, controller: Any, limits: Any) -> Self:
        inner = self.learner.for_task(reference, controller, limits)
        return self if inner is self.learner else self.replace(learner=inner)

    def first_input(self, state: State, u0: Inputs, task: Task) -> Inputs:
        return wrapped(self.learner).first_input(state.inner, u0, task)

    def carried(self, old: State, new: State, task: Task) -> State:
        return new._replace(inner=wrapped(self.learner).carried(old.inner, new.inner, task))

    def stretched(self, horizon: int) -> Self:
        return self.replace(learner=self.learner.stretched(horizon))

    def learned_coefficients(self, state: State) -> Array | None:
        return read_inside(self.learner.learned_coefficients, state)

    def unsolved(self, state: State) -> Array | None:
        return read_inside(self.learner.unsolved, state)

    def outlook(self, state: State) -> Outlook | None:
        return read_inside(self.learner.outlook, state)

    def implied_inputs(self, outputs: int) -> int | None:
        return self.learner.implied_inputs(outputs)

    def gain_estimate(self, state: State) -> Array | None:
        return read_inside(self.learner.gain_estimate, state)

    def estimate(self, state: State) -> Array | None:
        return read_inside(self.learner.estimate, state)

    def cost(self, horizon: int) -> float:
        return self.learner.cost(horizon) + (
            horizon**2 / 2 if horizon <= LONG else 2 * transform_cost(horizon)
        )

    @property
    def law(self) -> Learner:
        return self.learner.law

    @property
    def uses_model(self) -> bool:
        return self.learner.uses_model
