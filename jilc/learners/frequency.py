"""Frequency-domain ILC: a regularised inverse of the plant's response, and a Q filter."""

from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from jilc.checks import Value, count, parameter
from jilc.learners.base import Signal, over_time
from jilc.learners.convolution import fast_size, filtered, power_of, spectrum_of
from jilc.learners.models import ModelLearner, transform_cost
from jilc.learners.q_filter import check_cutoff, low_pass

_USUAL_LAM, _FADED = 0.1, 0.01


class State(NamedTuple):
    """The spectra of H/F and of 1/F, and the weight of each sample."""

    shaped: Array
    inverse: Array
    fading: Array
    updates: Any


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
        gain: the share of the step to take. Less than 1 learns less of the noise.
        cutoff, order: of Q, as for `QFilter`. None is no filter.
        anneal: factors that divide the gain in later trials, one for each trial.

    Examples:
        >>> stage = jilc.examples.stage()
        >>> errors = jilc.simulate(stage, jilc.FrequencyILC(stage, cutoff=0.2), trials=5).rms_error
        >>> bool(errors[-1] < 1e-3 * errors[0])
        True
    """

    lam: Value = parameter("lam", sign="positive", optional=True, default=None)
    gain: Value = parameter("gain", sign="positive", default=1.0)
    cutoff: Value = parameter("cutoff", sign="positive", optional=True, default=None)
    order: int = eqx.field(static=True, default=4, converter=lambda n: count("order", n, 1))

    linear: ClassVar[bool] = True

    def __check_init__(self) -> None:
        check_cutoff(self.cutoff)

    def init(self, u0: Signal) -> State:
        size, (response, power, fading) = len(u0), self._power(len(u0))
        lam = _USUAL_LAM * jnp.max(power) if self.lam is None else self.lam
        # The causal half of the cepstrum of |H|² + lam is that of F.
        middle = len(power) - 1
        # A notch that is narrower than the grid would fold that back on itself, so it is filled that far.
        floor = power_of(response * jnp.arange(size) * (4 / middle), 2 * middle)
        cepstrum = jnp.fft.irfft(jnp.log(jnp.maximum(power + lam, floor)))
        causal = cepstrum[: middle + 1].at[0].mul(0.5).at[middle].mul(0.5)
        inverse = spectrum_of(jnp.fft.irfft(jnp.exp(-jnp.fft.rfft(causal, 2 * middle)))[:size])
        return State(spectrum_of(filtered(inverse, response)), inverse, fading, self._first_count())

    def update(self, state: State, u: Signal, e: Signal) -> tuple[State, Signal]:
        updates, slowing = self._slowing(state.updates, u)
        fading = over_time(state.fading, u)
        step = filtered(state.inverse, filtered(state.shaped.conj(), fading * e) / slowing)
        wanted = u + self.gain * step / fading
        wanted = wanted if self.cutoff is None else low_pass(wanted, self.cutoff, self.order)
        return state._replace(updates=updates), wanted

    def usual_lam(self, size: int) -> Array:
        """What None stands for, on a trial in which `size` inputs reach the output."""
        return _USUAL_LAM * jnp.max(self._power(size)[1])

    def cost(self, horizon: int) -> float:
        return 4 * transform_cost(horizon)

    def _power(self, size: int) -> tuple[Array, Array, Array]:
        """The faded response, its |H|², and the fading."""
        response, share = self._response(size)[self.delay or 0 :], jnp.arange(size) / size
        levels = jnp.log(jnp.abs(response) + jnp.finfo(response.dtype).tiny ** 0.5)
        # The least rate at which the end of the response falls well below some earlier sample.
        rates = (jnp.max(levels[-(size // 10 + 1) :]) - jnp.log(_FADED) - levels) / (1 - share)
        fading = jnp.exp(-jnp.clip(jnp.min(rates), 0, 30) * share)
        return fading * response, power_of(fading * response, fast_size(max(8 * size, 4096))), fading
