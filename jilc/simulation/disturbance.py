"""Uncertainty: how it is described, and how one realization of it is drawn."""

import dataclasses
import enum
import functools
from collections.abc import Callable, Mapping
from typing import Any, Self, get_args

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray, PyTree

from jilc.checks import Value, as_params, choice, count, instance, is_traced, parameter
from jilc.errors import InputError, unknown
from jilc.fingerprint import Fingerprint
from jilc.simulation.problem import Problem
from jilc.simulation.threefry import unrolled


class Realization(eqx.Module):
    """Given values for everything uncertain, in trials 0..K. What is left out is zero, or nominal.

    Args:
        w: the disturbance w_k(t), [K+1, T].
        delta: the initial shift δ_k, [K+1].
        noise: the error in the measurements of y(1..T), [K+1, T].
        params: the plant's parameters, in place of its own.
        lengths: how many samples of each trial are measured before it is cut short, [K+1]. T is all.

    On several axes, w, delta and noise have a last axis for the outputs.
    """

    w: Value = parameter("w", (2, 3), optional=True, default=None)
    delta: Value = parameter("delta", (1, 2), optional=True, default=None)
    noise: Value = parameter("noise", (2, 3), optional=True, default=None)
    params: PyTree = eqx.field(default=None, converter=as_params)
    lengths: Value = parameter("lengths", (1,), "non-negative", optional=True, default=None)

    def completed(self, problem: Problem, trials: int) -> "Realization":
        """This realization, checked, and with zeros for a missing w or δ."""
        shape = (trials + 1, problem.horizon, *problem.channels.y_shape)
        shift = (trials + 1, *shape[2:])
        for name, wanted in (("w", shape), ("delta", shift), ("noise", shape), ("lengths", shape[:1])):
            given = getattr(self, name)
            if given is not None and given.shape != wanted:
                raise InputError(
                    f"{name} has shape {given.shape}, but trials={trials} runs {trials + 1} trials "
                    f"of T = {problem.horizon} steps, so it must have shape {wanted}."
                )
        if self.params is not None:
            _check_like_params("The realization's params", self.params, problem.plant.params)
        w = jnp.zeros(shape) if self.w is None else self.w
        delta = jnp.zeros(shift) if self.delta is None else self.delta
        return Realization(w, delta, self.noise, self.params, self.lengths)


class Source(enum.IntEnum):
    # A stored seed names the same realization only while these numbers stay as they are.
    W, DELTA, NOISE, REPEATING_W, REPEATING_DELTA, PARAMS, MODELS, SAMPLER, CUT = range(9)


class Disturbance(eqx.Module):
    """What is uncertain in a run. Each realization is one random draw from it.

        w_k(t) = repeating_w·r(t) + fade^k·w·v_k(t),    δ_k = repeating_delta·s + fade^k·delta·d_k

    Every level is a bound for `kind="uniform"` and a standard deviation for `kind="gaussian"`. On several
    axes a level may have an entry for each output, and each output gets its own draws.

    Args:
        w: the disturbance, drawn anew for each trial and step. Scalar or [T].
        delta: the initial shift, drawn anew for each trial.
        noise: measurement noise. The learner and any feedback see it; the scored error does not.
        kind: "uniform" or "gaussian".
        colour: the correlation of w between neighbouring steps, in [0, 1). It leaves the level as it is.
        repeating_w, repeating_delta: parts that are drawn once, and repeat in every trial.
        fade: the factor, in [0, 1], by which the changing parts shrink with each trial (eq035).
        params: levels for the plant's parameters, added once for each realization. It is shaped like
            the plant's `params`; a dictionary may leave keys out.
        models: alternative sets of parameters, stacked on a first axis. Each realization picks one.
        sampler: `sampler(key, trials, horizon) -> Realization`, written in JAX. Its signals add to
            the others, and its params replace the plant's.
        short: the chance that a trial is cut short. The learner then gets only its first part. The error
            is still scored over the whole trial, as the input would have made it.
        shortest: the least share of a trial that is run before such a cut. Its time is uniform from there on.

    Examples:
        >>> noise = jilc.Disturbance(w=0.01, delta=0.01)
        >>> noise.sample(jilc.examples.paper(), trials=5, key=0).w.shape
        (6, 50)
    """

    w: Value = parameter("w", (0, 1, 2), "non-negative", default=0.0)
    delta: Value = parameter("delta", (0, 1), sign="non-negative", default=0.0)
    _: dataclasses.KW_ONLY
    noise: Value = parameter("noise", (0, 1, 2), "non-negative", optional=True, default=None)
    kind: str = eqx.field(
        static=True, default="uniform", converter=lambda kind: choice("kind", kind, ("uniform", "gaussian"))
    )
    colour: Value = parameter("colour", sign="non-negative", optional=True, default=None)
    repeating_w: Value = parameter("repeating_w", (0, 1, 2), "non-negative", optional=True, default=None)
    repeating_delta: Value = parameter(
        "repeating_delta", (0, 1), sign="non-negative", optional=True, default=None
    )
    fade: Value = parameter("fade", sign="non-negative", optional=True, default=None)
    params: PyTree = eqx.field(default=None, converter=as_params)
    models: PyTree = eqx.field(default=None, converter=as_params)
    sampler: Callable[..., Realization] | None = eqx.field(static=True, default=None)
    short: Value = parameter("short", sign="non-negative", optional=True, default=None)
    shortest: Value = parameter("shortest", sign="non-negative", optional=True, default=None)
    _code: Fingerprint | None = eqx.field(static=True, default=None, repr=False)

    def __check_init__(self) -> None:
        if self.colour is not None and not is_traced(self.colour) and self.colour >= 1:
            raise InputError(f"colour is a correlation and must be below 1, but is {self.colour:g}.")
        for name in ("fade", "short", "shortest"):
            if (share := getattr(self, name)) is not None and not is_traced(share) and share > 1:
                raise InputError(f"{name} must be at most 1, but is {share:g}.")
        if self.sampler is not None and not callable(self.sampler):
            raise InputError("sampler must be a function (key, trials, horizon) -> jilc.Realization.")
        code = None if self.sampler is None else Fingerprint.of(functools.partial(_first_draws, self.sampler))
        object.__setattr__(self, "_code", code)

    @property
    def is_random(self) -> bool:
        """Whether two realizations can differ."""
        levels = (
            self.w,
            self.delta,
            self.noise,
            self.repeating_w,
            self.repeating_delta,
            self.params,
            self.short,
        )
        drawn = self.sampler is not None or self.models is not None
        return drawn or is_traced(levels) or any(np.any(level) for level in jax.tree.leaves(levels))

    def replace(self, **changes: Any) -> Self:
        """A checked copy with some fields changed."""
        names = [field.name for field in dataclasses.fields(self) if not field.name.startswith("_")]
        for name in changes.keys() - set(names):
            raise unknown("field of Disturbance", name, names)
        return dataclasses.replace(self, **changes)

    def sample(self, problem: Problem, trials: int, key: PRNGKeyArray | int) -> Realization:
        """Draw a realization. Its first trials do not depend on how many follow."""
        return self.drawn(problem, count("trials", trials), source_keys(as_key(key)))

    def drawn(self, problem: Problem, trials: int, keys: Mapping[Source, PRNGKeyArray]) -> Realization:
        """With a key for each source, so that one can be drawn again while the others stay."""
        horizon, index = problem.horizon, jnp.arange(trials + 1)

        def each_trial(source: Source, draw: Callable[[PRNGKeyArray], Array]) -> Array:
            return jax.vmap(lambda k: draw(jax.random.fold_in(keys[source], k)))(index)

        outputs = problem.channels.y_shape
        shape, level = (horizon, *outputs), functools.partial(self.level, problem)
        w = level("w") * each_trial(Source.W, lambda key: self._signal(key, shape))
        delta = level("delta") * each_trial(Source.DELTA, lambda key: self._unit(key, outputs))
        if self.fade is not None:
            left = jnp.cumprod(jnp.where(index == 0, 1, self.fade)).reshape(-1, *[1] * len(outputs))
            w, delta = left[:, None] * w, left * delta
        if self.repeating_w is not None:
            w += level("repeating_w") * self._signal(keys[Source.REPEATING_W], shape)[None]
        if self.repeating_delta is not None:
            delta += level("repeating_delta") * self._unit(keys[Source.REPEATING_DELTA], outputs)[None]
        noise, params, lengths = None, None, None
        if self.short is not None:
            chance, place = each_trial(Source.CUT, lambda key: jax.random.uniform(key, (2,))).T
            least = 0.0 if self.shortest is None else self.shortest
            lengths = jnp.where(
                chance < self.short, jnp.floor(horizon * (least + (1 - least) * place)), horizon
            )
        if self.noise is not None:
            noise = level("noise") * each_trial(Source.NOISE, lambda key: self._unit(key, shape))
        if self.models is not None:
            params = _pick(self.models, problem.plant.params, keys[Source.MODELS])
        if self._code is not None:
            self._code.check("disturbance")
        if self.sampler is not None:
            own = self.sampler(keys[Source.SAMPLER], trials, horizon)
            instance("What sampler returns", own, Realization, "a jilc.Realization")
            own = own.completed(problem, trials)
            w, delta, params = w + own.w, delta + own.delta, params if own.params is None else own.params
            noise = own.noise if noise is None else noise if own.noise is None else noise + own.noise
            lengths = lengths if own.lengths is None else own.lengths
        if self.params is not None:
            centre = problem.plant.params if params is None else params
            params = self.spread(centre, self.units(centre, keys[Source.PARAMS]))
        return Realization(w, delta, noise, params, lengths)

    def level(self, problem: Problem, name: str) -> Array:
        """That of a field, shaped as one trial's row of a realization. None is zero."""
        value, outputs = getattr(self, name), problem.channels.y_shape
        steps = () if name.endswith("delta") else (problem.horizon,)
        value = np.zeros((), np.float32) if value is None else value
        if np.shape(value) not in ((), outputs, steps, (*steps, *outputs)):
            each = [f"{n} {what}" for shape, what in ((steps, "steps"), (outputs, "outputs")) for n in shape]
            found = f"{len(value)} entries" if value.ndim == 1 else f"shape {value.shape}"
            raise InputError(
                f"{name} has {found}. Give one level{''.join(f', or one for each of {x}' for x in each)}."
            )
        by_step = outputs and steps and np.shape(value) == steps != outputs
        return jnp.broadcast_to(value[:, None] if by_step else value, (1, *steps, *outputs))

    def _unit(self, key: PRNGKeyArray, shape: tuple[int, ...] = ()) -> Array:
        if self.kind == "gaussian":
            return jax.random.normal(key, shape)
        return jax.random.uniform(key, shape, minval=-1, maxval=1)

    def _signal(self, key: PRNGKeyArray, shape: tuple[int, ...]) -> Array:
        if self.colour is None:
            return self._unit(key, shape)
        # A stationary Gaussian AR(1) process. Its distribution function maps it into the uniform bounds.
        pole = self.colour if self.kind == "gaussian" else 2 * jnp.sin(jnp.pi * self.colour / 6)
        white = jax.random.normal(key, (shape[0] + 1, *shape[1:]))
        _, x = jax.lax.scan(lambda x, v: (pole * x + jnp.sqrt(1 - pole**2) * v,) * 2, white[0], white[1:])
        return x if self.kind == "gaussian" else jax.lax.erf(x / 2**0.5)

    def units(self, params: PyTree, key: PRNGKeyArray) -> list[Array]:
        """A draw for each leaf of the plant's parameters, as a multiple of its level."""
        leaves = enumerate(jax.tree.leaves(params))
        return [self._unit(jax.random.fold_in(key, i), leaf.shape) for i, leaf in leaves]

    def spread(self, params: PyTree, units: list[Array]) -> PyTree:
        leaves, structure = jax.tree.flatten(params)
        levels = jax.tree.leaves(levels_for(self.params, params))
        drawn = [
            leaf + level * unit if _is_real(leaf) else leaf
            for leaf, level, unit in zip(leaves, levels, units, strict=True)
        ]
        return jax.tree.unflatten(structure, drawn)


Uncertainty = Disturbance | Realization | None


def source_keys(root: PRNGKeyArray) -> dict[Source, PRNGKeyArray]:
    folded = jax.vmap(jax.random.fold_in, (None, 0))(unrolled(root), np.arange(len(Source)))
    # A user's sampler gets a key of the kind that was given.
    own = jax.random.fold_in(root, int(Source.SAMPLER))
    return dict(zip(Source, folded, strict=True)) | {Source.SAMPLER: own}


def check_uncertainty(disturbance: Any) -> None:
    instance("disturbance", disturbance, get_args(Uncertainty), "a jilc.Disturbance or Realization")


def with_alternatives(disturbance: Uncertainty, problem: Problem, plausible: bool = False) -> Uncertainty:
    """`disturbance`, with the `alternatives` of a measured plant as its models unless it has its own.

    With `plausible`, a fit of logs brings its models likewise.
    """
    models, origin = problem.plant.alternatives, problem.plant.origin
    if models is None and plausible and origin is not None and origin.plausible is not None:
        models = origin.plausible.around(problem.plant.params)
    if models is None or isinstance(disturbance, Realization):
        return disturbance
    disturbance = disturbance or Disturbance()
    return disturbance.replace(models=models) if disturbance.models is None else disturbance


def is_random(disturbance: Uncertainty) -> bool:
    return isinstance(disturbance, Disturbance) and disturbance.is_random


def changes_by_trial(disturbance: Uncertainty) -> bool:
    """Whether any signal differs from trial to trial."""
    signals = [x for name in ("noise", "w", "delta") if (x := getattr(disturbance, name, None)) is not None]
    return getattr(disturbance, "sampler", None) is not None or any(np.any(signal) for signal in signals)


def realize(disturbance: Uncertainty, problem: Problem, trials: int, key: PRNGKeyArray) -> Realization:
    if isinstance(disturbance, Disturbance):
        return disturbance.sample(problem, trials, key)
    return (disturbance or Realization()).completed(problem, trials)


def as_key(key: Any) -> PRNGKeyArray:
    """A JAX key from a key of either style, or from a seed."""
    if hasattr(key, "dtype") and jnp.issubdtype(key.dtype, jax.dtypes.prng_key) and key.shape == ():
        return key
    if getattr(key, "shape", ()) == (2,) and key.dtype == jnp.uint32:
        return jax.random.wrap_key_data(key)
    if getattr(key, "shape", ()) != ():
        raise InputError(f"key must be one key, but has shape {key.shape}. Map over several with jax.vmap.")
    return jax.random.key(key if is_traced(key) else np.uint32(count("The seed", key, 0, 2**32 - 1)))


def levels_for(levels: PyTree, params: PyTree, where: str = "params") -> PyTree:
    """A level for every leaf of `params`, with zero where `levels` is silent."""
    if params is None:
        if levels is None:
            return None
        raise InputError("The disturbance varies params, but the plant has none. Give the plant params=...")
    if isinstance(levels, dict) and isinstance(params, dict):
        for name in levels.keys() - params.keys():
            raise unknown("plant parameter", name, map(str, params))
        return {key: levels_for(levels.get(key), part, f"{where}[{key!r}]") for key, part in params.items()}
    if levels is None or getattr(levels, "shape", None) == ():
        return jax.tree.map(lambda leaf: 0.0 if levels is None else levels, params)
    if isinstance(levels, list | tuple) and hasattr(params, "shape"):
        levels = jnp.asarray(levels)
    _check_like_params(f"The levels of {where}", levels, params)
    return levels


def _first_draws(sampler: Callable[..., Realization]) -> Realization:
    """Of a made-up task. A sampler that fits only its own shares no compiled program."""
    return sampler(jax.random.key(0), 64, 64)


def _pick(models: PyTree, params: PyTree, key: PRNGKeyArray) -> PyTree:
    sizes = {leaf.shape[:1] for leaf in jax.tree.leaves(models)}
    if len(sizes) != 1 or sizes == {()}:
        raise InputError("Every array in models needs the same first axis, which counts the models.")
    index = jax.random.randint(key, (), 0, sizes.pop()[0], dtype=jnp.int32)
    picked = jax.tree.map(lambda leaf: jnp.asarray(leaf)[index], models)
    _check_like_params("Each of the models", picked, params)
    return picked


def _is_real(leaf: Array) -> bool:
    return bool(jnp.issubdtype(leaf.dtype, jnp.floating))


def _check_like_params(what: str, given: PyTree, params: PyTree) -> None:
    shapes, wanted = jax.tree.map(jnp.shape, given), jax.tree.map(jnp.shape, params)
    if shapes != wanted:
        raise InputError(f"{what} must have the shapes of the plant's params, {wanted}, not {shapes}.")
