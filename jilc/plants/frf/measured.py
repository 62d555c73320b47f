"""A plant from a measured frequency response."""

import functools
from collections.abc import Callable
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree
from numpy.typing import ArrayLike

from jilc.checks import Value, choice, count, is_traced, real
from jilc.errors import InputError, warn
from jilc.numerics.vector_fitting import Modes, Samples, fitted
from jilc.plants.base import Plant, Scalar, Step
from jilc.plants.channels import Channels
from jilc.plants.frf.measured_grid import MeasuredGrid
from jilc.plants.frf.modes import advanced, at_rest, output_terms
from jilc.plants.frf.response_fit import POOR, best_fit, drawn_near, samples_of
from jilc.plants.linear.systems import Matrices, control
from jilc.plants.origin import Origin

LOOPS = ("open", "closed")
_FEWEST, _MOST_RESPONSES, _DRAWS = 8, 200, 32
_SLIGHT = 0.02
_MISSES = "The fit misses the frequency response"


def from_frf(
    hertz: ArrayLike,
    response: ArrayLike,
    dt: float,
    *,
    loop: str = "open",
    uncertainty: ArrayLike | None = None,
    order: int | None = None,
    delay: int | None = None,
    continuous: bool | None = None,
) -> Any:
    """A plant from a measured frequency response. It is a fit of poles, zeros and a delay to the data.

    With an `uncertainty`, or several responses, the plant brings `alternatives`. `tune`, `compare`,
    `study`, `sweep` and `certify` draw from those, unless the disturbance has `models` of its own.

    Args:
        hertz: the frequencies, at any spacing. Those above 1/(2·dt) are left out.
        response: the complex output over the input at each, or several such rows. On several axes it
            is [frequencies, outputs, inputs], or several of those. A path that is all zeros is left out.
        dt: the machine's sampling time in seconds.
        loop: "open" for the plant alone. "closed" for the response from the feedforward input to the
            output, measured with the controller running. In both cases, give `Problem` that controller.
        uncertainty: how far the true response may be off, as a share of its size: one number, or one for
            each frequency. On several axes it may be shaped like one response.
        order: how many poles to fit. By default, as many as the data support.
        delay: the dead time in samples, beyond the usual one. By default, the data decide.
        continuous: whether the response lacks the hold of a sampled input, as that of a continuous model
            does. The hold is then added. By default that happens only if it fits far better.

    Examples:
        >>> hertz = np.geomspace(0.1, 50, 60)
        >>> plant = jilc.from_frf(hertz, 0.2 / (np.exp(2j * np.pi * hertz * 0.01) - 0.8), dt=0.01)
        >>> jilc.respond(jilc.Problem(plant, np.zeros(4)), [1.0, 0.0, 0.0]).round(3).tolist()
        [0.0, 0.2, 0.16, 0.128]
    """
    dt, loop = float(real("dt", dt, sign="positive")), choice("loop", loop, LOOPS)
    fit = functools.partial(_path, hertz, dt=dt, loop=loop, order=order, delay=delay, continuous=continuous)
    plant: Any = (
        fit(response, uncertainty) if _rank(response) < 3 else _grid(fit, hertz, response, uncertainty)
    )
    for doubt in plant.origin.warnings:
        warn(doubt)
    return plant


def _rank(response: ArrayLike) -> int:
    try:
        return np.ndim(response)
    except ValueError:
        return 0


def _grid(fit: Callable[..., Any], hertz: ArrayLike, response: ArrayLike, uncertainty: Any) -> Plant:
    size, shape = np.size(hertz), np.shape(response)
    rows = np.asarray(response).reshape(-1, *shape[-3:])
    if rows.shape[1] != size == shape[-1]:  # As python-control lays it out.
        rows = np.moveaxis(rows, -1, 1)
    if len(shape) > 4 or rows.shape[1] != size:
        raise InputError(
            f"response has shape {shape}. On several axes, give [{size} frequencies, outputs, inputs]."
        )
    if np.ndim(uncertainty) > 1 and np.shape(uncertainty) != rows.shape[1:]:
        raise InputError(f"uncertainty must be a number, [{size}] or {list(rows.shape[1:])}.")
    channels, fits, doubts = Channels.of(rows.shape[3], rows.shape[2]), {}, []
    for i, j in np.argwhere(np.any(rows != 0, axis=(0, 1))).tolist():
        path = channels.which(f"From {channels.inputs[j]} to {channels.outputs[i]}: ")
        try:
            fits[i, j] = fit(
                rows[..., i, j], np.asarray(uncertainty)[:, i, j] if np.ndim(uncertainty) > 1 else uncertainty
            )
        except InputError as error:
            raise InputError(f"{path}{error}") from error
        doubts += [path + doubt for doubt in fits[i, j].origin.warnings if not _is_slight(rows[0], i, j)]
    if not fits:
        raise InputError(
            "The response is all zeros. Give complex numbers: magnitude·exp(1j·phase in radians)."
        )
    if not channels.several:
        return fits[0, 0]
    plant = MeasuredGrid.of(fits, channels, together=len(rows) > 1)
    return plant.with_origin(_origin(tuple(doubts)))


def _is_slight(response: np.ndarray, i: int, j: int) -> bool:
    """Whether two axes hardly couple, in any units. Such a path is mostly noise, and its misfit no fault."""
    if i == j or max(i, j) >= min(response.shape[1:]):
        return False
    across, own = (np.abs(response[:, i, a] * response[:, j, b]) for a, b in ((j, i), (i, j)))
    return bool(across.any() and np.nanmedian(across / (own + 1e-300)) < _SLIGHT**2)


def _path(
    hertz: ArrayLike,
    response: ArrayLike,
    uncertainty: ArrayLike | None,
    *,
    dt: float,
    loop: str,
    order: int | None,
    delay: int | None,
    continuous: bool | None,
) -> "Measured":
    angles, rows, shares = _checked(hertz, response, uncertainty, dt)
    order = None if order is None else count("order", order, 1, len(angles) // 2)
    delay = None if delay is None else count("delay", delay, 0, 10_000)
    each = [samples_of(angles, row, shares) for row in rows]
    # The mean of responses whose resonances differ has them all. So the most central one is the nominal.
    sizes = np.log(np.abs(rows) + 1e-300)
    central = int(np.argmin([np.abs(sizes - size).sum() for size in sizes]))
    with np.errstate(all="ignore"):
        nominal = best_fit(each[central], continuous, loop == "open", order, delay)
        fits = [nominal, *(_like(nominal, one, order) for i, one in enumerate(each) if i != central)]
        doubts = tuple(_doubts(each[central], nominal, max(fit.miss for fit in fits), dt))
        if shares.any():
            samples = each[central]
            radius = np.interp(samples.angles, angles, shares) * np.abs(nominal.at(samples.angles))
            near = [drawn_near(samples, fit, radius, max(2, _DRAWS // len(fits))) for fit in fits]
            fits = [draw for draws in near for draw in draws]
    params = [_params(fit, max(len(fit.poles) for fit in fits)) for fit in fits]
    models = jax.tree.map(lambda *leaves: np.stack(leaves), *params) if len(fits) > 1 else None
    plant = Measured(params[0], models, max(nominal.form.lag, 0), dt, loop, nominal.form.order)
    return plant.with_origin(_origin(doubts))


def _origin(doubts: tuple[str, ...]) -> Origin:
    """A frequency response tells no range of inputs."""
    return Origin(doubts, (-np.inf, np.inf), poor=any(_MISSES in doubt for doubt in doubts))


class Measured(Plant):
    """What `from_frf` returns: a delay, and then a sum of modes.

    Attributes:
        params: the `poles` and `residues`, each with its real and imaginary part on a last axis.
        order: how many poles were fitted.
    """

    params: dict[str, Value]
    models: PyTree
    lag: int = eqx.field(static=True)
    dt: float = eqx.field(static=True)
    loop: str = eqx.field(static=True)
    order: int = eqx.field(static=True)
    controller: Matrices | None = None

    @property
    def alternatives(self) -> PyTree:
        return self.models

    def nominal(self) -> Self:
        """The same plant with no `alternatives`."""
        return self._with(models=None)

    def path(self, output: int, input: int) -> Self:
        """As for `MeasuredGrid`. It is its own only path."""
        return self

    def response(self, hertz: ArrayLike) -> np.ndarray:
        """The fitted frequency response, of the loop that was measured."""
        z = np.exp(2j * np.pi * self.dt * np.asarray(hertz, float))
        p, r = (np.asarray(self.params[name]) @ [1, 1j] for name in ("poles", "residues"))
        return np.sum(r / (z[..., None] - p) + r.conj() / (z[..., None] - p.conj()), -1) / 2 / z**self.lag

    def beside(self, controller: Callable[[], Matrices]) -> Plant:
        """The open plant is the closed loop with its controller's action added back to the input."""
        if self.loop == "open" or self.controller is not None:
            return self
        return self._with(controller=controller())

    def start(self, delta: Scalar) -> tuple[PyTree, Scalar]:
        rest = at_rest(jnp.asarray(self.params["poles"]))
        level = self._output(rest)
        modes = rest * jnp.where(level == 0, 0, delta / jnp.where(level == 0, 1, level))
        memory = jnp.zeros(0 if self.controller is None else len(self.controller.B))
        return (modes, jnp.zeros(self.lag), memory), self._output(modes)

    def step(self, t: Step, x: PyTree, u: Scalar, w: Scalar) -> tuple[PyTree, Scalar]:
        modes, waiting, memory = x
        if self.controller is not None:
            memory, action = control(self.controller, memory, self._output(modes))
            u = u + action
        line = jnp.concatenate([u[None], waiting])
        modes = advanced(self.params["poles"], modes, line[-1])
        return (modes, line[:-1], memory), self._output(modes) + w

    def _output(self, modes: Array) -> Scalar:
        return jnp.sum(output_terms(self.params["residues"], modes))


def _checked(hertz: Any, response: Any, uncertainty: Any, dt: float) -> tuple[np.ndarray, ...]:
    if is_traced(hertz, response, uncertainty):
        raise InputError("from_frf needs concrete values. Make the plant outside jit, and trace its params.")
    hertz = real("hertz", hertz, (1,), "non-negative")
    try:
        rows = np.atleast_2d(np.asarray(response, complex))
    except (TypeError, ValueError) as error:
        raise InputError("response must be complex numbers, in rows of equal length.") from error
    if rows.ndim != 2 or rows.shape[1] != len(hertz) or not 0 < len(rows) <= _MOST_RESPONSES:
        raise InputError(
            f"response has shape {np.shape(response)}. Give one value for each of the {len(hertz)} "
            f"frequencies, or up to {_MOST_RESPONSES} rows of that length."
        )
    shares = real("uncertainty", 0.0 if uncertainty is None else uncertainty, (0, 1), "non-negative")
    if shares.shape not in ((), hertz.shape):
        raise InputError(f"uncertainty has {len(shares)} entries. Give one, or one for each frequency.")
    # An integrator's response at zero is infinite, and a measured one is mostly an offset.
    kept = np.flatnonzero((hertz > 0) & (hertz * dt <= 0.5 + 1e-9))
    kept = kept[np.unique(hertz[kept], return_index=True)[1]]
    if len(kept) < _FEWEST:
        raise InputError(
            f"Only {len(kept)} frequencies lie between 0 and {0.5 / dt:g} Hz, which is half the sampling "
            f"rate. Give at least {_FEWEST}, and check that they are in hertz and dt in seconds."
        )
    for index in kept[~np.isfinite(rows[:, kept]).all(axis=0)][:1]:
        raise InputError(f"The response at {hertz[index]:g} Hz is not finite. Leave that frequency out.")
    if not rows[:, kept].imag.any(axis=1).all():
        raise InputError(
            "The response has no phase. Give complex numbers: magnitude·exp(1j·phase in radians)."
        )
    if hertz.max() * dt > 1:
        warn(f"The response reaches {hertz.max():g} Hz, but dt allows only {0.5 / dt:g} Hz. Is it in rad/s?")
    return 2 * np.pi * dt * hertz[kept], rows[:, kept], np.broadcast_to(shares, hertz.shape)[kept]


def _like(nominal: Modes, samples: Samples, order: int | None) -> Modes:
    """Another response of the same machine. It shares the delay, and mostly the order."""
    form, found = nominal.form, fitted(samples, nominal.form, nominal.poles)
    if found.miss <= max(2 * nominal.miss, 0.1):
        return found
    again = best_fit(samples, form.continuous, not form.stable, order, form.lag)
    return min(found, again, key=lambda each: each.miss)


def _doubts(samples: Samples, nominal: Modes, miss: float, dt: float) -> list[str]:
    errors = np.abs(nominal.at(samples.angles) - samples.values)
    doubts, worst = [], int(np.argmax(errors / samples.spread))
    if miss > POOR or np.median(errors / (np.abs(samples.values) + 1e-300)) > 0.3:
        hertz = samples.angles[worst] / (2 * np.pi * dt)
        doubts.append(
            f"{_MISSES}, most at {hertz:.4g} Hz. Check dt, the units and the "
            "sign of the phase: a lag is negative. `jilc frf show` draws both."
        )
    if not nominal.form.stable:
        doubts.append(
            "Only an unstable plant fits this response. If the machine is stable without its controller, "
            "check the sign of the phase: a lag is negative."
        )
    return doubts


def _params(modes: Modes, size: int) -> dict[str, np.ndarray]:
    parts = (np.pad(part, (0, size - len(part))) for part in modes.sampled())
    return {k: np.stack([x.real, x.imag], 1) for k, x in zip(("poles", "residues"), parts, strict=True)}
