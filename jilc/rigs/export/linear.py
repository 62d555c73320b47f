"""The coefficients of any linear law, from its own `update`: u_next = u + offset + A·u + share·B·e."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from jilc.checks import in_working_precision
from jilc.learners.alignment import Aligned
from jilc.rigs.export.parts import Part, TableAlone, Target, collapsed, coming_factors
from jilc.rigs.export.rows import Rows
from jilc.rigs.journal import Journal
from jilc.rigs.learning import aligned_for, compiled_update, whole_length

_SAME = 1e-12
_FURTHER_UPDATES = 2


def linear_part(journal: Journal, state: PyTree, target: Target) -> Part:
    """Annealing gives each stage its own share of B, or its own matrices where no share will do."""
    law, factors = _Law(journal, state), coming_factors(journal.learner, state)[:, 0]
    rows, offset = Rows(target), law.offset()
    matrices: list[int] = []
    shares: list[float] = []
    derived_at, rounding = 1.0, 0.0
    for factor in factors:
        if not matrices or law.gap(rows, offset, derived_at / factor) > max(_SAME, 10 * rounding):
            rows.add(law.blocks, *offset.shape)
            derived_at, rounding = factor, _checked(law.gap(rows, offset, 1.0), target)
            matrices.append(matrices[-1] + 1 if matrices else 0)
        else:
            matrices.append(matrices[-1])
        shares.append(derived_at / factor)
        law.advance()
    for _ in range(_FURTHER_UPDATES):
        _checked(law.gap(rows, offset, shares[-1]), target)
        law.advance()
    constants = {"offset": offset.ravel(), "matrices": np.array(matrices), "share": np.array(shares)}
    own = Part(("linear.c",), {"STAGES": len(factors)}, {k: collapsed(x) for k, x in constants.items()})
    return rows.part(matrices[-1] + 1) + own


def _checked(gap: float, target: Target) -> float:
    if not gap <= (1e-6 if target.single else 1e-9):
        raise TableAlone(
            f"the update is no fixed linear map of the last input and error: the two differ by "
            f"{gap:.1g} on a test signal. It may remember earlier trials, as an annealed BasisILC does"
        )
    return gap


class _Law:
    """A learner, driven with random signals [steps, channels] of the task's size."""

    def __init__(self, journal: Journal, state: PyTree) -> None:
        self.learner, self.length, self.state = aligned_for(journal, -1), whole_length(journal, -1), state
        self.scales = [np.asarray(scale, float) for scale in journal.learner._axes.scales]
        self.rng, self.steps = np.random.default_rng(0), journal.horizon
        signals = (np.asarray(journal.next_input), journal.reference)
        self.sizes = [
            scale * (np.max(np.abs(x).reshape(len(x), -1) / scale) or 1)
            for x, scale in zip(signals, self.scales, strict=True)
        ]

    def offset(self) -> np.ndarray:
        return self._next(*(0 * x for x in self._drawn()))[1]

    def blocks(self, numbers: np.ndarray) -> np.ndarray:
        found = np.asarray(_slopes(self.learner, self.state, *self._drawn(), self.length, numbers))
        if not np.isfinite(found).all():
            raise TableAlone("the coefficients of the learner are not finite. Check its parameters")
        return found

    def gap(self, rows: Rows, offset: np.ndarray, share: float) -> float:
        """How far the coefficients are from the update. u and e go apart, so that neither hides the other."""
        u, e = self._drawn()
        products = np.split(rows.times([*u.T, *e.T], *u.shape), [u.shape[1]], axis=2)
        pairs = (
            (self._next(u, 0 * e)[1], u + offset + products[0].sum(axis=2), u),
            (self._next(0 * u, e)[1], offset + share * products[1].sum(axis=2), offset),
        )

        def peak(x: np.ndarray) -> float:
            return np.max(np.abs(x) / self.scales[0][None])

        return float(np.max([peak(a - b) / (max(peak(a), peak(size)) or 1) for a, b, size in pairs]))

    def advance(self) -> None:
        self.state = self._next(*self._drawn())[0]

    def _drawn(self) -> list[np.ndarray]:
        return [size * self.rng.standard_normal((self.steps, len(size))) for size in self.sizes]

    def _next(self, u: np.ndarray, e: np.ndarray) -> tuple[PyTree, np.ndarray]:
        channels = self.learner.task.axes.channels
        signals = u.reshape(-1, *channels.u_shape), e.reshape(-1, *channels.y_shape)  # As the rig has them.
        state, wanted = compiled_update(self.learner, self.state, *signals, self.length)
        return state, np.asarray(wanted).reshape(u.shape)


@jax.jit
def _slopes(learner: Aligned, state: PyTree, u: Array, e: Array, length: Array | None, rows: Array) -> Array:
    """Those rows of [A, B]."""
    update = functools.partial(Aligned.update, *in_working_precision((learner, state)))
    pullback = jax.vjp(lambda u, e: update(u, e, length)[1] - u, u, e)[1]
    picks = jax.nn.one_hot(rows, u.size, dtype=u.dtype).reshape(-1, *u.shape)
    return jnp.concatenate(jax.vmap(pullback)(picks), axis=2)
