"""The model of `AutoILC`: y(t+1) = f(the past, t) + d(t), where f is a weighted sum of features.

Each channel drives a bank of orthonormal filters: a few plain delays, and then ever slower lags. So a short
state reaches from the last sample back to a good share of the trial, however finely that is sampled. f is
linear in that state, plus bumps for a nonlinearity, plus gains that vary over the trial and with the output.
d is whatever else repeats.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jilc.numerics.small_matrices import matmul

DELAYS, BUMPS, SPANS = 4, 80, 10
_RUNAWAY = 1e6

Past = Float[Array, "channels filters"]
"""The state of every channel's bank: the outputs, and then the inputs."""


@functools.cache
def bank(size: int) -> tuple[np.ndarray, np.ndarray]:
    """F and g of x⁺ = F·x + g·s, for trials of `size` samples: Takenaka and Malmquist's all-pass cascade."""
    slowest = max(size / 8, 2.0)
    lags = np.geomspace(1.0, slowest, min(int(1.5 * np.log(slowest)) + 2, 9))
    poles = np.r_[np.zeros(DELAYS), np.exp(-1 / lags)]
    rows, passed = [], np.eye(len(poles) + 1)[-1]
    for own, pole in zip(np.eye(len(poles), len(poles) + 1), poles, strict=True):
        gain = np.sqrt(1 - pole**2)
        rows.append(pole * own + gain * passed)
        passed = gain * own - pole * passed
    return np.array(rows)[:, :-1], np.array(rows)[:, -1]


def steady_gains(size: int) -> np.ndarray:
    F, g = bank(size)
    return np.linalg.solve(np.eye(len(g)) - F, g)


def at_rest(size: int, level: Float[Array, " *channels"]) -> Float[Array, "*channels filters"]:
    return _spread(level, steady_gains(size))


def pushed(size: int, past: Array, sample: Array) -> Array:
    F, g = bank(size)
    return matmul(past, jnp.asarray(F.T, past.dtype)) + _spread(sample, g)


def _spread(x: Array, over: np.ndarray) -> Array:
    return x[..., None] * jnp.asarray(over, x.dtype).reshape(*[1] * x.ndim, -1)


def filtered(signal: Float[Array, "N *channels"], before: Float[Array, " *channels"] | None) -> Array:
    """The bank's state once it has each sample, [N, *channels, filters].

    It starts at rest on `before`. With None, the signal has always repeated.
    """
    size = len(signal)
    if before is not None:
        return _fed(size, at_rest(size, before), signal)
    F, once = bank(size)[0], _fed(size, at_rest(size, 0 * signal[0]), signal)[-1]
    lasting = np.linalg.inv(np.eye(len(F)) - np.linalg.matrix_power(F, size))
    return _fed(size, matmul(once, jnp.asarray(lasting.T, once.dtype)), signal)


def _fed(size: int, past: Array, signal: Array) -> Array:
    return jax.lax.scan(lambda x, s: (pushed(size, x, s),) * 2, past, signal)[1]


def pasts(u: Array, y: Array, before: Array | None) -> Array:
    """What each y(t+1) is predicted from, [N, ..., channels, filters]. `before` has outputs, then inputs."""
    if before is None:
        return filtered(jnp.concatenate([jnp.roll(y, 1, 0), u], -1), None)
    before = jnp.broadcast_to(before, (*y.shape[1:-1], len(before)))
    earlier = jnp.concatenate([before[None, ..., : y.shape[-1]], y[:-1]])
    return filtered(jnp.concatenate([earlier, u], -1), before)


def coordinates(past: Array, time: Array, outputs: int) -> Float[Array, "*rows coordinates"]:
    """What a nonlinearity may depend on: the last outputs, their speed, the last inputs, and the time."""
    y, u = past[..., :outputs, :], past[..., outputs:, :]
    inputs = u[..., :3].reshape(*time.shape, -1)
    return jnp.concatenate([y[..., 0], y[..., 1], y[..., 0] - y[..., 1], inputs, time[..., None]], -1)


class Shape(NamedTuple):
    """Where the bumps stand, about the `middle` of the data, and how sharp they and the spans are.

    Attributes:
        schedule: turns the coordinates into those that the spans cover, each from -1/2 to 1/2: the time, and
            the output's own level.
    """

    middle: Float[Array, " coordinates"]
    centres: Float[Array, "bumps coordinates"]
    sharpness: Float[Array, " coordinates"]
    schedule: Float[Array, "coordinates 2"]
    haste: Float[Array, " 2"]

    def bumps(self, where: Float[Array, "rows coordinates"]) -> Float[Array, "rows bumps"]:
        z, centres = ((x - self.middle[None]) * self.sharpness[None] for x in (where, self.centres))
        return bell(jnp.sum(z**2, 1)[:, None] + jnp.sum(centres**2, 1)[None] - 2 * matmul(z, centres.T))

    def features(self, where: Array, latest: Array) -> Float[Array, "rows features"]:
        """The bumps, and the `latest` samples in each span."""
        along, found = matmul(where - self.middle[None], self.schedule), [self.bumps(where)]
        # One at a time: with both on a fourth axis, XLA's float32 sums for the slopes crashed in JAX 0.10.
        for i in range(2):
            spans = bell((self.haste[i] * (along[:, i, None] - jnp.linspace(-0.5, 0.5, SPANS)[None])) ** 2)
            found.append((latest[:, :, None] * spans[:, None]).reshape(len(where), -1))
        return jnp.hstack(found)


def bell(square: Array) -> Array:
    # Products of smaller numbers would be subnormal, and slow.
    return jnp.exp(-jnp.minimum(square, 40) / 2)


class Output(NamedTuple):
    """f for one output."""

    linear: Past
    weights: Float[Array, " features"]
    shape: Shape

    def __call__(self, past: Past, time: Array, outputs: int) -> Array:
        where = coordinates(past[None], time[None], outputs)
        features = self.shape.features(where, past[None, :, 0])[0]
        return jnp.sum(self.linear * past) + jnp.sum(self.weights * features)


class Model(NamedTuple):
    """Every field but the last two has the outputs on its first axis.

    Attributes:
        offset: d.
        typical: the slopes of f, averaged over all trials.
        noise: the size of what neither f nor d predicts, one step ahead.
        doubt: the variance of d, as a share of the noise's.
        before: the outputs and the inputs before the trial.
        running: on a periodic task, the past from which the period before predicted its last output.
    """

    f: Output
    offset: Float[Array, "outputs N"]
    typical: Float[Array, "outputs channels filters"]
    noise: Float[Array, " outputs"]
    doubt: Float[Array, " outputs"]
    before: Float[Array, " channels"]
    running: Past | None = None

    @property
    def size(self) -> int:
        return self.offset.shape[1]

    @property
    def first(self) -> Past:
        if self.running is None:
            return at_rest(self.size, self.before)
        p = len(self.offset)
        return self.running.at[:p].set(pushed(self.size, self.running[:p], self.before[:p]))

    def pasts(self, u: Array, y: Array) -> Array:
        """Along a path of its own, which may go on for several periods."""
        if self.running is None:
            return pasts(u, y, self.before)
        earlier = jnp.concatenate([self.before[None, : y.shape[-1]], y[:-1]])
        return _fed(self.size, self.running, jnp.concatenate([earlier, u], -1))

    def output(self, past: Past, t: Array) -> Float[Array, " outputs"]:
        outputs, size = self.offset.shape
        t = t if self.running is None else t % size
        return jax.vmap(lambda f: f(past, t / size, outputs))(self.f) + self.offset[:, t]

    def step(self, x: Past, u: Array, t: Array, noise: Array | float = 0.0) -> tuple[Past, Array]:
        """The state holds y(t) and u(t-1), and then y(t+1) and u(t)."""
        outputs, size = self.offset.shape
        inputs = pushed(size, x[outputs:], u)
        y = jnp.clip(self.output(jnp.concatenate([x[:outputs], inputs]), t) + noise, -_RUNAWAY, _RUNAWAY)
        return jnp.concatenate([pushed(size, x[:outputs], y), inputs]), y

    def run(self, u: Float[Array, "N inputs"], noise: Float[Array, "N outputs"]) -> Float[Array, "N outputs"]:
        return jax.lax.scan(lambda x, row: self.step(x, *row), self.first, (u, jnp.arange(len(u)), noise))[1]
