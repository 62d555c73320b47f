"""Frequency-domain ILC: a regularised inverse of the plant's response, and a Q filter."""

from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jilc.checks import Value, count, parameter
from jilc.learners.base import check_parameters
from jilc.learners.models import ModelLearner, transform_cost
from jilc.learners.q_filter import check_cutoff, low_pass
from jilc.learners.spaces.base import SearchSpace
from jilc.learners.spaces.model_based import FrequencySpace
from jilc.learners.task import Task
from jilc.numerics import small_matrices
from jilc.numerics.convolution import fast_size, power_of, spectrum_of, squared, through, transposed
from jilc.numerics.shapes import Errors, Inputs
from jilc.numerics.small_matrices import square_root
from jilc.numerics.spectral_factor import inverse_factor

_USUAL_LAM, _FADED = 0.1, 0.01


class State(NamedTuple):
    """The spectra of H/F and of 1/F, and the weight of each sample. On a period, of H and of 1/|F|²."""

    shaped: Array
    inverse: Array
    fading: Array


class FrequencyILC(ModelLearner):
    """The law for motion systems and long trials: u ← Q·(u + gain·L·e), with L = conj(H)/(|H|² + lam).

    L inverts the model's response H where that is large, and leaves the rest alone. It looks ahead, so an
    unstable zero does no harm. It runs as two filters: conj(H/F) backwards from the trial's end, and 1/F
    forwards from its start, where F is causal, stably invertible, and |F|² = |H|² + lam. With a true model,
    no filter and a gain below 2, the error then never rises, whatever happens at the ends of the trial.

    A response that does not die away within the trial, as an integrator's, is faded exponentially until it
    does, and the signals with it. It is then the faded error that never rises.

    Args:
        model: from the learned input to the output, in any form that `NormOptimalILC` takes. Under feedback
            that is the closed loop's response, so pass the whole `Problem`.
        lam: frequencies at which |H|² is below it are learned slowly. None is a tenth of the largest |H|².
            On several axes H is a matrix, L is (HᴴH + lam)⁻¹Hᴴ, and each input may have its own lam.
        gain: the share of the step to take. Less than 1 learns less of the noise.
        cutoff, order: of Q, as for `QFilter`. None is no filter.
        anneal: factors that divide the gain in later trials, one for each trial.

    Examples:
        >>> stage = jilc.examples.stage()
        >>> errors = jilc.simulate(stage, jilc.FrequencyILC(stage, cutoff=0.2), trials=5).rms_error
        >>> bool(errors[-1] < 1e-3 * errors[0])
        True
    """

    search_space: ClassVar[SearchSpace] = FrequencySpace()

    lam: Value = parameter("lam", (0, 1), sign="positive", optional=True, default=None)
    gain: Value = parameter("gain", sign="positive", default=1.0)
    cutoff: Value = parameter("cutoff", sign="positive", optional=True, default=None)
    order: int = eqx.field(static=True, default=4, converter=lambda n: count("order", n, 1))

    linear: ClassVar[bool] = True
    wraps: ClassVar[bool] = True

    def __check_init__(self) -> None:
        check_cutoff(self.cutoff)

    def check_horizon(self, horizon: int) -> None:
        super().check_horizon(horizon)
        check_parameters(self, None, "lam")

    def init(self, u0: Inputs, task: Task) -> State:
        if task.periodic:  # With no ends, L acts on each harmonic by itself.
            power = squared(spectrum := self._spectrum(task) * _heaviest(task)[..., None])
            lam = self._lam(power[min(1, len(power) - 1) :])  # An integrator has no finite gain at zero.
            inverse = jax.vmap(small_matrices.inverse)(power + jnp.diag(lam)[None])
            return State(spectrum, inverse, jnp.ones(len(u0)))
        size, (response, power, fading) = len(u0), self._power(task)
        lam = self._lam(power)
        # A notch that is narrower than the grid would fold the cepstrum back on itself, so it is filled that
        # far.
        middle = len(power) - 1
        floor = power_of(response * jnp.arange(size)[:, None, None] * (4 / middle), 2 * middle)
        priced = power + jnp.diag(lam)[None]
        missing = jnp.maximum(jnp.diagonal(floor - priced, axis1=1, axis2=2).real, 0)
        inverse = inverse_factor(priced + missing[:, None] * jnp.eye(len(lam))[None])
        inverse = spectrum_of(jnp.fft.irfft(inverse, axis=0)[:size])
        shaped = through(jnp.swapaxes(inverse, 1, 2), jnp.swapaxes(response, 1, 2))
        return State(spectrum_of(jnp.swapaxes(shaped, 1, 2)), inverse, fading)

    def update(self, state: State, u: Inputs, e: Errors, task: Task) -> tuple[State, Inputs]:
        fading = state.fading[:, None, None]
        e = fading * (task.weights / _heaviest(task))[..., None] * e
        step = through(state.inverse, through(transposed(state.shaped), e) / task.slowing[..., None])
        wanted = u + self.gain * step / fading
        return state, wanted if self.cutoff is None else low_pass(
            wanted, self.cutoff, self.order, task.periodic
        )

    def usual_lam(self, size: int) -> Array:
        """What None stands for, on a trial in which `size` inputs reach the output."""
        return _USUAL_LAM * _peaks(self._power(Task.of(self, size))[1]).reshape(self._axes.channels.u_shape)

    def cost(self, horizon: int) -> float:
        return 4 * transform_cost(horizon) * self._axes.paths

    def _lam(self, power: Array) -> Float[Array, " inputs"]:
        return _USUAL_LAM * _peaks(power) if self.lam is None else self.lam * jnp.ones(power.shape[1])

    def _power(self, task: Task) -> tuple[Array, Array, Array]:
        """The faded response, its |H|², and the fading."""
        size = task.size
        response = self._response(size)[task.delay :] * _heaviest(task)[..., None]
        sizes, share = jnp.max(jnp.abs(response), axis=1), jnp.arange(size) / size
        levels = jnp.log(sizes + jnp.finfo(response.dtype).tiny ** 0.5)
        # The least rate at which the end of each input's response falls well below some earlier sample.
        end = jnp.max(levels[-(size // 10 + 1) :], axis=0, keepdims=True)
        rates = jnp.min((end - jnp.log(_FADED) - levels) / (1 - share[:, None]), axis=0)
        fading = jnp.exp(-jnp.clip(jnp.max(rates), 0, 30) * share)
        faded = fading[:, None, None] * response
        return faded, power_of(faded, fast_size(max(8 * size, 4096))), fading


def _heaviest(task: Task) -> Float[Array, "1 outputs"]:
    """The root of each output's largest weight. H has it, and the errors the rest of theirs."""
    return jnp.maximum(square_root(jnp.max(task.weights, axis=0, keepdims=True)), 1e-30)


def _peaks(power: Array) -> Float[Array, " inputs"]:
    return jnp.max(jnp.diagonal(power, axis1=1, axis2=2).real, axis=0)
